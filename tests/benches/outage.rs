//! Measures how long each kind of fault holds a live host's audio thread, and how soon the plugin
//! sounds again. `docs/failures.md` has the figures. Run it with `cargo bench -p end-to-end`.

use std::time::{Duration, Instant};

use end_to_end::{FIXTURE, Fixture, Sandbox};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use probe_host::{Host, Instance, Pacer, Target, Worker, status};

const BLOCK: usize = 128;
const TRIALS: usize = 20;
/// Shorter than the default, which only shortens the wait for the next trial.
const HANG_TIMEOUT: &str = "100ms";
const FAULTS: [&str; 9] = [
    "segfault",
    "abort",
    "exception",
    "exit",
    "sigkill",
    "overflow",
    "loop",
    "deadlock",
    "sigstop",
];

struct Trial {
    /// The longest `run`, and the longest of all the others.
    held: [Duration; 2],
    /// From the start of the failing block to the end of the first that the next server plays.
    down: Duration,
}

fn block(plugin: &mut Instance, pacer: &mut Pacer) -> (Instant, Duration) {
    pacer.wait(BLOCK);
    let start = Instant::now();
    plugin.run(BLOCK);
    (start, start.elapsed())
}

fn trial(fixture: &Fixture, stub: &Target, fault: &str) -> Trial {
    let host = Host::full().worker(Worker::Threaded);
    let host = host.nominal_block_length(BLOCK.try_into().unwrap());
    let mut plugin = host.instantiate(stub).unwrap();
    plugin.activate();
    let mut pacer = Pacer::new(host.sample_rate);
    while !status::own().unwrap()[0].live {
        for _ in 0..20 {
            block(&mut plugin, &mut pacer);
        }
    }
    let first_server = plugin.control("pid");
    fixture.order("run", &format!("{fault} once"));
    let (start, first) = block(&mut plugin, &mut pacer);
    let mut held = vec![first];
    while plugin.control("pid") == first_server {
        held.push(block(&mut plugin, &mut pacer).1);
    }
    let down = start.elapsed();
    held.sort_by(|a, b| b.cmp(a));
    let held = [held[0], held.get(1).copied().unwrap_or_default()];
    Trial { held, down }
}

/// The median and the maximum, in milliseconds.
fn summary(times: impl Iterator<Item = Duration>) -> String {
    let mut times: Vec<_> = times.map(|time| 1e3 * time.as_secs_f64()).collect();
    times.sort_by(f64::total_cmp);
    format!("{:7.2} {:7.2}", times[TRIALS / 2], times[TRIALS - 1])
}

fn main() {
    let sandbox = Sandbox::new();
    let (fixture, uri) = (
        Fixture::install(&sandbox, "faulty", 64),
        format!("{FIXTURE}faulty"),
    );
    sandbox.wrap(&[&uri, "--hang-timeout", HANG_TIMEOUT]);
    let stub = Target::stub_in(&sandbox.stubs(), &uri).unwrap();
    // SAFETY: no other thread is running.
    unsafe { std::env::set_var("XDG_STATE_HOME", sandbox.path("state")) };
    std::env::set_current_dir(sandbox.root()).unwrap();
    let (_, most) = getrlimit(Resource::RLIMIT_CORE).unwrap();
    assert!(most > 0, "core dumps cannot be switched on here");

    println!("{TRIALS} trials each, {BLOCK} frames at 48 kHz. Median and maximum in ms.");
    let priority = libc::sched_param { sched_priority: 80 };
    // SAFETY: the parameter is only read.
    let status = unsafe { libc::sched_setscheduler(0, libc::SCHED_FIFO, &priority) };
    assert_eq!(status, 0, "this needs the right to real-time priority");
    for (core_limit, title) in [(0, "Core dumps off"), (most, "Core dumps on")] {
        setrlimit(Resource::RLIMIT_CORE, core_limit, most).unwrap();
        println!(
            "\n{title}\n{:10} {:>15} {:>15} {:>15}",
            "", "longest run", "next longest", "sounds again"
        );
        for fault in FAULTS {
            let trials = [(); TRIALS].map(|()| trial(&fixture, &stub, fault));
            println!(
                "{fault:10} {} {} {}",
                summary(trials.iter().map(|trial| trial.held[0])),
                summary(trials.iter().map(|trial| trial.held[1])),
                summary(trials.iter().map(|trial| trial.down)),
            );
        }
    }
}
