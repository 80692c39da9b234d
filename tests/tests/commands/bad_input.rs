//! What cannot be wrapped gets an error that names the cause, and stops nothing else.

use std::fs;

use end_to_end::Sandbox;

use crate::amp::{self, Amp, URI};
use crate::{DELAY, edit, expect, run, snapshot, text, with_mounts, wrapped};

/// Asserts that `wrap` refuses the bundle after `spoil`, with these words, and writes nothing.
#[track_caller]
pub fn assert_refused(spoil: impl FnOnce(&Sandbox, &Amp), words: &[&str]) {
    let (sandbox, amp) = Amp::installed();
    spoil(&sandbox, &amp);
    run(&sandbox, &["wrap", text(&amp.bundle)], 1, words);
    assert!(snapshot(&sandbox.stubs()).is_empty());
}

#[test]
fn unknown_name_suggests_the_nearest_and_stops_no_other() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    for typo in ["MDA Dealy", "delay", "http://drobilla.net/plugins/mda/Dely"] {
        run(
            &sandbox,
            &["wrap", typo],
            3,
            &[&format!("Did you mean:\n  MDA Delay  {DELAY}")],
        );
    }
    run(&sandbox, &["wrap", ""], 3, &["no plugin matches"]);
    run(
        &sandbox,
        &["wrap", "./absent.lv2"],
        3,
        &["./absent.lv2 does not exist"],
    );
    run(&sandbox, &["wrap", "./state"], 3, &["has no manifest.ttl"]);
    assert!(wrapped(&sandbox).is_empty());
    run(
        &sandbox,
        &["wrap", "zzzz", DELAY],
        3,
        &["'zzzz'", "Wrapped MDA Delay"],
    );
}

#[test]
fn ambiguous_name_lists_the_uris() {
    let (sandbox, _amp) = Amp::installed();
    let twin = Amp::at(sandbox.originals().join("twin.lv2"));
    for file in ["manifest.ttl", "amp.ttl"] {
        edit(&twin.file(file), URI, "urn:twin");
    }
    run(
        &sandbox,
        &["wrap", "Amp"],
        3,
        &["2 plugins", URI, "urn:twin"],
    );
    assert!(wrapped(&sandbox).is_empty());
}

#[test]
fn wrong_command_line_has_exit_code_2() {
    let sandbox = Sandbox::new();
    for (line, word) in [
        ("wrap", "PLUGIN"),
        ("wrap x --all", "--all"),
        ("wrap x --mode fast", "pipelined"),
        ("wrap x --deadline 20", "20ms"),
        ("wrap x --hang-timeout 0s", "1ms"),
        ("wrap x --call-timeout 99years", "49days"),
        ("wrap x --memory-limit 512", "512M"),
        ("wrap x --group=", "--no-group"),
        ("wrap x --host-bits 16", "32, 64"),
        ("warp x", "wrap"),
    ] {
        run(&sandbox, &line.split(' ').collect::<Vec<_>>(), 2, &[word]);
    }
}

#[test]
fn broken_turtle_is_named_with_file_and_line() {
    assert_refused(
        |_, amp| edit(&amp.file("amp.ttl"), "\"in\";", "\"in\""),
        &["amp.lv2/amp.ttl:7"],
    );
    assert_refused(
        |_, amp| edit(&amp.file("manifest.ttl"), "lv2:binary", "lv3:binary"),
        &["amp.lv2/manifest.ttl:5"],
    );
    assert_refused(
        |_, amp| fs::remove_file(amp.file("amp.ttl")).unwrap(),
        &["cannot read", "amp.ttl"],
    );
    assert_refused(
        |_, amp| fs::write(amp.file("amp.ttl"), "").unwrap(),
        &["amp.lv2", "cut short"],
    );
    let utf16 = |_: &Sandbox, amp: &Amp| {
        let turtle = fs::read_to_string(amp.file("amp.ttl")).unwrap();
        let bytes: Vec<_> = turtle.encode_utf16().flat_map(u16::to_le_bytes).collect();
        fs::write(amp.file("amp.ttl"), bytes).unwrap();
    };
    assert_refused(utf16, &["amp.ttl", "Save it as UTF-8"]);
}

#[test]
fn impossible_ports_are_named() {
    for (old, new, cause) in [
        (
            "lv2:index 2",
            "lv2:index 1",
            "'in' and 'out' both have index 1",
        ),
        ("lv2:index 2", "lv2:index 4000000000", "no port has index 2"),
        (
            "lv2:index 2",
            "lv2:index -1",
            "'out' has no valid lv2:index",
        ),
        (
            "lv2:ControlPort",
            "<urn:video>",
            "cannot carry its type <urn:video>",
        ),
    ] {
        assert_refused(
            |_, amp| edit(&amp.file("amp.ttl"), old, new),
            &["Amp", cause],
        );
    }
}

#[test]
fn missing_binary_symbol_or_library_is_named() {
    assert_refused(
        |_, amp| fs::remove_file(amp.file("amp.so")).unwrap(),
        &["amp.lv2/amp.so is missing"],
    );
    assert_refused(
        |_, amp| fs::write(amp.file("amp.so"), "").unwrap(),
        &["amp.so is damaged"],
    );
    for (source, cause) in [
        ("int unused;", "lv2_descriptor"),
        ("void *lv2_descriptor(void) { return 0; }", URI),
        (
            "int elsewhere(void); int call(void) { return elsewhere(); }",
            "undefined symbol: elsewhere",
        ),
    ] {
        assert_refused(
            |sandbox, amp| amp.compile(sandbox, source, &[]),
            &["Amp", cause, "Reinstall"],
        );
    }
    assert_refused(
        |sandbox, amp| amp.need_missing_libraries(sandbox, 64),
        &["Install the 64-bit libabsent.so and libgone.so"],
    );
}

#[test]
fn required_feature_that_cannot_be_carried_is_named() {
    assert_refused(
        |_, amp| amp.declare("lv2:requiredFeature <urn:telepathy>"),
        &["Amp", "<urn:telepathy>"],
    );
}

#[test]
fn binary_that_crashes_as_it_loads_is_wrapped_with_a_warning() {
    let (sandbox, amp) = Amp::installed();
    amp.compile(
        &sandbox,
        "__attribute__((constructor)) void f(void) { __builtin_trap(); }",
        &[],
    );
    run(&sandbox, &["wrap", URI], 0, &["Wrapped Amp", "SIGILL"]);
}

#[test]
fn bad_bundles_do_not_stop_the_rest() {
    let sandbox = Sandbox::with_bundles(&["eg-fifths.lv2", "eg-midigate.lv2"]);
    fs::remove_file(Amp::at(sandbox.originals().join("amp.lv2")).file("amp.so")).unwrap();
    Amp::at(sandbox.originals().join("torn.lv2")).write("manifest.ttl", "<urn:torn> a");
    std::os::unix::fs::symlink("loop.lv2", sandbox.originals().join("loop.lv2")).unwrap();
    let reported = [
        "skipped: Amp",
        "amp.so is missing",
        "torn.lv2/manifest.ttl:5",
        "/3] Wrapped",
        "Wrapped 2 plugins",
        "skipped 2.",
    ];
    run(&sandbox, &["wrap", "--all"], 0, &reported);
    assert_eq!(wrapped(&sandbox).len(), 2);
    run(
        &sandbox,
        &["list"],
        0,
        &["Example Fifths", "torn.lv2/manifest.ttl:5"],
    );
}

#[test]
fn folder_that_cannot_take_stubs_is_named() {
    let (sandbox, _amp) = Amp::installed();
    fs::write(sandbox.path("file"), "").unwrap();
    run(
        &sandbox,
        &["wrap", URI, "--into", "file"],
        1,
        &["cannot write to", "--into"],
    );
    for (options, cause) in [
        ("ro", "Read-only"),
        ("noexec", "noexec"),
        ("size=64k", "No space left"),
    ] {
        let mount = format!("mount -t tmpfs -o {options} tmpfs home/.lv2");
        expect(
            &mut with_mounts(&sandbox, &mount, &["wrap", URI]),
            1,
            &[cause, "home/.lv2"],
        );
    }
}

#[test]
fn failed_wrap_leaves_the_earlier_stub() {
    let (sandbox, amp) = Amp::installed();
    sandbox.wrap(&[URI]);
    let before = snapshot(&sandbox.stubs());
    edit(&amp.file("amp.ttl"), "doap:name", "oops:name");
    run(
        &sandbox,
        &["wrap", URI, "--mode", "pipelined"],
        1,
        &["amp.ttl:5"],
    );
    run(&sandbox, &["sync"], 1, &["amp.ttl:5"]);
    assert!(snapshot(&sandbox.stubs()) == before);
    edit(&amp.file("amp.ttl"), "oops:name", "doap:name");
    amp::assert_bridged(&sandbox);
}
