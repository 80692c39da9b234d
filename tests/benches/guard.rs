//! Measures what the output guard adds to a block: the same plugin with and without it, taking turns in one
//! process. `docs/setup.md` has the figures. Run it with `cargo bench -p end-to-end --bench guard`.

use std::time::{Duration, Instant};

use end_to_end::{Sandbox, median};
use probe_host::{Host, Instance, Pacer, Target};

/// A stereo effect that does little, so that the guard's share is as large as it gets.
const PLUGIN: &str = "http://drobilla.net/plugins/mda/Overdrive";
/// Instances of each kind. Where an instance's memory happens to lie matters as much as the guard does.
const INSTANCES: usize = 8;
/// How often a case is measured, each time with new instances, and for how long.
const ROUNDS: usize = 9;
const ROUND: Duration = Duration::from_millis(600);
/// How many blocks an instance runs in a row in an export.
const EXPORT_BLOCKS: u32 = 100;

fn start(host: &Host, stub: &Target, frames: usize) -> Instance {
    let mut plugin = host.instantiate(stub).unwrap();
    plugin.activate();
    for port in ["left_in", "right_in"] {
        plugin.audio_mut(port)[..frames].fill(0.25);
    }
    plugin
}

/// The median time of a block in microseconds, without and with the guard.
fn round(stubs: &[Target; 2], frames: usize, is_live: bool) -> [f64; 2] {
    let host = Host::full().nominal_block_length(frames.try_into().unwrap());
    let mut plugins: Vec<_> = (0..2 * INSTANCES)
        .map(|n| (n % 2, start(&host, &stubs[n % 2], frames)))
        .collect();
    let (mut pacer, mut times, began) = (
        Pacer::new(host.sample_rate),
        [Vec::new(), Vec::new()],
        Instant::now(),
    );
    let blocks = if is_live { 1 } else { EXPORT_BLOCKS };
    while began.elapsed() < ROUND {
        if is_live {
            pacer.wait(frames);
        }
        // The first block of a cycle costs the most, so each instance gets that place in turn.
        plugins.rotate_left(1);
        for (kind, plugin) in &mut plugins {
            let start = Instant::now();
            (0..blocks).for_each(|_| plugin.run_only(frames));
            times[*kind].push(start.elapsed().as_secs_f64() * 1e6 / f64::from(blocks));
        }
    }
    times.map(median)
}

fn main() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    println!("case                frames  µs a block  the guard adds");
    let cases = [
        ("live, own server", "--no-group", true),
        ("live, one server", "--group=all", true),
        ("export, one server", "--group=all", false),
    ];
    for (case, sharing, is_live) in cases {
        let stubs = ["--no-guard-output", "--guard-output"].map(|guard| {
            let folder = sandbox.path(format!("stubs{sharing}{guard}"));
            sandbox.wrap(&[PLUGIN, sharing, guard, "--into", folder.to_str().unwrap()]);
            Target::stub_in(&folder, PLUGIN).unwrap()
        });
        for frames in [64, 256, 1024] {
            let rounds = [(); ROUNDS].map(|()| round(&stubs, frames, is_live));
            let plain = median(rounds.map(|[plain, _]| plain).into());
            let added = median(
                rounds
                    .map(|[plain, guarded]| 100.0 * (guarded / plain - 1.0))
                    .into(),
            );
            println!("{case:18}  {frames:6}  {plain:10.2}  {added:13.1}%");
        }
    }
}
