//! `verify` on Debian's plugins.

use std::path::Path;

use end_to_end::{Run, SYSTEM_PLUGINS, Sandbox, i386_root};

use crate::json;

pub const PACKAGES: [&str; 8] = [
    "lv2-examples",
    "mda-lv2",
    "x42-plugins",
    "dpf-plugins-lv2",
    "swh-lv2",
    "calf-plugins",
    "lsp-plugins-lv2",
    "guitarix-lv2",
];

/// A sandbox with every bundle of these packages.
pub fn sandbox_with(packages: &[&str]) -> Sandbox {
    let sandbox = Sandbox::with_bundles(&[]);
    let files = sandbox
        .command("dpkg")
        .arg("--listfiles")
        .args(packages)
        .succeed();
    let bundles = files
        .lines()
        .map(Path::new)
        .filter(|path| path.parent() == Some(SYSTEM_PLUGINS.as_ref()));
    bundles.for_each(|bundle| sandbox.add_bundle(bundle));
    sandbox
}

fn sandbox_with_i386_plugins() -> Sandbox {
    let sandbox = Sandbox::new();
    for bundle in i386_root().join("usr/lib/lv2").read_dir().unwrap() {
        sandbox.add_bundle(&bundle.unwrap().path());
    }
    sandbox
}

/// The count keeps a run in which everything fails natively from passing.
#[track_caller]
fn assert_no_difference(sandbox: &Sandbox, settings: &[&str], least_identical: u64) {
    let (code, report) = json(sandbox.lv2bridge(&["verify", "--all"]).args(settings));
    let plugins = report["plugins"].as_array().unwrap().iter();
    let wrong: Vec<_> = plugins
        .filter(|plugin| plugin["verdict"] == "differs" || plugin["verdict"] == "not-checked")
        .map(ToString::to_string)
        .collect();
    let summary = &report["summary"];
    let passed = code == 0
        && summary["not_checked"] == 0
        && summary["identical"].as_u64() >= Some(least_identical);
    assert!(passed, "{summary}\n{}", wrong.join("\n"));
}

#[test]
fn no_plugin_differs() {
    assert_no_difference(&sandbox_with(&PACKAGES), &[], 500);
}

#[test]
fn no_plugin_differs_in_a_pipelined_group() {
    assert_no_difference(
        &sandbox_with(&PACKAGES),
        &["--mode", "pipelined", "--group", "all"],
        480,
    );
}

#[test]
fn no_32_bit_plugin_differs() {
    assert_no_difference(&sandbox_with_i386_plugins(), &[], 135);
}

#[test]
fn no_32_bit_plugin_differs_in_a_pipelined_group() {
    assert_no_difference(
        &sandbox_with_i386_plugins(),
        &["--mode", "pipelined", "--group", "all"],
        135,
    );
}
