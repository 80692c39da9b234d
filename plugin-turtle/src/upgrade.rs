//! Decides whether a stub still fits an original that has changed since it was wrapped.

use std::path::PathBuf;

use shm_protocol::formats::description::{Plugin, Port, Source};

use crate::{Library, MANIFEST};

/// The library to load for a wrapped plugin.
///
/// Nothing is parsed while the original's Turtle is as it was at `wrap`. Otherwise it is read again,
/// and its binary, which may have a new name, is returned if the stub's ports still fit it. The
/// error is whole sentences that name the plugin, the change and the remedy.
pub fn current_binary(plugin: &Plugin) -> Result<PathBuf, String> {
    if plugin.sources.iter().all(Source::is_current) {
        return Ok(plugin.binary.clone());
    }
    reread(plugin)
        .and_then(|now| match port_change(&plugin.ports, &now.ports) {
            Some(change) => Err(change),
            None => Ok(now.binary),
        })
        .map_err(|change| {
            format!(
                "{} has changed since it was wrapped: {change}. Run 'lv2bridge sync'.",
                plugin.name
            )
        })
}

fn reread(plugin: &Plugin) -> Result<Plugin, String> {
    let mut library = Library::default();
    library.add(&plugin.bundle)?;
    let others = (plugin.sources.iter())
        .filter(|source| source.path.ends_with(MANIFEST))
        .filter_map(|source| source.path.parent())
        .filter(|folder| *folder != plugin.bundle);
    for folder in others {
        // If a bundle that is gone gave the plugin ports, the comparison will show it.
        let _ = library.add(folder);
    }
    let bundle = &library.bundles()[0];
    if !bundle.declares(&plugin.uri) {
        return Err(format!("{} no longer declares it", plugin.bundle.display()));
    }
    library.data(bundle, &plugin.uri)?.describe()
}

fn port_change(before: &[Port], now: &[Port]) -> Option<String> {
    let changed = before
        .iter()
        .zip(now)
        .enumerate()
        .find_map(|(index, (old, new))| {
            let change = if old.symbol != new.symbol {
                format!("is now '{}'", new.symbol)
            } else if old.kind != new.kind {
                format!("changed its type from {:?} to {:?}", old.kind, new.kind)
            } else if old.output != new.output {
                "changed its direction".to_owned()
            } else if old.minimum_size < new.minimum_size {
                format!("now needs a buffer of {} bytes", new.minimum_size)
            } else if old.optional && !new.optional {
                "is no longer optional".to_owned()
            } else {
                return None;
            };
            Some(format!("port {index} ('{}') {change}", old.symbol))
        });
    changed.or_else(|| {
        (before.len() != now.len())
            .then(|| format!("it has {} ports instead of {}", now.len(), before.len()))
    })
}
