//! What hosts find, where plugins and editors are declared in unusual ways.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::ffi::OsStrExt;

use end_to_end::{Run, Sandbox};

use super::add_bundle;
use crate::amp::{self, Amp, PORTS, PREFIXES, URI};
use crate::playback::Played;
use crate::{DELAY, OVERDRIVE, edit, expect, rows, run, stub_bundle};

const UI: &str = "@prefix ui: <http://lv2plug.in/ns/extensions/ui#> .";

#[test]
fn every_plugin_of_a_partly_wrapped_bundle_has_a_higher_version() {
    // lilv 0.26.4 ignores a bundle for one equal version, and looks in the manifest first.
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let native = Played::of(&sandbox, OVERDRIVE);
    sandbox.wrap(&[DELAY]);
    let manifest = fs::read_to_string(stub_bundle(&sandbox).join("manifest.ttl")).unwrap();
    assert_eq!(manifest.matches("lv2:minorVersion 999999998").count(), 35);
    let path = std::env::join_paths([sandbox.originals(), sandbox.stubs()]).unwrap();
    let play = |uri| {
        Played::by(
            &sandbox,
            sandbox.command("lv2apply").env("LV2_PATH", &path),
            uri,
        )
    };
    assert!(play(DELAY).was_bridged());
    play(OVERDRIVE).assert_unwrapped(&native);
}

#[test]
fn editor_from_another_bundle_is_not_offered_but_its_presets_are() {
    for predicate in ["ui:binary", "lv2:binary"] {
        let (sandbox, _amp) = Amp::installed();
        let manifest = format!(
            "{UI} <{URI}> ui:ui <urn:editor> . <urn:editor> a ui:X11UI; {predicate} <../amp.lv2/amp.so> .
             <urn:quiet> a pset:Preset; lv2:appliesTo <{URI}>; rdfs:label 'Quiet' ."
        );
        add_bundle(&sandbox, "editor.lv2", &manifest);
        sandbox.wrap(&[URI]);
        let words = ["urn:lv2bridge:editor:", "Quiet"];
        let said = expect(sandbox.command("lv2info").arg(URI), 0, &words);
        assert!(!said.contains("amp.so"), "{said}");
    }
}

#[test]
fn editor_that_is_attached_later_is_named_by_doctor_until_sync() {
    let (sandbox, _amp) = Amp::installed();
    sandbox.wrap(&[URI]);
    let editor = "<urn:editor> a ui:X11UI; ui:binary <../amp.lv2/amp.so> .";
    add_bundle(
        &sandbox,
        "editor.lv2",
        &format!("{UI} <{URI}> ui:ui <urn:editor> . {editor}"),
    );
    run(
        &sandbox,
        &["doctor"],
        1,
        &["an editor of Amp, unprotected", "sync"],
    );
    run(&sandbox, &["sync"], 0, &[]);
    run(&sandbox, &["doctor"], 0, &[]);
}

#[test]
fn merged_description_offers_no_editor_and_is_named_by_doctor() {
    let (sandbox, amp) = Amp::installed();
    let editor = "<urn:editor> a ui:X11UI; ui:binary <amp.so>;
        lv2:requiredFeature <http://lv2plug.in/ns/ext/instance-access> .";
    let turtle = format!("{UI} {editor} <{URI}> ui:ui <urn:editor>; doap:name 'Amp'; {PORTS}");
    amp.write("amp.ttl", &turtle);
    sandbox.wrap(&[URI]);
    // This is the statement that lilv now and then fails to drop.
    let left_over = format!("<{URI}> rdfs:seeAlso <../amp.lv2/amp.ttl> .");
    add_bundle(&sandbox, "left-over.lv2", &left_over);
    let path = std::env::join_paths([sandbox.originals(), sandbox.stubs()]).unwrap();
    let command = |mut command: std::process::Command| {
        command.env("LV2_PATH", &path);
        command
    };
    let said = expect(
        command(sandbox.command("lv2info")).arg(URI),
        0,
        &["amp.lv2/amp.ttl"],
    );
    assert!(!said.contains("amp.so"), "{said}");
    Played::by(&sandbox, &mut command(sandbox.command("lv2apply")), URI)
        .assert_bridges(&amp::native());
    let words = ["lilv merges", "first on LV2_PATH"];
    expect(&mut command(sandbox.lv2bridge(&["doctor"])), 0, &words);
}

/// Declares and holds two plugins, which exist only while it is open, as NASPRO's do.
const GENERATOR: &str = r#"
#include <dlfcn.h>
#include <lv2/core/lv2.h>
#include <stdio.h>
#include <stdlib.h>
static LV2_Descriptor all[2];
static int count;
int lv2_dyn_manifest_open(void **handle, const void *features) {
  if (getenv("CRASH")) abort();
  void *amp = dlopen("/usr/lib/lv2/eg-amp.lv2/amp.so", RTLD_NOW);
  all[0] = all[1] = *((LV2_Descriptor_Function)dlsym(amp, "lv2_descriptor"))(0);
  all[1].URI = "urn:sibling";
  count = 2;
  printf("noise");
  return 0;
}
int lv2_dyn_manifest_get_subjects(void *handle, FILE *file) {
  for (int i = 0; i < count; ++i) fprintf(file, "%s <%s> a lv2:Plugin .\n", PREFIXES, all[i].URI);
  return 0;
}
int lv2_dyn_manifest_get_data(void *handle, FILE *file, const char *uri) {
  fprintf(file, "%s <%s> lv2:binary <amp.so>; doap:name \"Made\"; %s", PREFIXES, uri, PORTS);
  return 0;
}
void lv2_dyn_manifest_close(void *handle) { count = 0; }
const LV2_Descriptor *lv2_descriptor(uint32_t index) { return index < count ? all + index : 0; }
"#;

fn with_generator() -> Sandbox {
    let (sandbox, amp) = Amp::installed();
    let source = format!("#define PREFIXES {PREFIXES:?}\n#define PORTS {PORTS:?}\n{GENERATOR}");
    amp.compile(&sandbox, &source, &[]);
    let class = "<http://lv2plug.in/ns/ext/dynmanifest#DynManifest>";
    amp.write(
        "manifest.ttl",
        &format!("<urn:generator> a {class}; lv2:binary <amp.so> ."),
    );
    sandbox
}

#[test]
fn plugins_of_a_dynamic_manifest_are_listed_and_wrapped() {
    let (sandbox, native) = (with_generator(), amp::native());
    assert_eq!(rows(&sandbox, &["list", "Made"]).len(), 2);
    sandbox.wrap(&[URI]);
    run(
        &sandbox,
        &["doctor"],
        0,
        &["No dynamic manifest crashes", "No stub is stale"],
    );
    // Without the original on its path, the host runs no generator itself.
    let mut host = sandbox.command("lv2apply");
    Played::by(&sandbox, host.env("LV2_PATH", sandbox.stubs()), URI).assert_bridges(&native);
    for folders in [
        [sandbox.originals(), sandbox.stubs()],
        [sandbox.stubs(), sandbox.originals()],
    ] {
        let mut host = sandbox.command("lv2apply");
        host.env("LV2_PATH", std::env::join_paths(folders).unwrap());
        Played::by(&sandbox, &mut host, "urn:sibling").assert_unwrapped(&native);
    }
}

#[test]
fn dynamic_manifest_may_need_the_hosts_library_path() {
    let (sandbox, native) = (with_generator(), amp::native());
    let amp = Amp {
        bundle: sandbox.originals().join("amp.lv2"),
    };
    fs::rename(amp.file("amp.so"), sandbox.path("libreal.so")).unwrap();
    amp.compile(&sandbox, "", &["-Wl,--no-as-needed", "-L.", "-lreal"]);
    let mut wrap = sandbox.lv2bridge(&["wrap", URI]);
    wrap.env("LD_LIBRARY_PATH", sandbox.root()).succeed();
    let play = |uri| {
        let mut host = sandbox.command("lv2apply");
        host.env("LV2_PATH", sandbox.stubs());
        Played::by(&sandbox, host.env("LD_LIBRARY_PATH", sandbox.root()), uri)
    };
    play(URI).assert_bridges(&native);
    play("urn:sibling").assert_unwrapped(&native);
}

#[test]
fn dynamic_manifest_that_crashes_is_named_and_costs_no_stub() {
    let sandbox = with_generator();
    sandbox.wrap(&[URI]);
    let crashing = |arguments: &[&str], code, words: &[&str]| {
        expect(
            sandbox.lv2bridge(arguments).env("CRASH", "yes"),
            code,
            words,
        )
    };
    crashing(
        &["list"],
        0,
        &["the dynamic manifest of", "amp.lv2", "SIGABRT"],
    );
    crashing(
        &["doctor"],
        1,
        &["A scan of", "amp.lv2 ended with", "SIGABRT"],
    );
    crashing(&["sync"], 1, &["SIGABRT"]);
    assert_eq!(crate::wrapped(&sandbox).len(), 1);
}

#[test]
fn paths_need_not_be_utf_8() {
    let (sandbox, native) = (Sandbox::new(), amp::native());
    let odd = |name: &[u8]| sandbox.path(OsStr::from_bytes(name));
    let (stubs, originals) = (odd(b"st\xfcbs #1 100%"), odd(b"\xe9t\xe9 %41"));
    let amp = Amp::at(originals.join(OsStr::from_bytes(b"\xff.lv2")));
    let command = |program: &OsStr| {
        let mut command = sandbox.command(program);
        command.env(
            "LV2_PATH",
            std::env::join_paths([&stubs, &originals]).unwrap(),
        );
        command.env("XDG_DATA_HOME", odd(b"d\xe4ten"));
        command
    };
    let lv2bridge = |arguments: &[&OsStr]| {
        let mut command = command(end_to_end::lv2bridge().as_ref());
        command.args(arguments).arg("--into").arg(&stubs).succeed()
    };
    lv2bridge(&["wrap".as_ref(), amp.bundle.as_ref()]);
    for change in ["\"Amp\"", "\"Newer Amp\""] {
        edit(&amp.file("amp.ttl"), "\"Amp\"", change);
        Played::by(&sandbox, &mut command("lv2apply".as_ref()), URI).assert_bridges(&native);
    }
    assert!(lv2bridge(&["sync".as_ref()]).contains("1 changed"));
    assert!(lv2bridge(&["doctor".as_ref()]).contains("wins over its original (1 plugin)"));
    assert!(lv2bridge(&["list", "--json"].map(OsStr::new)).contains("\"wrapped\": true"));
    let mut verify = command(end_to_end::lv2bridge().as_ref());
    expect(
        verify.args(["verify", "--json"]).arg(&amp.bundle),
        0,
        &["\"identical\": 1"],
    );
    lv2bridge(&["unwrap".as_ref(), amp.bundle.as_ref()]);
    assert_eq!(fs::read_dir(&stubs).unwrap().count(), 0);
}
