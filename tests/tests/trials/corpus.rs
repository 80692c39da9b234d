//! `verify` on Debian's plugins.

use end_to_end::{HEAVY_CORPUS, LIGHT_CORPUS, Sandbox, i386_root};

use crate::json;

pub fn sandbox_with(packages: &[&str]) -> Sandbox {
    let sandbox = Sandbox::new();
    sandbox.add_corpus(packages);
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
    let summary = &report["summary"];
    assert!(
        summary["not_checked"] == 0 && summary["identical"].as_u64() >= Some(least_identical),
        "{summary}"
    );
    assert_eq!(code == 0, summary["differs"] == 0);
    let plugins = report["plugins"].as_array().unwrap().iter();
    for plugin in plugins.filter(|plugin| plugin["verdict"] == "differs") {
        // Beside the other tests, native runs may not show all that a plugin's own threads can do. A
        // plugin that natively always gives one result has no such excuse.
        let alone = ["verify", plugin["uri"].as_str().unwrap()];
        let (_, again) = json(sandbox.lv2bridge(&alone).args(settings));
        assert_eq!(again["summary"]["not_repeatable"], 1, "{plugin}\n{again}");
    }
}

const PIPELINED_GROUP: [&str; 4] = ["--mode", "pipelined", "--group", "all"];

#[test]
fn no_plugin_differs() {
    assert_no_difference(&sandbox_with(LIGHT_CORPUS), &[], 290);
}

#[test]
fn no_plugin_of_mda_or_x42_differs_in_a_pipelined_group() {
    let sandbox = sandbox_with(&["lv2-examples", "mda-lv2", "x42-plugins"]);
    assert_no_difference(&sandbox, &PIPELINED_GROUP, 120);
}

#[test]
fn long_run_no_plugin_differs_in_a_pipelined_group() {
    assert_no_difference(&sandbox_with(LIGHT_CORPUS), &PIPELINED_GROUP, 280);
}

#[test]
fn long_run_no_plugin_of_lsp_or_guitarix_differs_in_either_mode() {
    let sandbox = sandbox_with(HEAVY_CORPUS);
    assert_no_difference(&sandbox, &[], 165);
    assert_no_difference(&sandbox, &PIPELINED_GROUP, 155);
}

#[test]
fn no_32_bit_plugin_differs() {
    assert_no_difference(&sandbox_with_i386_plugins(), &[], 135);
}

#[test]
fn long_run_no_32_bit_plugin_differs_in_a_pipelined_group() {
    assert_no_difference(&sandbox_with_i386_plugins(), &PIPELINED_GROUP, 135);
}

#[test]
fn no_confined_plugin_differs() {
    assert_no_difference(&sandbox_with(&["lv2-examples"]), &["--confine"], 4);
}
