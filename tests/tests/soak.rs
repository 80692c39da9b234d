//! Commits seeded random faults across modes, groups, phases and word sizes, and counts the harm.
//!
//! `scripts/soak` runs it. The faults are dealt out to hosts, each a process of its own.

// It uses a part of the fixtures' harness, whose controls carry process ids as floats.
#![expect(dead_code, clippy::cast_possible_truncation, clippy::cast_sign_loss)]

#[path = "fixtures/fault.rs"]
mod fault;
#[path = "fixtures/player.rs"]
mod player;
#[path = "fixtures/rig.rs"]
mod rig;

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Mutex;
use std::time::Duration;

use end_to_end::{ChildHost, Run, Sandbox, process};
use probe_host::Random;

use crate::fault::{Case, FAULTS, LESSER_PLACES, PLACES};
use crate::player::Pace;
use crate::rig::{Rig, Setup};

const FAULTS_PER_HOST: u64 = 50;
const HOSTS_PER_CORE: usize = 6;
const HOST_VARIABLE: &str = "LV2BRIDGE_SOAK_HOST";
const LIMITS: &str = "--hang-timeout 1s --offline-timeout 1s --call-timeout 1s --memory-limit 32M";
/// What a machine that is this busy may add to a limit.
const ALLOWANCE: Duration = Duration::from_millis(500);
const HARMS: [&str; 4] = ["host deaths", "stalls", "lost states", "leftovers"];

fn number(variable: &str, default: u64) -> u64 {
    std::env::var(variable).map_or(default, |text| text.parse().expect(variable))
}

/// How long a block may take. A host that is not live waits out the timeout, and then the restart.
fn limit(pace: Pace) -> Duration {
    match pace {
        Pace::Live => Duration::from_secs(1) + ALLOWANCE,
        Pace::Offline => Duration::from_secs(2) + ALLOWANCE,
    }
}

fn draw_case(random: &mut Random, setup: Setup) -> Case {
    let (places, faults): (&[_], &[_]) = match random.below(10) {
        0 => (&LESSER_PLACES, &["segfault", "exit", "deadlock"]),
        1 | 2 if !setup.pipelined && std::env::var_os("LV2BRIDGE_HANDOFF").is_some() => {
            (&["spinner"], &FAULTS)
        }
        _ => (&PLACES, &FAULTS),
    };
    Case {
        fault: faults[random.below(faults.len())],
        place: places[random.below(places.len())],
    }
}

/// One host's share. It prints a line for each fault, and one for each harm.
fn host(sandbox: &Sandbox) {
    let mut random = Random::new(number(HOST_VARIABLE, 0));
    let mut flip = || random.below(2) == 1;
    let setup = Setup {
        bits: if flip() { 32 } else { 64 },
        pipelined: flip(),
        grouped: flip(),
        ..rig::DIRECT
    };
    let rig = Rig::new(sandbox, "faulty", setup, LIMITS);
    for _ in 0..FAULTS_PER_HOST {
        let (case, pace) = (
            draw_case(&mut random, setup),
            [Pace::Live, Pace::Offline][random.below(2)],
        );
        println!("faults: {case:?}");
        match catch_unwind(AssertUnwindSafe(|| case.check(&rig, pace))) {
            Ok(longest) if longest > limit(pace) => {
                println!("stalls: {longest:?} {setup:?} {pace:?} {case:?}")
            }
            Ok(_) => {}
            // Any wrong sound or state after a fault counts.
            Err(_) => {
                println!("lost states: {setup:?} {pace:?} {case:?}");
                let _ = std::fs::remove_file(rig.bundle.join(format!("order-{}", case.place)));
            }
        }
    }
    for child in process::children(std::process::id()) {
        println!("leftovers: process {child}");
    }
}

/// Runs one host, and gives its lines.
fn run_host(seed: u64) -> Vec<String> {
    let parent = ChildHost::new(host);
    let mut command = parent.command();
    command.envs(
        seed.is_multiple_of(2)
            .then_some(("LV2BRIDGE_HANDOFF", "spin")),
    );
    let finished = command
        .env(HOST_VARIABLE, seed.to_string())
        .finish_within(Duration::from_secs(1800));
    let mut lines: Vec<_> = finished.stdout.lines().map(String::from).collect();
    if !finished.status.success() {
        lines.push(format!("host deaths: {}", finished.status));
    }
    let sandbox = &parent.sandbox;
    let folders = [
        sandbox.path("tmp"),
        sandbox.path("run"),
        sandbox.data_home(),
    ];
    let files = folders.iter().flat_map(|folder| rig::files_in(folder));
    lines.extend(files.map(|file| format!("leftovers: {}", file.display())));
    lines.extend(
        sandbox
            .servers()
            .iter()
            .map(|server| format!("leftovers: process {server}")),
    );
    for line in lines
        .iter()
        .filter(|line| HARMS.iter().any(|harm| line.starts_with(harm)))
    {
        println!("host {seed}: {line}");
    }
    let panics = finished.stderr.split("\nthread ").skip(1);
    panics.for_each(|panic| println!("host {seed}: {:.900}", panic));
    lines
}

#[test]
fn soak() {
    if std::env::var_os(HOST_VARIABLE).is_some() {
        ChildHost::new(host);
    }
    let (faults, seed) = (
        number("LV2BRIDGE_SOAK_FAULTS", 10_000),
        number("LV2BRIDGE_SOAK_SEED", 1),
    );
    let seeds =
        Mutex::new((0..faults.div_ceil(FAULTS_PER_HOST)).map(|host| seed * 1_000_000 + host));
    let (next, lines) = (|| seeds.lock().unwrap().next(), Mutex::new(Vec::new()));
    std::thread::scope(|scope| {
        for _ in 0..HOSTS_PER_CORE * std::thread::available_parallelism().unwrap().get() {
            // A child runs the test that its parent's thread is named after.
            let thread = std::thread::Builder::new().name("soak".into());
            let work = || {
                while let Some(seen) = next().map(run_host) {
                    lines.lock().unwrap().extend(seen);
                }
            };
            thread.spawn_scoped(scope, work).unwrap();
        }
    });
    let lines = lines.into_inner().unwrap();
    let count = |kind: &str| lines.iter().filter(|line| line.starts_with(kind)).count();
    let harms = BTreeMap::from(HARMS.map(|harm| (harm, count(harm))));
    println!("{} faults with seed {seed}: {harms:?}", count("faults: "));
    assert!(count("faults: ") as u64 >= faults && harms.values().all(|&count| count == 0));
}
