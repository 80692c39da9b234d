//! The measurements themselves. Each runs in a child process of its own, which keeps a crash from
//! the command line and one measurement's memory and threads from the next.

use std::sync::{Barrier, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use probe_host::{Atom, Host, Instance, Pacer, Random, Target, Worker, status};
use serde::{Deserialize, Serialize};
use shm_protocol::formats::description::PortKind;
use shm_protocol::lock;
use shm_protocol::rpc::status::State;

use super::floor::{Leg, Peer, Pinned, Way};
use super::process;

pub const SAMPLE_RATE: f64 = 48_000.0;
/// Long enough for a stub to take its host for live again after another contender's turn.
const WARM_UP: Duration = Duration::from_millis(250);
const TURN: Duration = Duration::from_millis(340);
/// Long enough for the checkpoint that follows the first blocks.
const SETTLING: Duration = Duration::from_millis(1500);
const IDLE_SECONDS: u32 = 2;
const LOADS: usize = 21;
const KILLS: usize = 11;

/// What a chain is made of.
#[derive(Clone, Serialize, Deserialize)]
pub enum Link {
    /// A round trip that moves no audio, and the one leg of it to time, if not all.
    Bare(Way, Option<Leg>),
    Plugin(Target),
}

/// Some instances of one plugin that a cycle runs one after another, or as many bare round trips.
#[derive(Clone, Serialize, Deserialize)]
pub struct Chain {
    pub link: Link,
    pub count: usize,
    pub frames: u16,
}

/// How a host uses the machine.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Cores {
    /// One thread runs the chain, and the other cores are free.
    Free,
    /// The host is confined to one core.
    One,
    /// On each core, a thread runs a chain of its own.
    Busy,
}

#[derive(Serialize, Deserialize)]
pub enum Experiment {
    /// Microseconds a cycle, for chains that each get one turn, beginning with the one at `first`.
    Cycles {
        chains: Vec<Chain>,
        paced: bool,
        realtime: bool,
        first: usize,
    },
    /// Microseconds a paced cycle, and then those of processor time in the host and its servers.
    Cost {
        chain: Chain,
        cores: Cores,
        only_lends: bool,
        realtime: bool,
    },
    /// Milliseconds from nothing to the end of the first block, for plugins that take turns.
    Load(Vec<Chain>),
    /// Kilobytes an instance, in the host and its servers together.
    Memory(Chain),
    /// The same without the pages of files, which every further instance shares.
    OwnMemory(Chain),
    /// Wake-ups a second while no block is run.
    Idle(Chain),
    /// Milliseconds from killing the server to the end of the first block that sounds again.
    Recovery(Chain),
}

/// What was measured of one chain.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Samples {
    pub values: Vec<f64>,
    /// The cycles that ended after the next should have begun.
    pub late_cycles: u64,
    /// The blocks that a stub could not deliver in time, for each instance on average.
    pub missed_blocks: f64,
    /// The turns at whose end a stub did not take the host for live, and so would miss no block.
    pub offline_turns: u32,
}

impl Samples {
    pub fn of(values: Vec<f64>) -> Self {
        Self {
            values,
            ..Self::default()
        }
    }
}

impl Experiment {
    pub fn run(&self) -> Result<Vec<Samples>> {
        match self {
            Self::Cycles {
                chains,
                paced,
                realtime,
                first,
            } => cycles(chains, *paced, *realtime, *first),
            &Self::Cost {
                ref chain,
                cores,
                only_lends,
                realtime,
            } => {
                if only_lends {
                    // SAFETY: this process has no other thread yet.
                    unsafe { std::env::set_var("LV2BRIDGE_HANDOFF", "lend") };
                }
                cost(chain, cores, realtime)
            }
            Self::Load(chains) => load(chains),
            Self::Memory(chain) => Ok(vec![Samples::of(vec![memory(chain, &["Pss"])?])]),
            Self::OwnMemory(chain) => Ok(vec![Samples::of(vec![memory(
                chain,
                &["Pss_Anon", "Pss_Shmem"],
            )?])]),
            Self::Idle(chain) => Ok(vec![Samples::of(vec![idle(chain)?])]),
            Self::Recovery(chain) => Ok(vec![Samples::of(recovery(chain)?)]),
        }
    }
}

struct Running {
    instances: Vec<Instance>,
    peers: Vec<Peer>,
    frames: usize,
}

impl Running {
    fn start(chain: &Chain) -> Result<Self> {
        let mut running = Self {
            instances: Vec::new(),
            peers: Vec::new(),
            frames: chain.frames.into(),
        };
        for _ in 0..chain.count {
            match &chain.link {
                Link::Plugin(target) => running.instances.push(instantiate(target, chain.frames)?),
                &Link::Bare(way, leg) => {
                    let peer = Peer::start(way, leg);
                    running
                        .peers
                        .push(peer.context("cannot start a process to switch to")?);
                }
            }
        }
        Ok(running)
    }

    /// Gives the nanoseconds of the peers' legs, if those are what is timed.
    fn cycle(&mut self) -> Option<u64> {
        self.instances
            .iter_mut()
            .for_each(|instance| instance.run(self.frames));
        self.peers
            .iter_mut()
            .filter_map(Peer::round_trip)
            .reduce(|sum, leg| sum + leg)
    }

    /// Runs cycles for `length`, and notes how many microseconds each takes.
    fn play(&mut self, length: Duration, paced: bool, samples: &mut Samples) {
        let mut pacer = Pacer::new(SAMPLE_RATE);
        let end = Instant::now() + length;
        loop {
            let start = Instant::now();
            let time = self
                .cycle()
                .map_or_else(|| start.elapsed(), Duration::from_nanos);
            samples.values.push(time.as_secs_f64() * 1e6);
            if paced {
                pacer.wait(self.frames);
            }
            if start > end {
                break;
            }
        }
        samples.late_cycles += pacer.overruns();
    }

    fn warm_up(&mut self) {
        self.play(WARM_UP, true, &mut Samples::default());
    }
}

fn instantiate(target: &Target, frames: u16) -> Result<Instance> {
    let mut host = Host::full()
        .nominal_block_length(frames.into())
        .worker(Worker::Threaded);
    host.wiring.frames = frames.into();
    let mut instance = host
        .instantiate(target)
        .with_context(|| format!("cannot load {}", target.uri))?;
    let mut random = Random::new(1);
    for port in instance.ports_of(PortKind::Audio, false) {
        random.fill(instance.audio_mut(port));
    }
    instance.activate();
    strike_note(&mut instance);
    Ok(instance)
}

fn strike_note(instance: &mut Instance) {
    for port in instance.ports_of(PortKind::Sequence, false) {
        instance.send(port, 0, &Atom::midi(&[0x90, 60, 100]));
    }
}

fn missed_blocks() -> Result<f64> {
    let stubs = status::own()?;
    if let Some(failure) = stubs.iter().find_map(|stub| stub.last_failure.as_ref()) {
        bail!("a plugin failed while it was timed: {failure}");
    }
    Ok(stubs.iter().map(|stub| stub.missed_blocks as f64).sum())
}

fn cycles(chains: &[Chain], paced: bool, realtime: bool, first: usize) -> Result<Vec<Samples>> {
    // The floor's processes are forked first, so that they share no page with a plugin.
    let mut order: Vec<_> = (0..chains.len()).collect();
    order.sort_by_key(|&index| matches!(chains[index].link, Link::Plugin(_)));
    let started = order
        .into_iter()
        .map(|index| Ok((index, Running::start(&chains[index])?)));
    let mut contenders = started.collect::<Result<Vec<_>>>()?;
    if realtime {
        let peers = contenders.iter().flat_map(|(_, running)| &running.peers);
        for pid in peers
            .filter(|peer| peer.way.has_callers_priority())
            .map(|peer| peer.pid)
            .chain([Pid::from_raw(0)])
        {
            anyhow::ensure!(
                process::make_realtime(pid),
                "real-time scheduling was refused"
            );
        }
    }
    let mut all = vec![Samples::default(); chains.len()];
    contenders.rotate_left(first % chains.len());
    for (index, running) in &mut contenders {
        let samples = &mut all[*index];
        let _pinned = running
            .peers
            .iter()
            .any(|peer| peer.way == Way::Floor)
            .then(|| Pinned::with(&running.peers))
            .transpose()?;
        let missed_before = missed_blocks()?;
        if paced {
            running.warm_up();
            running.play(TURN, true, samples);
        } else {
            running.play(WARM_UP / 16, false, &mut Samples::default());
            running.play(TURN / 4, false, samples);
        }
        let stubs = status::own()?;
        let is_offline = stubs.iter().filter(|stub| stub.live).count() < running.instances.len();
        samples.missed_blocks += (missed_blocks()? - missed_before) / chains[*index].count as f64;
        samples.offline_turns += u32::from(is_offline);
        // Leaves the core to others, and lets a pipelined chain finish.
        thread::sleep(Duration::from_millis(10));
    }

    Ok(all)
}

fn cost(chain: &Chain, cores: Cores, realtime: bool) -> Result<Vec<Samples>> {
    let _pinned = (cores == Cores::One)
        .then(|| Pinned::with(&[]))
        .transpose()?;
    let threads = if cores == Cores::Busy {
        thread::available_parallelism()?.get()
    } else {
        1
    };
    let (together, times) = (Barrier::new(threads), Mutex::new(Vec::new()));
    let meet = || {
        if together.wait().is_leader() {
            lock(&times).push(process::processor_time());
        }
        together.wait();
    };
    let play = || {
        let (mut running, mut samples) = (Running::start(chain), Samples::default());
        if realtime {
            process::make_realtime(Pid::from_raw(0));
        }
        together.wait();
        running.iter_mut().for_each(Running::warm_up);
        meet();
        running
            .iter_mut()
            .for_each(|running| running.play(TURN, true, &mut samples));
        meet();
        running.map(|_| samples)
    };
    let samples = thread::scope(|scope| {
        for _ in 1..threads {
            scope.spawn(play);
        }
        play()
    })?;
    let times = lock(&times);
    let each = times[1].saturating_sub(times[0]).as_secs_f64() * 1e6 / samples.values.len() as f64;
    Ok(vec![samples, Samples::of(vec![each])])
}

fn load(chains: &[Chain]) -> Result<Vec<Samples>> {
    let mut all = vec![Samples::default(); chains.len()];
    for _ in 0..LOADS {
        for (chain, samples) in chains.iter().zip(&mut all) {
            let start = Instant::now();
            let mut running = Running::start(chain)?;
            running.cycle();
            samples.values.push(start.elapsed().as_secs_f64() * 1e3);
        }
    }
    Ok(all)
}

fn memory(chain: &Chain, parts: &[&str]) -> Result<f64> {
    let before = process::memory_kb(parts);
    let mut running = Running::start(chain)?;
    running.play(TURN, true, &mut Samples::default());
    Ok((process::memory_kb(parts) - before) / chain.count as f64)
}

fn idle(chain: &Chain) -> Result<f64> {
    let mut running = Running::start(chain)?;
    running.warm_up();
    thread::sleep(SETTLING);
    let (before, servers) = (process::sleeps(), process::descendants());
    thread::sleep(Duration::from_secs(IDLE_SECONDS.into()));
    anyhow::ensure!(
        process::descendants() == servers,
        "a server ended while it was idle"
    );
    Ok((process::sleeps() - before) / f64::from(IDLE_SECONDS))
}

fn recovery(chain: &Chain) -> Result<Vec<f64>> {
    let mut running = Running::start(chain)?;
    let socket = status::sockets_of(std::process::id())?
        .pop()
        .context("the stub has no status socket")?;
    let stub = || {
        socket
            .ask(&shm_protocol::rpc::status::Request::List)?
            .pop()
            .context("the stub lists no instance")
    };
    let sounds = |instance: &Instance| {
        let mut outputs = instance.ports_of(PortKind::Audio, true).into_iter();
        outputs.any(|port| instance.audio(port).iter().any(|&sample| sample != 0.0))
    };
    process::make_realtime(Pid::from_raw(0));
    let mut times = Vec::new();
    for _ in 0..KILLS {
        running.play(TURN, true, &mut Samples::default());
        // A restart does not bring back held notes, so only an effect can be waited for.
        let instance = &running.instances[0];
        let audible = sounds(instance) && !instance.ports_of(PortKind::Audio, false).is_empty();
        let old = stub()?.server_pid.context("the plugin has no server")?;
        let mut pacer = Pacer::new(SAMPLE_RATE);
        let killed = Instant::now();
        kill(Pid::from_raw(old.cast_signed()), Signal::SIGKILL)?;
        loop {
            // Asked first, so that the block that counts has run in the new server.
            let now = stub()?;
            let back = now.state == State::Running && now.server_pid.is_some_and(|new| new != old);
            pacer.wait(running.frames);
            running.cycle();
            if back && (!audible || sounds(&running.instances[0])) {
                break;
            }
            anyhow::ensure!(
                killed.elapsed() < Duration::from_secs(60),
                "the plugin did not come back"
            );
        }
        times.push(killed.elapsed().as_secs_f64() * 1e3);
    }
    Ok(times)
}
