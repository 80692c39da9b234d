//! What `verify` says of plugins whose faults are known.

use std::fs;

use end_to_end::{Run, Sandbox, workspace};
use serde_json::Value;

use crate::{entry, json};

const PREFIX: &str = "urn:lv2bridge:two-faced:";
const WRONG_FRAME: i64 = 30_000;

const PORTS: &str = r#"lv2:port
    [ lv2:index 0 ; lv2:symbol "in" ; lv2:name "In" ; a lv2:InputPort , lv2:AudioPort ] ,
    [ lv2:index 1 ; lv2:symbol "out" ; lv2:name "Out" ; a lv2:OutputPort , lv2:AudioPort ] ,
    [ lv2:index 2 ; lv2:symbol "extra" ; lv2:name "Extra" ; a lv2:OutputPort , lv2:AudioPort ] ,
    [ lv2:index 3 ; lv2:symbol "level" ; lv2:name "Level" ; a lv2:OutputPort , lv2:ControlPort ;
      lv2:default 1 ] ,
    [ lv2:index 4 ; lv2:symbol "events" ; lv2:name "Events" ;
      a lv2:OutputPort , <http://lv2plug.in/ns/ext/atom#AtomPort> ] ,
    [ lv2:index 5 ; lv2:symbol "button" ; lv2:name "Button" ; a lv2:InputPort , lv2:ControlPort ;
      lv2:default 1 ; lv2:portProperty lv2:toggled ]"#;

/// A sandbox with one plugin of `two_faced.c` for each trait.
fn sandbox_with(traits: &[&str]) -> Sandbox {
    let sandbox = Sandbox::with_bundles(&[]);
    let bundle = sandbox.originals().join("two-faced.lv2");
    fs::create_dir(&bundle).unwrap();
    let list: String = traits
        .iter()
        .map(|name| format!("PLUGIN({name:?})"))
        .collect();
    let mut compiler = sandbox.command("cc");
    compiler.args([
        "-shared",
        "-fPIC",
        "-D_GNU_SOURCE",
        "-Wall",
        "-Werror",
        &format!("-DTRAITS={list}"),
        "-o",
    ]);
    compiler
        .arg(bundle.join("plugins.so"))
        .arg(workspace().join("tests/tests/trials/two_faced.c"))
        .arg("-lm")
        .succeed();
    let describe = |name: &&str| {
        format!("<{PREFIX}{name}> a lv2:Plugin ; lv2:binary <plugins.so> ; {PORTS} .\n")
    };
    let plugins: String = traits.iter().map(describe).collect();
    fs::write(
        bundle.join("manifest.ttl"),
        format!("@prefix lv2: <http://lv2plug.in/ns/lv2core#> .\n{plugins}"),
    )
    .unwrap();
    sandbox
}

#[track_caller]
fn plugin<'a>(report: &'a Value, name: &str, verdict: &str) -> &'a Value {
    let plugin = entry(&report["plugins"], "uri", &format!("{PREFIX}{name}"));
    assert_eq!(plugin["verdict"], verdict, "{plugin:#}");
    plugin
}

#[test]
fn verify_catches_one_wrong_bit_in_any_output_and_mode() {
    let sandbox = sandbox_with(&["honest", "audio", "event", "state"]);
    for settings in [&[][..], &["--mode", "pipelined", "--group", "test"]] {
        let (code, report) = json(sandbox.lv2bridge(&["verify", "--all"]).args(settings));
        assert_eq!(code, 1);
        plugin(&report, "honest", "identical");
        for (name, port) in [("audio", "out"), ("event", "events")] {
            let found = plugin(&report, name, "differs");
            assert_eq!(
                (&found["port"], &found["frame"]),
                (&port.into(), &WRONG_FRAME.into())
            );
        }
        assert_eq!(
            plugin(&report, "state", "differs")["port"],
            "[state midway]"
        );
    }
}

#[test]
fn verify_catches_a_wrong_control_and_a_crash_that_only_happens_bridged() {
    let sandbox = sandbox_with(&["control", "dies"]);
    let finished = sandbox.lv2bridge(&["verify", "--all"]).finish();
    assert_eq!(finished.status.code(), Some(1), "{finished}");
    for part in [
        "level at frame",
        "is 0.0 natively and 1.0 bridged",
        "SIGABRT",
        "2 different",
    ] {
        assert!(finished.stdout.contains(part), "no {part:?}: {finished}");
    }
    assert_eq!(sandbox.reports(), [], "a trial's crash is not the user's");
}

#[test]
fn a_plugin_that_disagrees_with_itself_is_no_difference_and_hides_none() {
    let sandbox = sandbox_with(&["address", "heap", "heap-muted", "clock-audio"]);
    let (_, report) = json(&mut sandbox.lv2bridge(&["verify", "--all"]));
    let address = plugin(&report, "address", "not-repeatable");
    assert_eq!(
        (&address["ports"], &address["compared"]),
        (&["extra"].as_slice().into(), &(6.0 / 7.0).into())
    );
    assert_eq!(
        plugin(&report, "heap", "not-repeatable")["cause"],
        "reads uninitialised heap memory"
    );
    plugin(&report, "heap-muted", "not-repeatable");
    let hidden = plugin(&report, "clock-audio", "differs");
    assert_eq!(
        (&hidden["port"], &hidden["frame"]),
        (&"out".into(), &WRONG_FRAME.into())
    );
}

#[test]
fn reading_memory_that_is_not_the_plugins_own_is_no_difference() {
    let habits = [
        "foreign-after",
        "foreign-before",
        "foreign-freed",
        "beside-input",
        "beside-port",
    ];
    let sandbox = sandbox_with(&habits);
    let (code, report) = json(&mut sandbox.lv2bridge(&["verify", "--all"]));
    for habit in habits {
        let found = plugin(&report, habit, "not-repeatable");
        assert_eq!(found["cause"], "reads memory that it does not own");
        assert_eq!(found["ports"], Value::from(["extra"].as_slice()));
    }
    assert_eq!(code, 0);
}

#[test]
fn reading_such_memory_hides_no_difference_in_another_port_or_an_earlier_frame() {
    let habits = [
        "foreign-audio",
        "foreign-late-audio",
        "foreign-unused-audio",
    ];
    let sandbox = sandbox_with(&habits);
    let (code, report) = json(&mut sandbox.lv2bridge(&["verify", "--all"]));
    for habit in habits {
        let found = plugin(&report, habit, "differs");
        assert_eq!(
            (&found["port"], &found["frame"]),
            (&"out".into(), &WRONG_FRAME.into())
        );
    }
    assert_eq!(code, 1);
}

#[test]
fn a_server_that_dies_of_the_plugins_stray_reads_or_writes_is_no_difference() {
    let causes = [
        (
            "foreign-unused-dies",
            "uses memory that it does not own, and crashed with SIGSEGV in run",
        ),
        (
            "foreign-writes-dies",
            "writes to memory that it does not own",
        ),
    ];
    let sandbox = sandbox_with(&causes.map(|(habit, _)| habit));
    let (code, report) = json(&mut sandbox.lv2bridge(&["verify", "--all"]));
    for (habit, cause) in causes {
        assert_eq!(plugin(&report, habit, "fails-natively")["cause"], cause);
    }
    assert_eq!(code, 0);
}

#[test]
fn a_background_job_that_gets_further_in_a_slow_bridged_run_is_no_difference_and_hides_none() {
    let sandbox = sandbox_with(&["job", "job-state"]);
    let (_, report) = json(&mut sandbox.lv2bridge(&["verify", "--all"]));
    let job = plugin(&report, "job", "not-repeatable");
    assert_eq!(job["ports"], Value::from(["level"].as_slice()));
    assert_eq!(
        plugin(&report, "job-state", "differs")["port"],
        "[state midway]"
    );
}

#[test]
fn plugins_get_away_with_what_they_get_away_with_natively() {
    // Writing to a control input, reading beside a buffer, and trusting a stale `errno`.
    let habits = ["releases", "peeks", "errno"];
    let sandbox = sandbox_with(&habits);
    let (_, report) = json(&mut sandbox.lv2bridge(&["verify", "--all"]));
    for habit in habits {
        plugin(&report, habit, "identical");
    }
}

#[test]
fn a_control_output_that_is_never_written_keeps_the_hosts_value_in_a_pipeline() {
    let sandbox = sandbox_with(&["lazy"]);
    let (_, report) = json(&mut sandbox.lv2bridge(&["verify", "--all", "--mode", "pipelined"]));
    plugin(&report, "lazy", "identical");
}

#[test]
fn an_event_outside_its_block_is_reported_as_repaired_and_hides_no_difference() {
    let sandbox = sandbox_with(&["stray", "stray-event"]);
    for mode in ["direct", "pipelined"] {
        let (_, report) = json(&mut sandbox.lv2bridge(&["verify", "--all", "--mode", mode]));
        let stray = plugin(&report, "stray", "repaired");
        assert!(stray["port"] == "events" && stray["stamp"].as_i64() > Some(1_000_000));
        assert_eq!(
            plugin(&report, "stray-event", "differs")["frame"],
            WRONG_FRAME
        );
    }
}

#[test]
fn native_failures_are_explained_and_are_no_difference() {
    let sandbox = sandbox_with(&["crashes", "refuses"]);
    let (code, report) = json(&mut sandbox.lv2bridge(&["verify", "--all"]));
    assert_eq!(code, 0, "{report:#}");
    assert_eq!(
        plugin(&report, "crashes", "fails-natively")["cause"],
        "crashed with SIGABRT in run"
    );
    assert_eq!(
        plugin(&report, "refuses", "fails-natively")["cause"],
        "it refused to instantiate"
    );
}

#[test]
fn verify_checks_the_original_of_a_wrapped_plugin_and_leaves_nothing_behind() {
    let sandbox = Sandbox::with_bundles(&["eg-amp.lv2"]);
    sandbox.wrap(&["Simple Amplifier"]);
    let (code, report) = json(&mut sandbox.lv2bridge(&["verify", "Simple Amplifier"]));
    assert_eq!((code, &report["summary"]["identical"]), (0, &1.into()));
    assert!(
        !report["plugins"][0]["bundle"]
            .as_str()
            .unwrap()
            .contains("home/.lv2")
    );
    assert_eq!(sandbox.path("tmp").read_dir().unwrap().count(), 0);

    let unknown = sandbox.lv2bridge(&["verify", "Simple Amplifer"]).finish();
    assert!(
        !unknown.status.success() && unknown.stderr.contains("Simple Amplifier"),
        "{unknown}"
    );
}
