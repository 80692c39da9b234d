//! What a stub's Turtle says about editors.

use std::fs;

use end_to_end::{FIXTURE, Fixture, Run, Sandbox};
use shm_protocol::formats::description::Index;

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
