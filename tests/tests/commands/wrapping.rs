//! `list`, `wrap` and `unwrap` on bundles that are in order.

use std::fs;

use end_to_end::{Run, Sandbox};

use crate::amp::{self, Amp, URI};
use crate::playback::Played;
use crate::{ALONGSIDE, DELAY, OVERDRIVE, expect, rows, run, snapshot, stub_bundle, text, wrapped};

#[test]
fn stub_wins_in_any_path_order_and_leaves_its_siblings_in_process() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let native = Played::of(&sandbox, DELAY);
    run(&sandbox, &["wrap", DELAY], 0, &["Wrapped MDA Delay"]);
    let (stubs, originals) = (sandbox.stubs(), sandbox.originals());
    for order in [[&stubs, &originals], [&originals, &stubs]] {
        let path = std::env::join_paths(order).unwrap();
        let play = |uri| {
            Played::by(
                &sandbox,
                sandbox.command("lv2apply").env("LV2_PATH", &path),
                uri,
            )
        };
        play(DELAY).assert_bridges(&native);
        assert!(!play(OVERDRIVE).was_bridged());
    }
}

#[test]
fn default_path_and_folder_work_without_lv2_path() {
    let sandbox = Sandbox::new();
    let play = || {
        Played::by(
            &sandbox,
            sandbox.command("lv2apply").env_remove("LV2_PATH"),
            DELAY,
        )
    };
    let native = play();
    sandbox
        .lv2bridge(&["wrap", DELAY])
        .env_remove("LV2_PATH")
        .succeed();
    play().assert_bridges(&native);
}

#[test]
fn plugin_is_chosen_by_uri_name_or_folder() {
    let (sandbox, amp) = Amp::installed();
    let spellings = [
        URI,
        "Amp",
        "aMP ",
        text(&amp.bundle),
        "originals/amp.lv2/",
        "amp.lv2",
    ];
    for plugin in spellings {
        run(&sandbox, &["wrap", plugin], 0, &["Wrapped Amp"]);
        assert_eq!(wrapped(&sandbox)[0]["uri"], URI);
        run(&sandbox, &["unwrap", plugin], 0, &["Unwrapped Amp"]);
        assert!(snapshot(&sandbox.stubs()).is_empty());
    }
}

#[test]
fn list_shows_name_uri_word_size_and_whether_wrapped() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    sandbox.wrap(&[DELAY]);
    let table = run(&sandbox, &["list", "DELAY"], 0, &[]);
    let words = |line: &str| line.split_whitespace().collect::<Vec<_>>().join(" ");
    assert_eq!(
        table.lines().map(words).collect::<Vec<_>>(),
        [
            "NAME BITS WRAPPED URI",
            &format!("MDA Delay 64 yes (direct) {DELAY}"),
            "MDA DubDelay 64 no http://drobilla.net/plugins/mda/DubDelay"
        ]
    );
    let listed = sandbox.command("lv2ls").succeed();
    assert_eq!(rows(&sandbox, &["list"]).len(), listed.lines().count());
    assert!(rows(&sandbox, &["list", "no such thing"]).is_empty());
}

#[test]
fn wrapping_again_changes_nothing_and_never_wraps_a_stub() {
    let (sandbox, _amp) = Amp::installed();
    sandbox.wrap(&[URI]);
    let (before, stub) = (snapshot(&sandbox.stubs()), stub_bundle(&sandbox));
    for plugin in [URI, "--all", text(&stub)] {
        sandbox.wrap(&[plugin]);
        assert!(snapshot(&sandbox.stubs()) == before, "{plugin}");
    }
    sandbox.wrap(&[URI, "--into", "elsewhere"]);
    assert!(snapshot(&sandbox.path("elsewhere")) == before);
}

#[test]
fn original_in_the_stub_folder_is_left_untouched() {
    let sandbox = Sandbox::new();
    // It even has the name that its stub would get.
    let amp = Amp::at(sandbox.stubs().join("amp.lv2"));
    fs::create_dir(sandbox.stubs().join("lv2bridge-amp.lv2")).unwrap();
    let before = snapshot(&sandbox.stubs());
    sandbox.wrap(&[text(&amp.bundle)]);
    amp::assert_bridged(&sandbox);
    run(&sandbox, &["unwrap", "--all"], 0, &["Unwrapped Amp"]);
    assert!(snapshot(&sandbox.stubs()) == before);
}

#[test]
fn alongside_offers_both() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let before = sandbox.command("lv2ls").succeed().lines().count();
    sandbox.wrap(&["MDA Delay", "--alongside"]);
    let names = expect(
        sandbox.command("lv2ls").arg("-n"),
        0,
        &["MDA Delay\n", "MDA Delay (bridged)\n"],
    );
    assert_eq!(names.lines().count(), before + 1, "{names}");
    Played::of(&sandbox, &format!("{ALONGSIDE}{DELAY}"))
        .assert_bridges(&Played::of(&sandbox, DELAY));
    run(&sandbox, &["unwrap", "MDA Delay (bridged)"], 0, &[]);
    assert!(snapshot(&sandbox.stubs()).is_empty());
}

#[test]
fn siblings_are_wrapped_and_unwrapped_one_by_one() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let bridged = || [DELAY, OVERDRIVE].map(|uri| Played::of(&sandbox, uri).was_bridged());
    sandbox.wrap(&[DELAY]);
    sandbox.wrap(&[OVERDRIVE]);
    assert_eq!(bridged(), [true, true]);
    run(&sandbox, &["unwrap", DELAY], 0, &[]);
    assert_eq!(bridged(), [false, true]);
    run(&sandbox, &["unwrap", DELAY], 3, &["no wrapped plugin"]);
}

#[test]
fn files_that_wrap_did_not_make_outlive_sync_and_unwrap() {
    let (sandbox, _amp) = Amp::installed();
    sandbox.wrap(&[URI]);
    let stub = stub_bundle(&sandbox);
    fs::create_dir(stub.join("mine")).unwrap();
    fs::write(stub.join("mine/notes.txt"), "keep").unwrap();
    sandbox.wrap(&[URI, "--mode", "pipelined"]);
    run(&sandbox, &["sync"], 0, &[]);
    run(&sandbox, &["unwrap", "--all"], 0, &["did not make"]);
    let left: Vec<_> = snapshot(&stub).into_iter().collect();
    assert_eq!(
        left,
        [
            ("mine".into(), vec![]),
            ("mine/notes.txt".into(), b"keep".into())
        ]
    );
    assert!(!Played::of(&sandbox, URI).was_bridged());
}

#[test]
fn stub_folder_can_be_moved() {
    let (sandbox, _amp) = Amp::installed();
    run(
        &sandbox,
        &["wrap", URI, "--into", "new/folder"],
        0,
        &["once", "is on their LV2_PATH"],
    );
    fs::rename(sandbox.path("new/folder"), sandbox.stubs()).unwrap();
    amp::assert_bridged(&sandbox);
}

#[test]
fn every_command_has_help_with_examples() {
    let sandbox = Sandbox::new();
    let help = run(&sandbox, &["--help"], 0, &["Examples:", "Exit codes:"]);
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    let commands: Vec<_> = (listed.take_while(|line| !line.starts_with("  help")))
        .filter_map(|line| {
            line.strip_prefix("  ")?
                .split(' ')
                .next()
                .filter(|name| !name.is_empty())
        })
        .collect();
    assert!(commands.len() >= 10, "{commands:?}");
    for command in commands {
        run(
            &sandbox,
            &[command, "--help"],
            0,
            &["Examples:", &format!("  lv2bridge {command}")],
        );
    }
}
