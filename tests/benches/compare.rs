//! Compares the blocks of this checkout with those of another build of `lv2bridge`, such as the last release.
//! Run it with `cargo bench -p end-to-end --bench compare -- /path/to/other/lv2bridge`.
//!
//! The speed of a shared machine drifts within a second, so the two builds take turns in every cycle. Each
//! then also finds its caches cold, as it would among a host's other plugins.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use end_to_end::{Run, Sandbox, lv2bridge, median};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use probe_host::{Host, Instance, Pacer, Target};
use shm_protocol::sys::scheduling::{Priority, set_priority};

const PLUGIN: &str = "http://lv2plug.in/plugins/eg-amp";
const FRAMES: usize = 64;
/// Each case's name, its flags for `wrap`, and its number of instances.
const CASES: [(&str, &[&str], usize); 6] = [
    ("direct, alone", &[], 1),
    ("direct, 16 servers", &[], 16),
    ("direct, 16 in a group", &["--group"], 16),
    ("pipelined, alone", &["--mode=pipelined"], 1),
    (
        "pipelined, 16 in a group",
        &["--mode=pipelined", "--group"],
        16,
    ),
    (
        "pipelined, 384 in a group",
        &["--mode=pipelined", "--group"],
        384,
    ),
];
/// Where files and instances lie in memory matters too, so each round has new ones.
const ROUNDS: usize = 10;
/// The time in which a stub comes to take the host for live, and that of a whole round.
const WARM_UP: Duration = Duration::from_millis(400);
const ROUND: Duration = Duration::from_millis(1400);

fn start(host: &Host, stub: &Target) -> Instance {
    let mut plugin = host.instantiate(stub).unwrap();
    plugin.activate();
    plugin
}

/// Wraps the plugin with a build, in a folder and any group of its own.
fn wrap(sandbox: &Sandbox, program: &Path, flags: &[&str], name: &str) -> Target {
    let (mut command, folder) = (sandbox.command(program), sandbox.path(name));
    command.args(["wrap", PLUGIN, "--into"]).arg(&folder);
    command.args(flags);
    command.args(flags.ends_with(&["--group"]).then_some(name));
    command.succeed();
    Target::stub_in(&folder, PLUGIN).unwrap()
}

/// The microseconds of each build's turn in every cycle after the warm-up.
fn round(programs: [&Path; 2], flags: &[&str], count: usize) -> Vec<[f64; 2]> {
    let sandbox = Sandbox::with_bundles(&["eg-amp.lv2"]);
    let mut host = Host::full().nominal_block_length(FRAMES.try_into().unwrap());
    // A cycle holds two turns, which each have the time of a block at 48 kHz.
    host.sample_rate = 24_000.0;
    let mut chains: [Vec<_>; 2] = [0, 1].map(|place| {
        let stub = wrap(&sandbox, programs[place], flags, &format!("build{place}"));
        (0..count).map(|_| start(&host, &stub)).collect()
    });
    set_priority(80, libc::SCHED_OTHER);
    assert!(
        Priority::current().is_real_time(),
        "it needs real-time rights"
    );
    let (mut pacer, began, mut cycles) = (Pacer::new(host.sample_rate), Instant::now(), Vec::new());
    while began.elapsed() < ROUND {
        let times = chains.each_mut().map(|chain| {
            pacer.wait(FRAMES / 2);
            let start = Instant::now();
            chain.iter_mut().for_each(|plugin| plugin.run_only(FRAMES));
            start.elapsed().as_secs_f64() * 1e6
        });
        cycles.extend((began.elapsed() > WARM_UP).then_some(times));
    }
    set_priority(0, libc::SCHED_OTHER);
    cycles
}

fn main() {
    // Cargo passes `--bench` too.
    let other = std::env::args_os().skip(1).find(|it| it != "--bench");
    let other = PathBuf::from(other.expect("name the other build of lv2bridge"));
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    println!("case                       µs a cycle  over the other build (range of the rounds)");
    for (case, flags, count) in CASES {
        let rounds = (0..ROUNDS).map(|number| {
            let (own, mut programs) = (number % 2, [other.as_path(); 2]);
            programs[own] = lv2bridge();
            let cycles = round(programs, flags, count);
            let times = cycles.iter().map(|times| times[own]);
            let ratios = cycles.iter().map(|times| times[own] / times[1 - own]);
            (median(times.collect()), median(ratios.collect()))
        });
        let (times, mut ratios): (Vec<_>, Vec<_>) = rounds.unzip();
        ratios.sort_by(f64::total_cmp);
        let (least, most) = (ratios[0], ratios[ROUNDS - 1]);
        let (time, ratio) = (median(times), median(ratios));
        println!("{case:25}  {time:10.1}  {ratio:.2} ({least:.2} to {most:.2})");
    }
}
