//! What stubs cost, and what tools for plugin authors make of them.

use std::collections::HashSet;
use std::fs;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::Path;

use end_to_end::{Run, Sandbox};
use probe_host::{EntryPoint, Host, Target};
use shm_protocol::formats::description::{STUB_FILE, server_file};

use crate::amp::{self, Amp, URI};
use crate::playback::Played;
use crate::{DELAY, expect, run, snapshot, stub_bundle, with_mounts};

fn validation_errors(sandbox: &Sandbox, bundle: &Path) -> u32 {
    let mut command = sandbox.command("sh");
    let said = command
        .args(["-c", "lv2_validate \"$0\"/*.ttl"])
        .arg(bundle);
    let said = said.finish();
    let count = said
        .stdout
        .split_once("Found ")
        .map(|(_, rest)| rest.split(' '));
    let count = count.and_then(|mut words| words.next()?.parse().ok());
    count.unwrap_or_else(|| panic!("{said}. Run scripts/test."))
}

#[test]
fn stubs_turtle_is_as_valid_as_its_originals() {
    for (name, plugin) in [
        ("mda.lv2", DELAY),
        ("mda.lv2", "mda.lv2"),
        ("fil4.lv2", "fil4.lv2"),
    ] {
        let sandbox = Sandbox::with_bundles(&[name]);
        sandbox.wrap(&[plugin, "--mode", "pipelined"]);
        let bundles = [sandbox.originals().join(name), stub_bundle(&sandbox)];
        let [before, after] = bundles.map(|bundle| validation_errors(&sandbox, &bundle));
        assert!(after <= before, "{plugin}: {before} errors became {after}");
    }
}

#[test]
fn bundles_share_their_programs_and_each_works_when_copied() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    Amp::at(sandbox.originals().join("amp.lv2"));
    sandbox.wrap(&[URI]);
    sandbox.wrap(&[DELAY]);
    let stubs = ["amp", "mda"].map(|name| sandbox.stubs().join(format!("lv2bridge-{name}.lv2")));
    for name in [STUB_FILE, &server_file(64)] {
        let inode = |stub: &std::path::PathBuf| stub.join(name).metadata().unwrap().ino();
        assert_eq!(HashSet::<_>::from_iter(stubs.iter().map(inode)).len(), 1);
    }
    // The one library serves both bundles at once, even where the host names neither.
    let mut host = Host::full();
    host.entry_point = EntryPoint::Descriptor;
    let _both = [(&stubs[0], URI), (&stubs[1], DELAY)]
        .map(|(stub, uri)| host.instantiate(&Target::stub(stub, uri).unwrap()).unwrap());

    fs::create_dir(sandbox.path("elsewhere")).unwrap();
    let mut copy = sandbox.command("cp");
    copy.arg("-r").arg(&stubs[0]).arg("elsewhere").succeed();
    run(&sandbox, &["unwrap", "--all"], 0, &[]);
    let mut host = sandbox.command("lv2apply");
    host.env("LV2_PATH", sandbox.path("elsewhere"));
    Played::by(&sandbox, &mut host, URI).assert_bridges(&amp::native());
}

/// Instantiates as lv2lint does: in a child that shares its memory, whose end it awaits.
const CLONING_HOST: &str = r#"
#define _GNU_SOURCE
#include <dlfcn.h>
#include <lv2/core/lv2.h>
#include <sched.h>
#include <stdio.h>
#include <sys/wait.h>
static const LV2_Descriptor *descriptor;
static void *instance;
static char stack[1 << 21];
static int make(void *library) {
  static const LV2_Feature *const features[1];
  descriptor = ((LV2_Descriptor_Function)dlsym(dlopen(library, RTLD_NOW), "lv2_descriptor"))(0);
  instance = descriptor->instantiate(descriptor, 48000, "", features);
  return 0;
}
int main(int count, char **arguments) {
  waitpid(clone(make, stack + sizeof stack, CLONE_VM | SIGCHLD, arguments[1]), 0, 0);
  float ports[3] = {0, 0.5, 0};
  for (int i = 0; i < 3; ++i) descriptor->connect_port(instance, i, ports + i);
  descriptor->run(instance, 1);
  printf("output %g", ports[2]);
}
"#;

#[test]
fn host_that_calls_from_short_lived_processes_gets_the_original_and_is_told() {
    let (sandbox, _amp) = Amp::installed();
    sandbox.wrap(&[URI]);
    fs::write(sandbox.path("host.c"), CLONING_HOST).unwrap();
    sandbox
        .command("cc")
        .args(["host.c", "-o", "host"])
        .succeed();
    let mut host = sandbox.command(sandbox.path("host"));
    host.arg(stub_bundle(&sandbox).join(STUB_FILE));
    expect(&mut host, 0, &["output 0.5", "Amp runs unprotected"]);
}

#[test]
fn every_file_is_on_the_disk_before_its_bundle_gets_its_name() {
    let (sandbox, _amp) = Amp::installed();
    for mode in ["direct", "pipelined"] {
        let mut strace = sandbox.command("strace");
        strace.args("-fy --detach-on=execve -e trace=fsync,/rename -o calls".split(' '));
        strace.arg(end_to_end::lv2bridge());
        strace.args(["wrap", URI, "--mode", mode]).succeed();
        let calls = fs::read_to_string(sandbox.path("calls")).unwrap();
        let (before, after) = calls.split_once("rename").unwrap();
        // The second time, the programs are links to files that are there already.
        let is_new =
            |name: &&str| mode == "direct" || name.ends_with("ttl") || name.ends_with("json");
        let files = snapshot(&stub_bundle(&sandbox));
        for name in files.keys().map(|name| crate::text(name)).filter(is_new) {
            assert!(before.contains(&format!("{name}>")), "{name}: {calls}");
        }
        assert!(
            before.contains("lv2bridge-amp.lv2>") && after.contains("/.lv2>"),
            "{calls}"
        );
    }
}

#[test]
fn full_disk_keeps_the_old_stub_and_lets_it_be_unwrapped() {
    let (sandbox, _amp) = Amp::installed();
    let setup = format!(
        "mount -t tmpfs -o size=24m,nr_inodes=64 none home/.lv2 && \"$0\" wrap {URI} && cp -a home/.lv2 before \
         && ! cat /dev/zero >home/.lv2/filler && ! \"$0\" wrap {URI} --mode pipelined \
         && diff -r -x filler before home/.lv2 && ! for n in $(seq 64); do touch home/.lv2/$n; done 2>/dev/null \
         && \"$0\" unwrap {URI} && ! ls home/.lv2 | grep lv2bridge"
    );
    let words = ["No space left", "Free some space", "Unwrapped"];
    expect(&mut with_mounts(&sandbox, &setup, &["sync"]), 0, &words);
}

#[test]
fn hosts_log_and_doctor_both_name_a_damaged_server() {
    type Damage = fn(&Path) -> std::io::Result<()>;
    let cases: [(Damage, _, _); 3] = [
        (|file| fs::write(file, ""), "is damaged", "is damaged"),
        (
            |file| fs::write(file, &fs::read(file)?[..9000]),
            "may be damaged",
            "is damaged",
        ),
        (
            |file| fs::set_permissions(file, PermissionsExt::from_mode(0o644)),
            "may not be run",
            "not executable",
        ),
    ];
    for (damage, in_log, in_doctor) in cases {
        let (sandbox, _amp) = Amp::installed();
        sandbox.wrap(&[URI]);
        let stub = stub_bundle(&sandbox);
        damage(&stub.join(server_file(64))).unwrap();
        let refusal = Host::full().instantiate(&Target::stub(&stub, URI).unwrap());
        let refusal = refusal.unwrap_err().to_string();
        assert!(refusal.contains(in_log), "{refusal}");
        run(&sandbox, &["doctor"], 1, &[in_doctor, "lv2bridge sync"]);
        run(&sandbox, &["sync"], 0, &["1 changed"]);
        amp::assert_bridged(&sandbox);
    }
}
