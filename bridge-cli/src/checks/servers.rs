//! Plays one block through each server, by way of a real stub.

use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, anyhow, ensure};
use plugin_turtle::MANIFEST;
use probe_host::{Host, Target};
use shm_protocol::formats::description::Settings;
use shm_protocol::formats::machine::Machine;
use tempfile::TempDir;

use super::finding::{Check, Finding, Level};
use super::machine;
use crate::catalog::{Catalog, Original};
use crate::payload;
use crate::stub::{self, Folder, Request};

const URI: &str = "urn:lv2bridge:canary";
const FRAMES: u8 = 64;

pub fn play(catalog: &Catalog, stub_folder: &Path) -> Vec<Finding> {
    let is_used = |machine| {
        machine == Machine::OWN || catalog.wrapped().any(|(_, it)| it.machine() == machine)
    };
    // Few need the servers that take an emulator, so those are tried only where a plugin is wrapped for them.
    let is_tried = |&machine: &Machine| {
        is_used(machine) || (Machine::OWN, machine) == (Machine::X86_64, Machine::I686)
    };
    let finding = |machine: Machine| {
        let mut plugins = catalog.wrapped().map(|(_, plugin)| plugin);
        let sysroot = plugins
            .find(|it| it.machine() == machine)
            .and_then(|it| it.settings.sysroot.clone());
        match play_one(machine, sysroot, stub_folder) {
            Ok(()) => Check::Server.ok(format!(
                "A block went through the {machine} server and came back right"
            )),
            Err(error) => {
                // A stub brings its own server, but `sync` will need this one.
                let level = if is_used(machine) {
                    Level::Problem
                } else {
                    Level::Warning
                };
                Check::Server.failed(
                    level,
                    &format!("{machine} plugins cannot be bridged: {error:#}"),
                )
            }
        }
    };
    Machine::ALL
        .into_iter()
        .filter(is_tried)
        .map(finding)
        .collect()
}

/// A temporary folder whose files may be run.
fn scratch(stub_folder: &Path) -> anyhow::Result<TempDir> {
    [
        Some(env::temp_dir()),
        Some(stub_folder.to_owned()),
        env::home_dir(),
    ]
    .into_iter()
    .flatten()
    .filter(|parent| !machine::is_noexec(parent))
    .find_map(|parent| TempDir::with_prefix_in(".lv2bridge-doctor-", parent).ok())
    .context(
        "there is no temporary folder to try it in. Set TMPDIR to one that is not mounted noexec",
    )
}

fn play_one(machine: Machine, sysroot: Option<PathBuf>, stub_folder: &Path) -> anyhow::Result<()> {
    payload::server(machine).map_err(anyhow::Error::msg)?;
    let scratch = scratch(stub_folder)?;
    let bundle = scratch.path().join("canary.lv2");
    fs::create_dir(&bundle)?;
    fs::write(
        bundle.join(MANIFEST),
        include_str!("../../../canary/manifest.ttl"),
    )?;
    payload::extract(
        payload::canary(machine).map_err(anyhow::Error::msg)?,
        &bundle.join("canary.so"),
    )?;

    let catalog = Catalog::scan(std::slice::from_ref(&bundle), None);
    let request = Request {
        original: Original {
            uri: URI.to_owned(),
            bundle,
        },
        alongside: false,
        settings: Settings {
            sysroot,
            ..Settings::default()
        },
    };
    let folder = Folder::open(&scratch.path().join("stubs"))?;
    let outcome = stub::wrap(&catalog, &folder, vec![request], None, |_| {}).remove(0);
    let stub = Target::stub(&outcome.result.map_err(|cause| anyhow!(cause))?, URI)?;

    let mut canary = Host::full().instantiate(&stub)?;
    canary.activate();
    let input: Vec<_> = (0..FRAMES).map(f32::from).collect();
    let output = canary.process(&[&input], input.len(), &[input.len()]);
    ensure!(
        output[0].iter().copied().eq(input
            .iter()
            .map(|sample| sample + f32::from(machine.bits()))),
        "a block came back wrong. Run 'lv2bridge crashes' for the cause"
    );
    Ok(())
}
