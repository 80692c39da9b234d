//! `setup`, its service, and undoing both.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use end_to_end::{FIXTURE, Fixture, Run, Sandbox, lv2bridge, wait_until};
use serde_json::{Value, json};

use crate::{DELAY, OVERDRIVE, edit, expect, rows, run, snapshot, text, wrapped};

/// Something of every character that a unit file or a desktop entry gives a meaning to.
const AWKWARD: &str = "100% \"odd\" $HOME \\ 'x' `y`; é";
const MDA_PLUGINS: usize = 36;

fn settings(sandbox: &Sandbox, uri: &str) -> Value {
    let row = rows(sandbox, &["list"])
        .into_iter()
        .find(|row| row["uri"] == uri)
        .unwrap();
    json!([
        row["wrapped"],
        row["auto_share"],
        row["guard_output"],
        row["group"]
    ])
}

/// A copy of the program in a folder with an awkward name.
fn awkward_program(sandbox: &Sandbox) -> PathBuf {
    let program = sandbox.path(AWKWARD).join("lv2bridge");
    fs::create_dir(sandbox.path(AWKWARD)).unwrap();
    // Another process copies it, since a child that is forked meanwhile would keep it from being run.
    sandbox
        .command("cp")
        .arg(lv2bridge())
        .arg(&program)
        .succeed();
    program
}

/// `program`, with a `systemctl` that notes its calls, and fails for the command `failing`.
fn with_systemctl(sandbox: &Sandbox, program: &Path, failing: &str) -> Command {
    let script = sandbox.path("bin/systemctl");
    if !script.exists() {
        fs::create_dir(sandbox.path("bin")).unwrap();
        let lines = "#!/bin/sh\necho \"$*\" >>calls\n[ \"$2\" != \"$FAILING\" ]";
        let mut write = sandbox.command("sh");
        write
            .args(["-c", "echo \"$0\" >bin/systemctl", lines])
            .succeed();
        fs::set_permissions(&script, fs::Permissions::from_mode(0o755)).unwrap();
    }
    let mut command = sandbox.command(program);
    command
        .env("PATH", sandbox.path("bin"))
        .env("FAILING", failing);
    command
}

#[test]
fn setup_wraps_everything_is_harmless_again_and_undo_leaves_nothing() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    fs::remove_dir(sandbox.stubs()).unwrap();
    let home = sandbox.path("home");
    let summary =
        format!("Wrapped {MDA_PLUGINS} plugins, kept 0 and skipped 0. The check found 0 problems");
    run(
        &sandbox,
        &["setup", "--yes"],
        0,
        &["This will", "autostart", &summary],
    );
    let rows = wrapped(&sandbox);
    assert_eq!(rows.len(), MDA_PLUGINS);
    for row in rows {
        let chosen = [&row["mode"], &row["placement"], &row["guard_output"]];
        assert_eq!(chosen, [&json!("direct"), &json!("shared"), &json!(true)]);
    }

    let before = snapshot(&home);
    run(
        &sandbox,
        &["setup", "--yes"],
        0,
        &["Wrapped 0 plugins, kept 36"],
    );
    assert!(snapshot(&home) == before);
    run(
        &sandbox,
        &["setup", "--yes", "--into", "other"],
        1,
        &["is set up in", "--undo"],
    );

    run(&sandbox, &["setup", "--undo"], 0, &["Unwrapped 36 plugins"]);
    assert_eq!(
        snapshot(&home).into_keys().collect::<Vec<_>>(),
        [""; 0].map(PathBuf::from)
    );
    run(&sandbox, &["setup", "--undo"], 0, &["nothing to undo"]);
    run(&sandbox, &["setup", "--update"], 1, &["not set up"]);
}

#[test]
fn setup_changes_nothing_without_consent() {
    let sandbox = Sandbox::with_bundles(&["eg-amp.lv2"]);
    let before = snapshot(sandbox.root());
    run(&sandbox, &["setup"], 1, &["Wrap 1 plugin into", "--yes"]);
    let answer = |answer| {
        let mut setup = sandbox.lv2bridge(&["setup", "--no-service"]).start();
        setup.send(answer);
        setup.finish().status.success()
    };
    assert!(!answer("n"));
    assert!(snapshot(sandbox.root()) == before);
    assert!(answer(""));
    assert_eq!(wrapped(&sandbox).len(), 1);
    assert!(!sandbox.config_home().join("autostart").exists());
}

#[test]
fn choices_of_the_user_outlast_setup_and_undo() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let [combo, dither, stereo] =
        ["Combo", "Dither", "Stereo"].map(|name| DELAY.replace("Delay", name));
    sandbox.wrap(&[DELAY, "--group", "drums"]);
    sandbox.wrap(&[OVERDRIVE, "--no-guard-output"]);
    sandbox.wrap(&[&stereo, "--alongside"]);
    run(
        &sandbox,
        &["setup", "--yes"],
        0,
        &["Wrapped 33 plugins, kept 3"],
    );
    sandbox.wrap(&[&combo, "--no-auto-share"]);
    run(&sandbox, &["unwrap", &dither], 0, &[]);
    run(&sandbox, &["setup", "--yes"], 0, &["Leave out 1 plugin"]);
    assert_eq!(
        settings(&sandbox, DELAY),
        json!([true, false, true, "drums"])
    );
    assert_eq!(
        settings(&sandbox, OVERDRIVE),
        json!([true, true, false, null])
    );
    assert_eq!(settings(&sandbox, &combo), json!([true, false, true, null]));
    assert_eq!(settings(&sandbox, &dither)[0], false);

    run(
        &sandbox,
        &["setup", "--undo"],
        0,
        &["Unwrapped 32", "settings of 2 plugins"],
    );
    assert_eq!(wrapped(&sandbox).len(), 3);
    assert_eq!(
        settings(&sandbox, DELAY),
        json!([true, false, null, "drums"])
    );
    assert_eq!(
        settings(&sandbox, OVERDRIVE),
        json!([true, null, false, null])
    );
}

#[test]
fn autostart_entry_wraps_new_plugins_and_syncs_the_others_without_the_users_environment() {
    let sandbox = Sandbox::with_bundles(&["eg-amp.lv2", "eg-fifths.lv2", "eg-metro.lv2"]);
    let upgraded = Fixture::install(&sandbox, "heavy", 64);
    sandbox
        .command(awkward_program(&sandbox))
        .args(["setup", "--yes"])
        .succeed();
    let entry = sandbox
        .config_home()
        .join("autostart/lv2bridge-sync.desktop");
    assert_eq!(
        sandbox
            .command("desktop-file-validate")
            .arg(&entry)
            .succeed(),
        ""
    );
    run(
        &sandbox,
        &["unwrap", "http://lv2plug.in/plugins/eg-amp"],
        0,
        &[],
    );
    run(
        &sandbox,
        &["setup", "--update"],
        0,
        &["Wrapped 0 new plugins"],
    );
    run(
        &sandbox,
        &["setup", "--update"],
        0,
        &["No plugin has changed"],
    );

    Fixture::install(&sandbox, "worker", 64);
    fs::remove_file(sandbox.originals().join("eg-fifths.lv2")).unwrap();
    edit(
        &upgraded.bundle.join("manifest.ttl"),
        "doap:name \"",
        "doap:name \"Newer ",
    );
    let mut launch = sandbox.command("gio");
    let launched = launch
        .arg("launch")
        .arg(&entry)
        .env_remove("LV2_PATH")
        .start();
    wait_until("the update", || launched.stdout().contains("Wrapped"));
    assert_eq!(
        settings(&sandbox, &format!("{FIXTURE}worker")),
        json!([true, true, true, null])
    );
    let names: Vec<_> = wrapped(&sandbox)
        .iter()
        .map(|row| row["name"].to_string())
        .collect();
    let has = |part| names.iter().any(|name| name.contains(part));
    assert!(
        has("Newer") && has("Metronome") && !has("Amplifier"),
        "{names:?}"
    );
}

#[test]
fn units_are_valid_whatever_the_paths_hold_and_go_again() {
    let sandbox = Sandbox::with_bundles(&["eg-amp.lv2"]);
    let (awkward, unwatchable) = (
        awkward_program(&sandbox),
        sandbox.path("x\n[Service]\nExecStart=evil"),
    );
    let folders = [
        sandbox.stubs(),
        sandbox.originals(),
        sandbox.path("50% plugins"),
        unwatchable,
    ];
    let units = sandbox.config_home().join("systemd/user");
    for program in [lv2bridge(), &awkward] {
        let mut setup = with_systemctl(&sandbox, program, "");
        setup
            .args(["setup", "--yes"])
            .env("LV2_PATH", std::env::join_paths(&folders).unwrap());
        expect(&mut setup, 0, &["systemd user unit", "cannot watch"]);
        let mut verify = sandbox.command("systemd-analyze");
        verify.args(["--user", "verify", "--man=no"]);
        verify.args(["lv2bridge-sync.path", "lv2bridge-sync.service"].map(|unit| units.join(unit)));
        let said = expect(&mut verify, 0, &[]);
        assert!(!said.contains("lv2bridge"), "{said}");
    }
    let watched = fs::read_to_string(units.join("lv2bridge-sync.path")).unwrap();
    for folder in ["originals", "50%% plugins"] {
        assert!(
            watched.contains(&format!("PathChanged={}\n", text(&sandbox.path(folder)))),
            "{watched}"
        );
    }
    assert!(!watched.contains("evil"), "{watched}");
    let calls = || fs::read_to_string(sandbox.path("calls")).unwrap();
    assert!(
        calls().contains("--user enable lv2bridge-sync.path"),
        "{}",
        calls()
    );

    // A systemd that does not take the units leaves the autostart entry.
    let mut setup = with_systemctl(&sandbox, lv2bridge(), "enable");
    expect(
        setup.args(["setup", "--yes"]),
        0,
        &["autostart entry is used instead"],
    );
    assert!(
        calls().contains("--user disable --now lv2bridge-sync.path"),
        "{}",
        calls()
    );
    assert!(snapshot(&units).is_empty());
    with_systemctl(&sandbox, lv2bridge(), "")
        .args(["setup", "--undo"])
        .succeed();
    assert!(!sandbox.config_home().exists());
}

#[test]
fn record_that_cannot_be_read_is_named_and_left_alone() {
    let sandbox = Sandbox::with_bundles(&["eg-amp.lv2"]);
    run(&sandbox, &["setup", "--yes", "--no-service"], 0, &[]);
    let record = sandbox.config_home().join("lv2bridge/setup.json");
    edit(&record, "\"format\": 1", "\"format\": 99");
    run(
        &sandbox,
        &["setup", "--undo"],
        1,
        &["format 99", "Upgrade lv2bridge"],
    );
    fs::write(&record, "{").unwrap();
    run(&sandbox, &["setup", "--yes"], 1, &["setup.json is damaged"]);
    assert_eq!(wrapped(&sandbox).len(), 1);
}
