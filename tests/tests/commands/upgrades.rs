//! Stubs after their original, or lv2bridge itself, has changed.

mod builds;
mod ports;

use std::fs;
use std::path::Path;

use end_to_end::{Run, Sandbox};
use shm_protocol::formats::description::{INDEX_FILE, STUB_FILE, server_file};

use crate::amp::{self, Amp, URI};
use crate::playback::Played;
use crate::{DELAY, OVERDRIVE, edit, run, snapshot, stub_bundle, text, wrapped};

/// Makes a stub bundle's programs differ from this release's, though they work the same.
pub fn age(sandbox: &Sandbox, stub: &Path) {
    for name in [STUB_FILE, &server_file(64)] {
        sandbox
            .command("truncate")
            .arg("--size=+1")
            .arg(stub.join(name))
            .succeed();
    }
}

#[test]
fn upgrade_that_keeps_the_ports_needs_no_sync() {
    let (sandbox, amp) = Amp::installed();
    sandbox.wrap(&[URI]);
    amp.declare("lv2:minorVersion 20261221; lv2:microVersion 8");
    fs::rename(amp.file("amp.so"), amp.file("amp2.so")).unwrap();
    edit(&amp.file("manifest.ttl"), "amp.so", "amp2.so");
    amp::assert_bridged(&sandbox);
}

#[test]
fn stub_still_wins_after_a_sibling_has_got_a_higher_version() {
    let version = |minor| format!("<urn:sibling> lv2:minorVersion {minor}; lv2:microVersion 0 .\n");
    for file in ["manifest.ttl", "amp.ttl", "sibling.ttl"] {
        for earlier in [version(2), String::new()] {
            let (sandbox, amp) = Amp::installed();
            amp.write("sibling.ttl", "<urn:sibling> doap:name \"Sibling\" .\n");
            let sibling = "<urn:sibling> a lv2:Plugin; lv2:binary <amp.so>; rdfs:seeAlso <amp.ttl>, <sibling.ttl> .";
            edit(
                &amp.file("manifest.ttl"),
                "<amp.ttl> .",
                &format!("<amp.ttl> . {sibling}"),
            );
            let rest = fs::read_to_string(amp.file(file)).unwrap();
            fs::write(amp.file(file), format!("{rest}{earlier}")).unwrap();
            sandbox.wrap(&[URI]);
            fs::write(amp.file(file), rest + &version(4)).unwrap();
            for path in ["originals:home/.lv2", "home/.lv2:originals"] {
                let path =
                    std::env::join_paths(path.split(':').map(|part| sandbox.path(part))).unwrap();
                let played = Played::by(
                    &sandbox,
                    sandbox.command("lv2apply").env("LV2_PATH", &path),
                    URI,
                );
                assert!(played.was_bridged(), "{file}, {earlier:?}, {path:?}");
            }
        }
    }
}

#[test]
fn upgrade_that_reorders_the_ports_plays_before_and_after_sync() {
    let swap = |file: &Path| {
        edit(file, "lv2:index 0", "lv2:index 9");
        edit(file, "lv2:index 1", "lv2:index 0");
        edit(file, "lv2:index 9", "lv2:index 1");
    };
    let (sandbox, amp) = Amp::installed();
    swap(&amp.file("amp.ttl"));
    sandbox.wrap(&[URI, "--on-failure", "bypass"]);
    // The upgrade keeps the file's size and its modification time.
    let modified = fs::metadata(amp.file("amp.ttl"))
        .unwrap()
        .modified()
        .unwrap();
    swap(&amp.file("amp.ttl"));
    fs::File::open(amp.file("amp.ttl"))
        .unwrap()
        .set_modified(modified)
        .unwrap();

    amp::assert_bridged(&sandbox);
    run(&sandbox, &["doctor"], 0, &["is stale"]);
    run(&sandbox, &["sync"], 0, &["Rebuilt", "1 changed"]);
    amp::assert_bridged(&sandbox);
    assert_eq!(wrapped(&sandbox)[0]["on_failure"], "bypass");
    run(&sandbox, &["sync"], 0, &["0 changed"]);
}

#[test]
fn sync_follows_an_original_that_moved_and_removes_one_that_is_gone() {
    let (sandbox, amp) = Amp::installed();
    sandbox.wrap(&[URI, "--group", "mine"]);
    let moved = sandbox.originals().join("amp-2.lv2");
    fs::rename(&amp.bundle, &moved).unwrap();
    run(&sandbox, &["sync"], 0, &["Rebuilt"]);
    amp::assert_bridged(&sandbox);
    assert_eq!(wrapped(&sandbox)[0]["group"], "mine");
    fs::remove_dir_all(moved).unwrap();
    run(&sandbox, &["sync"], 0, &["Removed the stub of Amp"]);
    assert!(snapshot(&sandbox.stubs()).is_empty());
}

#[test]
fn sync_keeps_a_stub_whose_original_is_only_off_the_path() {
    let sandbox = Sandbox::new();
    sandbox.wrap(&[text(&Amp::at(sandbox.path("aside/amp.lv2")).bundle)]);
    run(&sandbox, &["sync"], 0, &["0 changed"]);
    amp::assert_bridged(&sandbox);
}

#[test]
fn sync_declares_a_sibling_that_an_upgrade_added() {
    let sandbox = Sandbox::new();
    sandbox
        .command("cp")
        .args(["-r", "/usr/lib/lv2/mda.lv2", "originals"])
        .succeed();
    let manifest = sandbox.originals().join("mda.lv2/manifest.ttl");
    let whole = fs::read(&manifest).unwrap();
    let only_delay = format!(
        "{}<{DELAY}> a lv2:Plugin; lv2:binary <Delay.so>; rdfs:seeAlso <Delay.ttl> .",
        amp::PREFIXES
    );
    fs::write(&manifest, only_delay).unwrap();
    sandbox.wrap(&[DELAY]);
    fs::write(manifest, whole).unwrap();
    run(&sandbox, &["doctor"], 0, &["is stale"]);
    run(&sandbox, &["sync"], 0, &["1 changed"]);
    assert!(!Played::of(&sandbox, OVERDRIVE).was_bridged());
}

#[test]
fn suggested_unwrap_gets_past_every_broken_sibling() {
    let sandbox = Sandbox::new();
    sandbox
        .command("cp")
        .args(["-r", "/usr/lib/lv2/mda.lv2", "originals"])
        .succeed();
    sandbox.wrap(&[DELAY, OVERDRIVE, "MDA Combo"]);
    for binary in ["Delay.so", "Overdrive.so"] {
        fs::remove_file(sandbox.originals().join("mda.lv2").join(binary)).unwrap();
    }
    let said = run(
        &sandbox,
        &["unwrap", DELAY],
        1,
        &["Overdrive.so is missing"],
    );
    let suggested = said.split('"').nth(1).unwrap().replace('\'', "");
    run(
        &sandbox,
        &suggested.split(' ').skip(1).collect::<Vec<_>>(),
        0,
        &[],
    );
    let left: Vec<_> = wrapped(&sandbox)
        .iter()
        .map(|row| row["name"].clone())
        .collect();
    assert_eq!(left, ["MDA Combo"]);
}

#[test]
fn stub_of_the_first_format_works_with_and_without_sync() {
    let (sandbox, amp) = Amp::installed();
    sandbox.wrap(&[URI]);
    let stub = stub_bundle(&sandbox);
    age(&sandbox, &stub);
    let index: serde_json::Value =
        serde_json::from_slice(&fs::read(stub.join(INDEX_FILE)).unwrap()).unwrap();
    let file = index["plugins"][0]["file"].as_str().unwrap();
    let stored = [
        (INDEX_FILE, include_str!("format-1/index.json")),
        (file, include_str!("format-1/plugin.json")),
    ];
    for (name, json) in stored {
        fs::write(
            stub.join(name),
            json.replace("FILE", file)
                .replace("BUNDLE", text(&amp.bundle)),
        )
        .unwrap();
    }
    amp::assert_bridged(&sandbox);
    run(&sandbox, &["sync"], 0, &["1 changed"]);
    amp::assert_bridged(&sandbox);
    run(
        &sandbox,
        &["list"],
        0,
        &[
            "yes (direct, group old, bypass, deadline 30ms, hang timeout 3s, memory limit 1.00 GiB, no checkpoints)",
        ],
    );
}

#[test]
fn stub_of_a_later_format_is_named_and_left_alone() {
    let (sandbox, _amp) = Amp::installed();
    sandbox.wrap(&[URI]);
    edit(
        &stub_bundle(&sandbox).join(INDEX_FILE),
        "\"format\": 2",
        "\"format\": 99",
    );
    let before = snapshot(&sandbox.stubs());
    run(&sandbox, &["sync"], 1, &["format 99", "Upgrade lv2bridge"]);
    assert!(snapshot(&sandbox.stubs()) == before);
    sandbox.wrap(&[URI]);
    amp::assert_bridged(&sandbox);
}
