//! Bundles as people have them.

mod citizenship;
mod discovery;
mod sandboxes;

use std::fs;
use std::os::unix::fs::symlink;

use end_to_end::Sandbox;

use crate::amp::{self, Amp, PORTS, PREFIXES, URI};
use crate::{edit, expect, run, snapshot, text, wrapped};

#[track_caller]
fn assert_wraps(sandbox: &Sandbox) {
    run(sandbox, &["wrap", "Amp"], 0, &[]);
    amp::assert_bridged(sandbox);
}

fn add_bundle(sandbox: &Sandbox, name: &str, manifest: &str) -> Amp {
    let bundle = Amp {
        bundle: sandbox.originals().join(name),
    };
    fs::create_dir(&bundle.bundle).unwrap();
    bundle.write("manifest.ttl", manifest);
    bundle
}

#[test]
fn byte_order_mark_and_any_line_ending() {
    for ending in ["\r\n", "\r"] {
        let (sandbox, amp) = Amp::installed();
        for file in ["manifest.ttl", "amp.ttl"].map(|name| amp.file(name)) {
            let turtle = fs::read_to_string(&file).unwrap().replace('\n', ending);
            fs::write(file, format!("\u{feff}# A comment{ending}{turtle}")).unwrap();
        }
        assert_wraps(&sandbox);
    }
}

#[test]
fn spaces_accents_and_percent_signs_in_paths() {
    let sandbox = Sandbox::new();
    let amp = Amp::at(sandbox.originals().join("Mön Ämp #1 (100%).lv2"));
    fs::rename(amp.file("amp.so"), amp.file("é b.so")).unwrap();
    edit(&amp.file("manifest.ttl"), "<amp.so>", "<é%20b.so>");
    let stubs = sandbox.path("mes stübs");
    sandbox.wrap(&["Amp", "--into", text(&stubs)]);
    let path = std::env::join_paths([sandbox.originals(), stubs]).unwrap();
    let mut host = sandbox.command("lv2apply");
    crate::playback::Played::by(&sandbox, host.env("LV2_PATH", path), URI)
        .assert_bridges(&amp::native());
}

#[test]
fn symbolic_links_to_bundle_binary_and_stub_folder() {
    let sandbox = Sandbox::new();
    let amp = Amp::at(sandbox.path("store/amp-1.0"));
    fs::rename(amp.file("amp.so"), sandbox.path("store/libamp.so.1")).unwrap();
    symlink("../libamp.so.1", amp.file("amp.so")).unwrap();
    for name in ["amp.lv2", "again.lv2"] {
        symlink(&amp.bundle, sandbox.originals().join(name)).unwrap();
    }
    fs::rename(sandbox.stubs(), sandbox.path("store/stubs")).unwrap();
    symlink(sandbox.path("store/stubs"), sandbox.stubs()).unwrap();
    assert_wraps(&sandbox);
    assert_eq!(crate::rows(&sandbox, &["list"]).len(), 1);
}

#[test]
fn prototype_in_another_bundle() {
    let (sandbox, amp) = Amp::installed();
    amp.write(
        "manifest.ttl",
        &format!("<{URI}> a lv2:Plugin; lv2:prototype <urn:base>; doap:name \"Amp\" ."),
    );
    let base = add_bundle(
        &sandbox,
        "base.lv2",
        "<urn:base> a lv2:PluginBase; lv2:binary <../amp.lv2/amp.so>; rdfs:seeAlso <base.ttl> .",
    );
    base.write("base.ttl", &format!("<urn:base> {PORTS}"));
    assert_wraps(&sandbox);
}

#[test]
fn prototypes_in_a_circle_come_to_an_end() {
    let (sandbox, amp) = Amp::installed();
    amp.declare(&format!("lv2:prototype <{URI}>"));
    assert_wraps(&sandbox);
}

#[test]
fn data_and_presets_spread_over_files_and_bundles() {
    let (sandbox, amp) = Amp::installed();
    amp.write("amp.ttl", &format!("<{URI}> doap:name \"Amp\" ."));
    add_bundle(
        &sandbox,
        "ports.lv2",
        &format!("<{URI}> a lv2:Plugin; rdfs:seeAlso <ports.ttl> ."),
    )
    .write("ports.ttl", &format!("<{URI}> {PORTS}"));
    add_bundle(
        &sandbox,
        "quiet.lv2",
        &format!("<urn:quiet> a pset:Preset; lv2:appliesTo <{URI}>; rdfs:label \"Quiet\" ."),
    );
    assert_wraps(&sandbox);
    sandbox.wrap(&[URI, "--alongside"]);
    for uri in [URI, &format!("{}{URI}", crate::ALONGSIDE)] {
        let info = expect(sandbox.command("lv2info").arg(uri), 0, &["Quiet"]);
        assert_eq!(info.matches("Symbol:").count(), 3, "{info}");
    }
}

#[test]
fn name_with_quotes_and_newlines_stays_text() {
    let name = "A \"\"\" ; lv2:binary <evil.so> . \\\n<urn:evil> a lv2:Plugin . # \u{1b}[2J";
    for (flags, suffix, plugins) in [(&[][..], "", 1), (&["--alongside"], " (bridged)", 2)] {
        let (sandbox, amp) = Amp::installed();
        edit(
            &amp.file("amp.ttl"),
            "\"Amp\"",
            &serde_json::to_string(name).unwrap(),
        );
        let said = run(&sandbox, &[&["wrap", URI], flags].concat(), 0, &[]);
        assert!(
            said.lines().count() == 1 && !said.contains('\u{1b}'),
            "{said}"
        );
        assert_eq!(wrapped(&sandbox)[0]["name"], format!("{name}{suffix}"));
        expect(
            sandbox.command("lv2ls").arg("-n"),
            0,
            &[&format!("{name}{suffix}\n")],
        );
        let uris = end_to_end::Run::succeed(&mut sandbox.command("lv2ls"));
        assert_eq!(uris.lines().count(), plugins, "{uris}");
    }
}

#[test]
fn uri_never_decides_a_path_outside_the_stub_folder() {
    for uri in [
        "urn:a/../../../../escaped",
        "urn:x:%2E%2E%2F%2E%2E%2Fescaped",
        &format!("urn:{}", "é".repeat(400)),
    ] {
        let (sandbox, amp) = Amp::installed();
        amp.compile(&sandbox, &format!(
            "const char *d[8] = {{\"{uri}\", \"\", \"\", 0, \"\", 0, \"\"}}; void *lv2_descriptor(int i) {{ return i ? 0 : d; }}"
        ), &[]);
        let turtle = format!(
            "{PREFIXES}<{uri}> a lv2:Plugin; lv2:binary <amp.so>; doap:name \"../../escaped\"; {PORTS}"
        );
        fs::write(amp.file("manifest.ttl"), turtle).unwrap();
        let before = snapshot(sandbox.root());
        sandbox.wrap(&["--all"]);
        sandbox.wrap(&["--all", "--alongside"]);
        let mut after = snapshot(sandbox.root());
        after.retain(|path, _| !text(path).starts_with("home/.lv2/lv2bridge-amp"));
        assert!(after == before, "{:?}", after.keys());
        assert_eq!(wrapped(&sandbox).len(), 2);
    }
}
