//! Each thing that `doctor` checks, made to go wrong.

use std::fs;
use std::process::Command;

use end_to_end::{Run, Sandbox, lv2bridge};
use serde_json::Value;

use crate::amp::{Amp, URI};
use crate::word_sizes::{HIDE_LOADER, mda_32};
use crate::{edit, expect, run, snapshot, stub_bundle, text, with_mounts};

fn wrapped_amp() -> (Sandbox, Amp) {
    let (sandbox, amp) = Amp::installed();
    sandbox.wrap(&[URI]);
    (sandbox, amp)
}

fn doctor(sandbox: &Sandbox) -> Command {
    sandbox.lv2bridge(&["doctor"])
}

/// Asserts that a check finds something of this level, with these words in message or remedy.
#[track_caller]
fn assert_finds(doctor: &mut Command, check: &str, level: &str, words: &[&str]) {
    let finished = doctor.arg("--json").finish();
    assert_eq!(
        finished.status.code(),
        Some((level == "problem").into()),
        "{finished}"
    );
    let findings: Vec<Value> = serde_json::from_str(&finished.stdout).unwrap();
    let is_it = |finding: &Value| {
        let text = format!("{} {}", finding["message"], finding["remedy"]);
        finding["check"] == check
            && finding["level"] == level
            && finding["remedy"].is_null() == (level == "ok")
            && words.iter().all(|word| text.contains(word))
    };
    assert!(findings.iter().any(is_it), "{finished}");
}

#[test]
fn healthy_install_plays_through_both_servers_and_stays_as_it_is() {
    let (sandbox, _amp) = wrapped_amp();
    let before = snapshot(sandbox.root());
    let said = run(
        &sandbox,
        &["doctor"],
        0,
        &[
            "through the 64-bit server",
            "through the 32-bit server",
            "wins over its original (1 plugin)",
            "0 problems",
        ],
    );
    assert!(!said.contains("is stale:"), "{said}");
    assert!(snapshot(sandbox.root()) == before);
}

#[test]
fn stub_that_loses_to_its_original() {
    let (sandbox, amp) = wrapped_amp();
    amp.declare("lv2:minorVersion 1500000000; lv2:microVersion 0");
    assert_finds(
        &mut doctor(&sandbox),
        "precedence",
        "problem",
        &["Amp", "amp.lv2/amp.so unprotected", "sync"],
    );
    run(&sandbox, &["sync"], 0, &[]);
    assert_finds(&mut doctor(&sandbox), "precedence", "ok", &[]);
}

#[test]
fn plugin_that_is_wrapped_twice() {
    let (sandbox, _amp) = wrapped_amp();
    sandbox.wrap(&[URI, "--into", "originals"]);
    assert_finds(
        &mut doctor(&sandbox),
        "precedence",
        "warning",
        &["Amp is wrapped twice", "unwrap"],
    );
}

#[test]
fn stale_and_orphaned_stubs() {
    let (sandbox, amp) = wrapped_amp();
    crate::upgrades::age(&sandbox, &stub_bundle(&sandbox));
    assert_finds(
        &mut doctor(&sandbox),
        "stubs",
        "warning",
        &["stale", "lv2bridge sync"],
    );
    edit(&amp.file("amp.ttl"), "lv2:ControlPort", "lv2:CVPort");
    assert_finds(
        &mut doctor(&sandbox),
        "stubs",
        "problem",
        &["stale", "'gain' changed its type", "lv2bridge sync"],
    );
    fs::remove_dir_all(amp.bundle).unwrap();
    assert_finds(
        &mut doctor(&sandbox),
        "stubs",
        "problem",
        &["Amp is orphaned", "lv2bridge sync"],
    );
}

#[test]
fn stub_folder_off_the_path() {
    let (sandbox, _amp) = wrapped_amp();
    let remedy = format!("LV2_PATH='{}'", sandbox.lv2_path().display());
    assert_finds(
        doctor(&sandbox).env("LV2_PATH", sandbox.originals()),
        "search-path",
        "problem",
        &[&remedy],
    );
}

#[test]
fn lilv_0_26_0() {
    let (sandbox, _amp) = Amp::installed();
    let libraries = sandbox.path("tmp");
    fs::copy(
        "/usr/lib/x86_64-linux-gnu/liblilv-0.so.0",
        libraries.join("liblilv-0.so.0.26.0"),
    )
    .unwrap();
    std::os::unix::fs::symlink("liblilv-0.so.0.26.0", libraries.join("liblilv-0.so.0")).unwrap();
    let with_it = |arguments| {
        let mut command = sandbox.lv2bridge(arguments);
        command.env("LD_LIBRARY_PATH", &libraries);
        command
    };
    assert_finds(&mut with_it(&["doctor"]), "lilv", "warning", &["0.26.0"]);
    expect(&mut with_it(&["wrap", URI]), 0, &["lilv 0.26.0"]);
    assert_finds(
        &mut with_it(&["doctor"]),
        "lilv",
        "problem",
        &["0.26.2", "--alongside"],
    );
}

#[test]
fn missing_libraries_and_missing_server() {
    let (sandbox, amp) = wrapped_amp();
    amp.need_missing_libraries(&sandbox, 64);
    assert_finds(
        &mut doctor(&sandbox),
        "libraries",
        "problem",
        &["Amp", "libabsent.so and libgone.so"],
    );
    fs::remove_file(stub_bundle(&sandbox).join("lv2bridge-server-64")).unwrap();
    assert_finds(
        &mut doctor(&sandbox),
        "libraries",
        "problem",
        &["server-64 is missing", "sync"],
    );
}

#[test]
fn missing_32_bit_runtime_is_a_problem_only_for_those_who_use_it() {
    let sandbox = Sandbox::new();
    let doctor = || with_mounts(&sandbox, HIDE_LOADER, &["doctor"]);
    assert_finds(
        &mut doctor(),
        "server",
        "warning",
        &["32-bit", "libc6:i386"],
    );
    sandbox.wrap(&[text(&mda_32())]);
    assert_finds(
        &mut doctor(),
        "libraries",
        "problem",
        &["and 35 others", "libc6:i386"],
    );
    assert_finds(
        &mut doctor(),
        "server",
        "problem",
        &["32-bit", "libc6:i386"],
    );
}

#[test]
fn noexec_mounts() {
    let (sandbox, _amp) = wrapped_amp();
    let with_noexec = |folder| {
        let mount =
            format!("mount --bind {folder} {folder} && mount -o remount,bind,noexec {folder}");
        with_mounts(&sandbox, &mount, &["doctor"])
    };
    assert_finds(
        &mut with_noexec("home/.lv2"),
        "noexec",
        "problem",
        &["home/.lv2", "--into"],
    );
    assert_finds(
        &mut with_noexec("originals"),
        "noexec",
        "problem",
        &["amp.lv2", "Move the plugin"],
    );
    assert_finds(&mut with_noexec("tmp"), "server", "ok", &["64-bit"]);
}

#[test]
fn low_limits_of_a_user_without_rights() {
    let sandbox = Sandbox::new();
    for (check, words) in [
        ("real-time", ["is 0", "rtprio 95"]),
        ("memlock", ["is 64.00 KiB", "memlock unlimited"]),
    ] {
        let mut doctor = sandbox.command("prlimit");
        doctor.args([
            "--rtprio=0",
            "--memlock=65536",
            "unshare",
            "--map-user=1000",
            "--map-group=1000",
        ]);
        assert_finds(
            doctor.arg(lv2bridge()).arg("doctor"),
            check,
            "warning",
            &words,
        );
    }
}
