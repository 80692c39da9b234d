//! Whether servers can start in hosts that a Flatpak or a service confines.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use shm_protocol::formats::machine::Machine;
use shm_protocol::formats::originals::USAGE_START;

use super::finding::{Check, Finding, Level};
use crate::catalog::Catalog;
use crate::payload::child;
use crate::search_path::flatpak;
use crate::text::count;

/// The services in which PipeWire runs plugins.
const SERVICES: [&str; 2] = ["pipewire.service", "filter-chain.service"];

/// Says what is installed for Flatpak hosts, and runs a server on each of their runtimes.
pub fn flatpak(catalog: &Catalog) -> Vec<Finding> {
    let is_there = |uri: &&str| catalog.declaring(uri).any(|it| flatpak::holds(&it.folder));
    let plugins = catalog.uris().filter(is_there).count();
    if plugins == 0 {
        return Vec::new();
    }
    let servers = catalog.stubs.iter();
    let mut servers = servers.map(|stub| stub.folder.join(Machine::OWN.server_file()));
    let server = servers.find(|server| server.exists());
    let found = flatpak::runtimes().into_iter().filter_map(|(name, libraries)| {
        let cause = failure_on(&libraries, server.as_ref()?)?;
        Some(Check::Flatpak.found(
            Level::Problem,
            format!("Servers do not start in hosts on {name}: {cause}"),
            "Install a release package of lv2bridge, which needs only glibc 2.34, and run 'lv2bridge sync'",
        ))
    });
    let message = format!("Flatpak extensions hold {}", count(plugins, "plugin"));
    Check::Flatpak.or_ok(found.collect(), message)
}

/// What a runtime's loader has against a server, if anything.
fn failure_on(libraries: &Path, server: &Path) -> Option<String> {
    let mut files = fs::read_dir(libraries).ok()?.flatten();
    let loader = files.find(|it| it.file_name().as_encoded_bytes().starts_with(b"ld-linux"))?;
    let mut command = Command::new(loader.path());
    command.args(["--inhibit-cache", "--library-path"]);
    let finished =
        child::finish(command.args([libraries, server]), Duration::from_secs(20)).ok()?;
    let cause = finished.errors.lines().next().unwrap_or(&finished.ending);
    (!finished.errors.contains(USAGE_START)).then(|| cause.to_owned())
}

/// Warns of each service that cannot start the server of a plugin that is wrapped for it.
pub fn services(catalog: &Catalog) -> Vec<Finding> {
    let mut wrapped = catalog.wrapped();
    let Some((_, plugin)) = wrapped.find(|(_, plugin)| {
        plugin.machine() == Machine::OWN.with_bits(32) && Machine::OWN.bits() == 64
    }) else {
        return Vec::new();
    };
    let finding = |service| {
        Check::Service.found(
            Level::Warning,
            format!(
                "{service} forbids {}-bit programs, so {} does not start in PipeWire itself",
                plugin.bits, plugin.name
            ),
            format!(
                "To use it there, run 'systemctl --user edit {service}', add the lines '[Service]' \
                 and 'SystemCallArchitectures=', and restart the service"
            ),
        )
    };
    let confined = SERVICES.into_iter().filter(|it| is_confined(it));
    confined.map(finding).collect()
}

/// Whether a user service may make only native system calls.
fn is_confined(service: &str) -> bool {
    let config = env::var_os("XDG_CONFIG_HOME").map(PathBuf::from);
    let config = config.or_else(|| Some(env::home_dir()?.join(".config")));
    let folders: Vec<_> = (config.into_iter())
        .chain(["/etc", "/usr/local/lib", "/usr/lib"].map(PathBuf::from))
        .map(|folder| folder.join("systemd/user"))
        .collect();
    let mut units = folders.iter().map(|folder| folder.join(service));
    let Some(unit) = units.find(|unit| unit.exists()) else {
        return false;
    };
    // Additions count in the order of their names, and of two with one name the first folder's.
    let additions: BTreeMap<_, _> = (folders.iter().rev())
        .filter_map(|folder| fs::read_dir(folder.join(format!("{service}.d"))).ok())
        .flat_map(Iterator::flatten)
        .map(|file| (file.file_name(), file.path()))
        .filter(|(_, path)| path.extension().is_some_and(|ending| ending == "conf"))
        .collect();
    let mut allowed = Vec::new();
    for file in [unit].into_iter().chain(additions.into_values()) {
        for line in fs::read_to_string(file).unwrap_or_default().lines() {
            match line
                .split_once('=')
                .map(|(key, it)| (key.trim(), it.trim()))
            {
                Some(("SystemCallArchitectures", "")) => allowed.clear(),
                Some(("SystemCallArchitectures", more)) => {
                    allowed.extend(more.split_whitespace().map(str::to_owned));
                }
                _ => {}
            }
        }
    }
    !allowed.is_empty() && allowed.iter().all(|name| name != "x86" && name != "arm")
}
