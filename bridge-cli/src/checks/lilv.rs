//! What lilv, and so nearly every host, makes of the stubs.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs, io};

use plugin_turtle::file_iri;
use shm_protocol::formats::description::STUB_FILE;

use super::finding::{Check, Finding, Level};
use super::stubs;
use crate::catalog::Catalog;
use crate::stub_bundle::{Member, Stub};
use crate::{search_path, text};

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

/// The binary that lilv would load for each plugin. The hidden command `lilv-view` prints it, in a
/// process of its own because lilv writes to standard error, and may crash.
pub fn binaries() -> HashMap<String, String> {
    let world = lilv::World::with_load_all();
    let binary = |plugin: lilv::plugin::Plugin| {
        Some((
            plugin.uri().as_uri()?.to_owned(),
            plugin.library_uri()?.as_uri()?.to_owned(),
        ))
    };
    world.plugins().iter().filter_map(binary).collect()
}

fn view() -> io::Result<HashMap<String, String>> {
    let output = Command::new(env::current_exe()?)
        .arg("lilv-view")
        .stderr(Stdio::null())
        .output()?;
    if !output.status.success() {
        return Err(io::Error::other(format!("it ended with {}", output.status)));
    }
    Ok(serde_json::from_slice(&output.stdout)?)
}

pub(super) fn precedence(catalog: &Catalog) -> Vec<Finding> {
    let binaries = match view() {
        Ok(binaries) => binaries,
        Err(error) => {
            let message = format!("lilv cannot list the plugins, so hosts may not start: {error}");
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
            let binary = binaries
                .get(&member.entry.uri)
                .and_then(|iri| file_iri::to_path(iri));
            found.extend(defeat(stub, member, binary));
            checked += 1;
        }
    }
    let checked = text::count(checked, "plugin");
    Check::Precedence.or_ok(
        found,
        format!("Every stub on LV2_PATH wins over its original ({checked})"),
    )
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
