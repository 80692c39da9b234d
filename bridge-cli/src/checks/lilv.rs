//! What lilv, and so nearly every host, makes of the stubs.

use std::collections::HashMap;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs, io};

use plugin_turtle::{MANIFEST, file_iri};
use serde::{Deserialize, Serialize};
use shm_protocol::formats::description::STUB_FILE;

use super::finding::{Check, Finding, Level};
use super::stubs;
use crate::catalog::Catalog;
use crate::payload::child;
use crate::stub_bundle::{Member, Stub};
use crate::{search_path, text};

/// A scan that takes longer than this is taken to hang.
const PATIENCE: Duration = Duration::from_secs(120);
/// The release that crashes when one bundle displaces another.
const BROKEN: &str = "0.26.0";
/// What the user should know of it.
pub const BROKEN_MESSAGE: &str = "lilv 0.26.0 crashes its host when a stub takes its original's place. \
    Upgrade lilv to 0.26.2 or later, or unwrap and then wrap with --alongside";

/// The version of the lilv that this program has loaded. Only its file's name tells.
fn loaded_version() -> Option<String> {
    let maps = fs::read("/proc/self/maps").ok()?;
    let version = |line: &str| Some(line.split_once("/liblilv-0.so.")?.1.to_owned());
    String::from_utf8_lossy(&maps).lines().find_map(version)
}

/// Whether this machine's lilv cannot bear a stub in its original's place.
pub fn is_broken() -> bool {
    loaded_version().is_some_and(|version| version == BROKEN)
}

pub(super) fn version(catalog: &Catalog) -> Finding {
    if !is_broken() {
        let version = loaded_version().unwrap_or_else(|| "(version unknown)".to_owned());
        return Check::Lilv.ok(format!("Hosts find plugins with lilv {version}"));
    }
    let is_hit = !(catalog.stubs.iter().flat_map(|stub| &stub.members)).all(Member::is_alongside);
    Check::Lilv.failed(
        if is_hit {
            Level::Problem
        } else {
            Level::Warning
        },
        BROKEN_MESSAGE,
    )
}

/// What lilv would load for one plugin, as URIs.
#[derive(Serialize, Deserialize)]
pub struct Loaded {
    binary: String,
    editors: Vec<String>,
    data_files: Vec<String>,
}

/// The binaries that lilv would load for each plugin. The hidden command `lilv-view` prints them, in
/// a process of its own because lilv writes to standard error, and may crash.
pub fn binaries() -> HashMap<String, Loaded> {
    let world = lilv::World::with_load_all();
    let text = |node: lilv::node::Node| Some(node.as_uri()?.to_owned());
    let loaded = |plugin: lilv::plugin::Plugin| {
        let editors = plugin.uis();
        let editors = editors.iter().flat_map(|editors| editors.iter());
        let loaded = Loaded {
            binary: text(plugin.library_uri()?)?,
            editors: editors.filter_map(|it| text(it.binary_uri()?)).collect(),
            data_files: plugin.data_uris().iter().filter_map(text).collect(),
        };
        Some((text(plugin.uri())?, loaded))
    };
    world.plugins().iter().filter_map(loaded).collect()
}

/// lilv's view of the search path, or of another folder. The error follows "it".
fn view(folder: Option<&Path>) -> Result<HashMap<String, Loaded>, String> {
    let unable = |error: io::Error| format!("cannot be run: {error}");
    let mut command = Command::new(env::current_exe().map_err(unable)?);
    command.arg("lilv-view");
    command.envs(folder.map(|folder| ("LV2_PATH", folder)));
    let finished = child::finish(&mut command, PATIENCE).map_err(unable)?;
    if !finished.status.is_some_and(|status| status.success()) {
        return Err(finished.ending);
    }
    // A dynamic manifest may have printed something too.
    let start = finished.output.find("{\n").unwrap_or(0);
    let mut values = serde_json::Deserializer::from_str(&finished.output[start..]).into_iter();
    let view = values.next().and_then(Result::ok);
    view.ok_or_else(|| "ended without a list".to_owned())
}

/// Has lilv scan each bundle with a dynamic manifest by itself, since no other bundle runs code then.
pub(super) fn scans(catalog: &Catalog) -> Vec<Finding> {
    let readable = catalog.library.bundles().iter().map(|it| &it.folder);
    let dynamic: Vec<_> = (readable.chain(catalog.broken.iter().map(|(folder, _)| folder)))
        .filter(|folder| folder.parent().is_some_and(search_path::contains))
        .filter(|folder| {
            let manifest = catalog.library.document(&folder.join(MANIFEST));
            manifest.is_ok_and(|manifest| !plugin_turtle::generators(&manifest).is_empty())
        })
        .collect();
    let finding = |bundle: &&PathBuf| {
        let alone = tempfile::tempdir().ok()?;
        symlink(bundle, alone.path().join(bundle.file_name()?)).ok()?;
        let shown = bundle.display();
        match view(Some(alone.path())) {
            Err(ending) => Some(Check::Scan.found(
                Level::Problem,
                format!("A scan of {shown} {ending}, so hosts may not start"),
                "Remove that bundle, or the plugin that its dynamic manifest fails on",
            )),
            Ok(_) => Some(Check::Scan.failed(Level::Warning, catalog.breakage(bundle)?)),
        }
    };
    if dynamic.is_empty() {
        return Vec::new();
    }
    let checked = text::count(dynamic.len(), "bundle");
    let message = format!("No dynamic manifest crashes a scan ({checked})");
    Check::Scan.or_ok(dynamic.iter().filter_map(finding).collect(), message)
}

pub(super) fn precedence(catalog: &Catalog) -> Vec<Finding> {
    let binaries = match view(None) {
        Ok(binaries) => binaries,
        Err(error) => {
            let message =
                format!("lilv cannot list the plugins, so hosts may not start: it {error}");
            return vec![Check::Precedence.found(
                Level::Problem,
                message,
                "Run 'lv2ls' to see at which bundle it stops",
            )];
        }
    };
    let is_visible = |stub: &&Stub| stub.folder.parent().is_some_and(search_path::contains);
    let (mut found, mut checked) = (Vec::new(), 0);
    for stub in catalog.stubs.iter().filter(is_visible) {
        for member in &stub.members {
            let loaded = binaries.get(&member.entry.uri);
            let binary = loaded.and_then(|loaded| file_iri::to_path(&loaded.binary));
            found.extend(defeat(stub, member, binary).or_else(|| leak(stub, member, loaded?)));
            checked += 1;
        }
    }
    let checked = text::count(checked, "plugin");
    Check::Precedence.or_ok(
        found,
        format!("Every stub on LV2_PATH wins over its original ({checked})"),
    )
}

/// What hosts still get of the original, though they load its stub.
fn leak(stub: &Stub, member: &Member, loaded: &Loaded) -> Option<Finding> {
    let (name, original) = (member.name(), &member.plugin.as_ref().ok()?.bundle);
    let paths =
        |iris: &[String]| Vec::from_iter(iris.iter().filter_map(|it| file_iri::to_path(it)));
    let is_originals = |file: &PathBuf| {
        file.starts_with(original)
            && file.extension().is_some_and(|ending| ending == "ttl")
            && !file.ends_with(MANIFEST)
    };
    let merged = paths(&loaded.data_files).into_iter().find(is_originals);
    let editor = (paths(&loaded.editors).into_iter()).find(|file| !file.ends_with(STUB_FILE));
    let sync = stubs::run_on(stub, "sync");
    let reorder = format!("{sync}, and if that is not enough, put that folder first on LV2_PATH");
    let (level, message, remedy) = match (editor, merged) {
        (Some(editor), merged) => (
            Level::Problem,
            format!(
                "Hosts may load {}, an editor of {name}, unprotected",
                editor.display()
            ),
            merged.map_or(format!("{sync}, or wrap it with --alongside"), |_| reorder),
        ),
        (None, merged) => (
            Level::Warning,
            format!(
                "lilv merges {} into the stub of {name}, so hosts again ask for the features that the original requires",
                merged?.display()
            ),
            reorder,
        ),
    };
    Some(Check::Precedence.found(level, message, remedy))
}

fn defeat(stub: &Stub, member: &Member, binary: Option<PathBuf>) -> Option<Finding> {
    let (name, shown) = (member.name(), stub.folder.display());
    let (level, message, remedy) = match binary
        .as_deref()
        .map(|path| (path, path.parent().unwrap_or(Path::new("/"))))
    {
        Some((path, folder)) if path.ends_with(STUB_FILE) => {
            if search_path::is_same(folder, &stub.folder) {
                return None;
            }
            let message = format!(
                "{name} is wrapped twice: hosts load {}, not {shown}",
                folder.display()
            );
            (
                Level::Warning,
                message,
                stubs::run_on(stub, &format!("unwrap '{}'", member.entry.uri)),
            )
        }
        Some((path, _)) => {
            let message = format!(
                "The stub of {name} does not win: hosts load {} unprotected",
                path.display()
            );
            (
                Level::Problem,
                message,
                stubs::run_on(stub, "sync") + ", or wrap it with --alongside",
            )
        }
        None => (
            Level::Problem,
            format!("Hosts do not find {name} in {shown}"),
            stubs::run_on(stub, "sync"),
        ),
    };
    Some(Check::Precedence.found(level, message, remedy))
}
