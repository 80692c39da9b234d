//! What `wrap` checks and records for a plugin that is to be confined.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use plugin_turtle::{Node, file_iri};
use shm_protocol::formats::description::Plugin;
use shm_protocol::rpc::launch::{Rights, real_path};

use crate::catalog::Catalog;

const ATOM_PATH: &str = "http://lv2plug.in/ns/ext/atom#Path";

/// Fills in [`Plugin::withheld`]. The error says why the plugin cannot have its settings.
pub fn prepare(catalog: &Catalog, plugin: &mut Plugin) -> Result<(), String> {
    let settings = &plugin.settings;
    if !settings.confine {
        let allows =
            settings.allow_network || !settings.allow.is_empty() || !settings.allow_read.is_empty();
        return match allows {
            true => {
                Err("it is not confined, so it needs nothing allowed. Add --confine".to_owned())
            }
            false => Ok(()),
        };
    }
    if plugin.generator.is_some() {
        return Err("it cannot be confined: hosts run its dynamic manifest themselves. Wrap it with --no-confine".to_owned());
    }
    let (rights, mut named) = (Rights::of(plugin), BTreeSet::new());
    collect(catalog, &plugin.bundle, &mut named);
    named.retain(|path| !rights.reach(path));
    plugin.withheld = named.into_iter().collect();
    Ok(())
}

/// Adds where the links below a folder lead, and the paths in its Turtle.
fn collect(catalog: &Catalog, folder: &Path, named: &mut BTreeSet<PathBuf>) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let path = entry.path();
        if let Ok(target) = fs::read_link(&path) {
            named.extend(real_path(&folder.join(target)));
        } else if path.is_dir() {
            collect(catalog, &path, named);
        }
        if path.extension().is_some_and(|it| it == "ttl")
            && let Ok(document) = catalog.library.document(&path)
        {
            let properties = document
                .subjects()
                .iter()
                .flat_map(|(_, properties)| properties);
            let paths = properties.filter_map(|(_, object)| match object {
                Node::Literal(text) if text.datatype().as_str() == ATOM_PATH => {
                    Some(folder.join(text.value()))
                }
                _ => file_iri::to_path(object.iri()?),
            });
            named.extend(paths.filter_map(|path| real_path(&path)));
        }
    }
}

/// What the user should know about the confined ones among the plugins of one stub bundle.
pub fn warnings(catalog: &Catalog, plugins: &[&Plugin]) -> BTreeSet<String> {
    let confined = || plugins.iter().filter(|plugin| plugin.settings.confine);
    let mut warnings = BTreeSet::new();
    for plugin in confined() {
        let (shown, bundle) = (plugin.bundle.display(), catalog.bundle(&plugin.bundle));
        if (bundle.iter().flat_map(|it| &it.plugins)).any(|uri| confined().all(|it| it.uri != *uri))
        {
            warnings.insert(format!(
                "{shown} has plugins that are not confined. Name that folder to confine them all"
            ));
        }
        if let Some(path) = plugin.withheld.iter().find(|path| path.is_file()) {
            warnings.insert(format!("{shown} refers to {}, which its plugins may not read. If they should, add --allow-read", path.display()));
        }
    }
    warnings
}
