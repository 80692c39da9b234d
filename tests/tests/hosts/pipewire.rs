//! Plugins crash and hang on the real-time thread of a PipeWire daemon, which plays on.

use end_to_end::pipewire::{Chain, PipeWire};
use end_to_end::process::{self, Signal};
use end_to_end::{FIXTURE, Fixture, Sandbox, wait_for};
use shm_protocol::rpc::status::Instance;

use crate::AMP;

/// The offline timeout outlasts a test's patience, so a daemon that is taken for an export fails it.
const LIMITS: [&str; 4] = ["--hang-timeout", "500ms", "--offline-timeout", "600s"];
const INPUT: f32 = 0.25;

fn status(pipewire: &PipeWire) -> Instance {
    wait_for("the plugin's status", || {
        probe_host::status::of_host(pipewire.daemon.pid())
            .ok()?
            .pop()
    })
}

/// Waits until the plugin has been restarted this often, and is heard again.
fn await_recovery(pipewire: &mut PipeWire, restarts: u32, level: f32) {
    end_to_end::wait_until("a restart", || {
        assert!(
            pipewire.daemon.is_running(),
            "PipeWire ended: {:?}",
            pipewire.daemon.status()
        );
        status(pipewire).restarts >= restarts
    });
    pipewire.await_level(level);
}

fn assert_real_time(pipewire: &PipeWire) {
    let policy = |thread: u32| {
        // SAFETY: it only asks.
        unsafe { libc::sched_getscheduler(thread.cast_signed()) & !libc::SCHED_RESET_ON_FORK }
    };
    let threads = process::threads(pipewire.daemon.pid());
    assert!(
        threads
            .into_iter()
            .any(|thread| policy(thread) == libc::SCHED_FIFO),
        "this test needs real-time rights (ulimit -r)"
    );
}

fn survives(fault: &str, quantum: u32, mode: &str) {
    let (sandbox, uri) = (Sandbox::new(), format!("{FIXTURE}faulty"));
    let fixture = Fixture::install(&sandbox, "faulty", 64);
    sandbox.wrap(&[&[&uri, "--mode", mode], &LIMITS[..]].concat());
    let chain = Chain {
        uri: &uri,
        ports: ["in", "out"],
        controls: "gain = 0.5",
        quantum,
    };
    let mut pipewire = PipeWire::start(&sandbox, &chain);
    // The first fault is in the stream's first block.
    fixture.order("run", &format!("{fault} once"));
    pipewire.play(INPUT);
    assert_real_time(&pipewire);
    await_recovery(&mut pipewire, 1, INPUT / 2.0);
    end_to_end::wait_until("PipeWire to count as live", || status(&pipewire).live);
    fixture.order("run", &format!("{fault} once"));
    await_recovery(&mut pipewire, 2, INPUT / 2.0);
    assert_eq!(fixture.count(&format!("{fault} in run")), 2);
}

macro_rules! quanta {
    ($($name:ident: $quantum:literal, $mode:literal;)*) => {$(
        #[test]
        fn $name() {
            std::thread::scope(|scope| {
                for fault in ["segfault", "loop", "deadlock"] {
                    let thread = std::thread::Builder::new().name(format!("{} {fault}", stringify!($name)));
                    thread.spawn_scoped(scope, move || survives(fault, $quantum, $mode)).unwrap();
                }
            });
        }
    )*};
}

quanta! {
    real_time_daemon_plays_on_at_64_frames: 64, "direct";
    real_time_daemon_plays_on_at_1024_frames: 1024, "direct";
    real_time_daemon_plays_on_at_8192_frames: 8192, "direct";
    real_time_daemon_plays_on_with_a_pipelined_plugin: 256, "pipelined";
}

#[test]
fn real_time_daemon_plays_on_when_a_packaged_plugin_crashes_or_stands_still() {
    let sandbox = Sandbox::with_bundles(&["eg-amp.lv2"]);
    sandbox.wrap(&[&[AMP], &LIMITS[..]].concat());
    let chain = Chain {
        uri: AMP,
        ports: ["in", "out"],
        controls: "gain = 20",
        quantum: 256,
    };
    let mut pipewire = PipeWire::start(&sandbox, &chain);
    pipewire.play(INPUT);
    assert_real_time(&pipewire);
    pipewire.await_level(10.0 * INPUT);
    for (restarts, signal) in (1..).zip([Signal::SIGSEGV, Signal::SIGSTOP]) {
        process::signal(status(&pipewire).server_pid.unwrap(), signal);
        await_recovery(&mut pipewire, restarts, 10.0 * INPUT);
    }
}
