//! `verify` on Debian's plugins.

use end_to_end::{CORPUS, Sandbox, i386_root};

use crate::json;

pub fn sandbox_with_corpus() -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.add_corpus(&CORPUS);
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
    assert_no_difference(&sandbox_with_corpus(), &[], 500);
}

#[test]
fn no_plugin_differs_in_a_pipelined_group() {
    assert_no_difference(
        &sandbox_with_corpus(),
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
