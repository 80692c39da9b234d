//! What a stub's Turtle says about editors.

use std::fs;

use end_to_end::{FIXTURE, Fixture, Run, Sandbox, process};
use shm_protocol::formats::description::Index;

use crate::studio::Studio;
use crate::wrap;

/// The part of `lv2info`'s output that lists editors, on one line.
fn editors(sandbox: &Sandbox, uri: &str) -> String {
    let info = sandbox.command("lv2info").arg(uri).succeed();
    let lines = info
        .lines()
        .skip_while(|line| line.trim() != "UIs:")
        .skip(1);
    let lines = lines.take_while(|line| line.starts_with("\t\t"));
    lines
        .flat_map(str::split_whitespace)
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn hosts_see_only_the_stubs_editor_and_siblings_keep_their_own() {
    let sandbox = Sandbox::new();
    let (_, uri) = wrap(&sandbox, "x11", 64, "");
    let stub = fs::read_dir(sandbox.stubs())
        .unwrap()
        .flatten()
        .map(|entry| entry.path());
    let stub = stub
        .into_iter()
        .find(|path| Index::read(path).is_ok())
        .unwrap();
    assert_eq!(
        editors(&sandbox, &uri),
        format!(
            "urn:lv2bridge:editor:{uri} Class: http://lv2plug.in/ns/extensions/ui#X11UI \
             Binary: file://{0}/lv2bridge-stub.so Bundle: file://{0}/",
            stub.display()
        )
    );
    let siblings = editors(&sandbox, &format!("{FIXTURE}gtk3"));
    assert!(siblings.starts_with(FIXTURE) && siblings.contains("ui#Gtk3UI"));

    let file = Index::read(&stub).unwrap().plugins[0]
        .file
        .replace(".json", ".ttl");
    let turtle = fs::read_to_string(stub.join(file)).unwrap();
    for stated in [
        "ui:portNotification",
        "ui:notifyType atom:Int",
        "ui:scaleFactor",
        "ui:touch",
    ] {
        assert!(turtle.contains(stated), "{stated} in {turtle}");
    }
    assert!(
        !turtle.contains("another") && !turtle.contains("makeResident"),
        "{turtle}"
    );
}

#[test]
fn editor_that_cannot_be_carried_is_named_and_its_plugin_is_wrapped_without_it() {
    let sandbox = Sandbox::new();
    Fixture::install(&sandbox, "editor", 64);
    for (name, cause) in [
        ("exotic", "requires <urn:lv2bridge:fixture:hologram>"),
        ("qt5", "editor_qt.so"),
    ] {
        let uri = format!("{FIXTURE}{name}");
        let said = sandbox.lv2bridge(&["wrap", &uri]).finish().success().stderr;
        assert!(
            said.contains("is wrapped without its editor") && said.contains(cause),
            "{said}"
        );
        assert_eq!(editors(&sandbox, &uri), "");
    }
}

#[test]
fn siblings_editor_runs_in_the_host_with_its_own_instance() {
    let sandbox = Sandbox::new();
    let (fixture, _) = wrap(&sandbox, "x11", 64, "");
    let studio = Studio::open(&sandbox, &format!("jalv.gtk3 --no-menu {FIXTURE}twin"));
    fixture.order("idle", "write 0.5");
    fixture.await_line("done write 0.5");
    assert!(sandbox.servers().is_empty());
    assert!(process::mappings(studio.jalv.pid()).contains("editor.lv2/editor.so"));
    studio.close();
}

#[test]
fn editor_and_host_agree_on_ports_after_an_upgrade_has_moved_them() {
    let sandbox = Sandbox::new();
    let fixture = Fixture::install(&sandbox, "editor", 64);
    let (manifest, uri) = (fixture.bundle.join("manifest.ttl"), format!("{FIXTURE}x11"));
    let upgrade = fs::read_to_string(&manifest).unwrap();
    let earlier = (upgrade.replace("index 0 ; lv2:symbol \"gain", "index 1 ; lv2:symbol \"gain"))
        .replace(
            "index 1 ; lv2:symbol \"secret",
            "index 0 ; lv2:symbol \"secret",
        );
    assert_ne!(earlier, upgrade);
    fs::write(&manifest, earlier).unwrap();
    sandbox.wrap(&[&uri]);
    fs::write(&manifest, upgrade).unwrap();
    let studio = Studio::open(&sandbox, &format!("jalv.gtk3 {uri}"));
    fixture.order("idle", "write 0.5");
    fixture.await_line("done write 0.5");
    assert_eq!(studio.value("gain"), 0.5);
    studio.close();
}
