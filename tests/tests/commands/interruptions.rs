//! `wrap` and `unwrap` that are killed, that race, or that meet a running host.

use std::os::unix::process::ExitStatusExt;

use end_to_end::process::{self, Signal};
use end_to_end::{Run, Sandbox, in_child, lv2bridge, wait_until};
use probe_host::{Host, Instance, Target};

use crate::amp::{Amp, URI};
use crate::upgrades::age;
use crate::{DELAY, OVERDRIVE, run, snapshot, stub_bundle, wrapped};

/// Runs `lv2bridge`, and kills it at a thread's `nth` system call of this kind, if there is one.
fn is_killed_at(sandbox: &Sandbox, call: &str, nth: u32, arguments: &[&str]) -> bool {
    let mut strace = sandbox.command("strace");
    strace.args([
        "-f",
        "--detach-on=execve",
        "-o",
        "/dev/null",
        "-e",
        &format!("trace={call}"),
    ]);
    strace.args(["-e", &format!("inject={call}:signal=KILL:when={nth}")]);
    let finished = strace.arg(lv2bridge()).args(arguments).finish();
    assert!(
        finished.status.success() || finished.status.signal() == Some(9),
        "{finished}"
    );
    !finished.status.success()
}

#[test]
fn killed_wrap_or_unwrap_leaves_the_old_bundle_or_the_new() {
    let (sandbox, _amp) = Amp::installed();
    let visible = || {
        let mut files = snapshot(&sandbox.stubs());
        files.retain(|path, _| !path.starts_with(".lv2bridge-work"));
        files
    };
    let direct = &["wrap", URI, "--mode", "direct"][..];
    let pipelined = &["wrap", URI, "--mode", "pipelined"][..];
    let none = &["unwrap", "--all"][..];
    for (from, to) in [(none, direct), (direct, pipelined), (direct, none)] {
        let [new, old] = [to, from].map(|arguments| {
            run(&sandbox, arguments, 0, &[]);
            snapshot(&sandbox.stubs())
        });
        let (mut kept_old, mut got_new) = (false, false);
        for call in [
            "mkdir",
            "write",
            "linkat",
            "rename",
            "renameat2",
            "unlinkat",
        ] {
            for nth in 1.. {
                let was_killed = is_killed_at(&sandbox, call, nth, to);
                let left = visible();
                assert!(
                    left == old || left == new,
                    "{to:?} at {call} {nth}: {:?}",
                    left.keys()
                );
                kept_old |= was_killed && left == old;
                got_new |= was_killed && left == new;
                run(&sandbox, from, 0, &[]);
                assert!(
                    snapshot(&sandbox.stubs()) == old,
                    "the next run did not tidy up"
                );
                if !was_killed {
                    break;
                }
            }
        }
        assert!(
            kept_old && got_new,
            "{to:?} was not killed on both sides of the change"
        );
    }
}

#[test]
fn simultaneous_wraps_of_siblings_both_count() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let racers = [DELAY, OVERDRIVE].map(|uri| sandbox.lv2bridge(&["wrap", uri]).start());
    for racer in racers {
        racer.finish().success();
    }
    assert_eq!(wrapped(&sandbox).len(), 2);
}

fn sounds(amp: &mut Instance) -> bool {
    amp.process(&[[1.0; 512]], 512, &[512])[0][511] == 1.0
}

#[test]
fn running_host_plays_and_recovers_through_sync_wrap_and_unwrap() {
    in_child(|sandbox| {
        Amp::at(sandbox.originals().join("amp.lv2"));
        sandbox.wrap(&[URI]);
        let stub = stub_bundle(sandbox);
        age(sandbox, &stub);
        let mut amp = Host::full()
            .instantiate(&Target::stub(&stub, URI).unwrap())
            .unwrap();
        amp.set_control("gain", 0.0);
        amp.activate();
        for change in [
            &["sync"][..],
            &["wrap", URI, "--mode", "pipelined"],
            &["unwrap", URI],
        ] {
            run(sandbox, change, 0, &[]);
            assert!(sounds(&mut amp), "{change:?}");
            let server = sandbox.servers()[0];
            process::signal(server, Signal::SIGKILL);
            wait_until("the server to end", || !process::is_alive(server));
            wait_until("the plugin to come back", || sounds(&mut amp));
        }
    });
}
