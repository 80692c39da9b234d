//! Everything in LV2's audio class. Nothing here allocates, logs, or waits for a lock in a block.
//!
//! The `engine` cuts the host's block into pieces that the plugin accepts. `staging` turns a piece
//! into a request and a reply into output, `flights` tracks the requests under way, and the `conduit`
//! carries them. Time is counted in the host's frames since the instance began, so that direct,
//! regrouped and pipelined blocks differ only in when their output is due.

mod atom_input;
mod atom_output;
mod conduit;
mod engine;
mod flights;
mod idleness;
mod load;
mod notes;
mod outage;
mod pace;
pub mod plan;
mod ports;
mod queue;
mod recap;
#[cfg(any(test, feature = "fuzzing"))]
pub mod rehearsal;
mod rewrites;
mod staging;
mod tape;
mod turn;
mod wires;

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shm_protocol::formats::description::{Mode, Plugin};
use shm_protocol::lock;
use shm_protocol::shm::block;
use shm_protocol::sys::futex::{self, SECOND};
use shm_protocol::sys::memory;
use shm_protocol::try_lock;

pub use self::conduit::Conduit;
use self::engine::Engine;
use self::ports::{Buffers, Ports};
use crate::host::Host;
use crate::instance::Instance;
use crate::instance::options::Setup;
use crate::instance::programs::Selected;
use crate::instance::worker::{self, Responses};
use crate::server::link::Link;

/// What the audio thread shows to `lv2bridge status`.
#[derive(Default)]
pub struct Gauges {
    pub blocks: AtomicU64,
    pub missed_blocks: AtomicU64,
    /// The bits of an `f32`.
    pub load: AtomicU32,
    pub added_latency: AtomicU32,
    pub is_live: AtomicBool,
    pub is_late: AtomicBool,
}

pub struct Audio {
    pub ports: Ports,
    pub gauges: Gauges,
    pub program: Selected,
    host: Arc<Host>,
    /// Only the host's calls take it, and LV2 keeps those apart.
    engine: Mutex<Engine>,
    /// The supervisor takes it only while the plugin is down anyway.
    conduit: Mutex<Option<Conduit>>,
    /// Apart from the engine, since some hosts respond from inside `run`. Ardour also responds from inside
    /// `restore`, beside a block. That call waits, so this is held only while a request is written.
    responses: Option<Mutex<Responses>>,
    /// Counts changes to the instance's life, for an export that waits for a restart.
    epoch: AtomicU32,
    /// Whether no restart is to be expected.
    is_hopeless: AtomicBool,
    /// How often the plugin has failed by its own fault.
    faults: AtomicU32,
    is_end_run_owed: AtomicBool,
}

impl Audio {
    pub fn new(plugin: &Plugin, rate: f64, host: &Arc<Host>, setup: &Setup) -> io::Result<Self> {
        let uses_hosts_worker = host.schedule.is_some() && plugin.settings.mode == Mode::Direct;
        Ok(Self {
            ports: Ports::new(plugin),
            gauges: Gauges {
                added_latency: setup.plan.delay.into(),
                ..Gauges::default()
            },
            program: Selected::default(),
            host: Arc::clone(host),
            engine: Mutex::new(Engine::new(plugin, rate, host, setup.plan, &setup.layout)?),
            conduit: Mutex::new(None),
            responses: uses_hosts_worker
                .then(|| Responses::new().map(Mutex::new))
                .transpose()?,
            epoch: AtomicU32::new(0),
            is_hopeless: AtomicBool::new(false),
            faults: AtomicU32::new(0),
            is_end_run_owed: AtomicBool::new(false),
        })
    }

    /// Whether the plugin's work goes through the host's worker.
    pub fn uses_hosts_worker(&self) -> bool {
        self.responses.is_some()
    }

    /// # Safety
    /// Each port is connected to null, or to a buffer of its type for this many frames.
    #[inline(always)]
    pub unsafe fn run(&self, frames: u32) {
        // SAFETY: the caller vouches for the buffers.
        let buffers = unsafe { self.ports.buffers(frames) };
        memory::prefetch(self, size_of::<Self>());
        match try_lock(&self.engine) {
            Some(mut engine) => {
                engine.run(self, &buffers);
                self.note_end_run(engine.is_end_run_owed());
            }
            // The host has broken LV2's threading rules.
            None => buffers.silence(&self.host.types),
        }
    }

    /// Gives the plugin a worker's response: at once if it is free, and otherwise after its block.
    /// It fails if too many are waiting.
    ///
    /// # Safety
    /// The buffers of the last `run` are still there.
    pub unsafe fn respond(&self, generation: u32, response: &[u8]) -> Option<()> {
        let can_take_it = self.host.work.take_response();
        lock(self.responses.as_ref()?).push(generation, response)?;
        if can_take_it {
            // SAFETY: the caller vouches for the buffers.
            unsafe { self.follow_up(0) };
        }
        Some(())
    }

    /// # Safety
    /// As for [`Self::respond`].
    pub unsafe fn end_run(&self) {
        // SAFETY: the caller vouches for the buffers.
        unsafe { self.follow_up(block::END_RUN) }
    }

    /// # Safety
    /// The control ports are connected to null or to buffers.
    pub unsafe fn select_program(&self, bank: u32, program: u32) {
        self.program.set(bank, program);
        if let Some(mut engine) = try_lock(&self.engine) {
            // SAFETY: the caller vouches for the buffers that have no frames.
            engine.select_program(self, &unsafe { self.ports.buffers(0) }, [bank, program]);
        }
    }

    unsafe fn follow_up(&self, flags: u32) {
        if let Some(mut engine) = try_lock(&self.engine) {
            // SAFETY: the caller vouches for the buffers of the last `run`.
            let buffers: Buffers = unsafe { self.ports.buffers(engine.last_frames()) };
            engine.follow_up(self, &buffers, flags);
            self.note_end_run(engine.is_end_run_owed());
        }
    }

    #[inline(always)]
    fn note_end_run(&self, is_owed: bool) {
        if self.is_end_run_owed.load(Relaxed) != is_owed {
            self.change_end_run(is_owed);
        }
    }

    #[cold]
    fn change_end_run(&self, is_owed: bool) {
        let handle =
            std::ptr::from_ref(self).wrapping_byte_sub(std::mem::offset_of!(Instance, audio));
        let is_noted = worker::set_owed(handle.cast_mut().cast(), is_owed);
        self.is_end_run_owed.store(is_owed && is_noted, Relaxed);
    }

    pub fn forget_end_run(&self) {
        self.note_end_run(false);
    }

    /// Waits for the blocks under way, ahead of a call that no block may overlap.
    pub fn settle(&self) {
        lock(&self.engine).settle(self);
    }

    /// Ahead of a call that may overlap blocks, lets those that an export has queued run first, as they
    /// would have natively.
    pub fn let_blocks_finish(&self, link: &Link) {
        let (ring, until) = (link.ring(), futex::now() + SECOND);
        let is_pipelined = self.gauges.added_latency.load(Relaxed) > 0;
        while is_pipelined
            && ring.as_ref().is_some_and(|ring| ring.is_busy())
            && !self.gauges.is_live.load(Relaxed)
            && link.is_alive()
            && futex::now() < until
        {
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    /// Forgets the sound so far, as `activate` does.
    pub fn reset(&self) {
        lock(&self.engine).reset(self);
    }

    /// Takes a new plan and layout. `configure` gives the conduit for them, if the plugin is up.
    pub fn rebuild(
        &self,
        plugin: &Plugin,
        rate: f64,
        setup: &Setup,
        configure: impl FnOnce() -> Option<Conduit>,
    ) -> io::Result<()> {
        let mut next = Engine::new(plugin, rate, &self.host, setup.plan, &setup.layout)?;
        let mut engine = lock(&self.engine);
        engine.settle(self);
        let mut conduit = lock(&self.conduit);
        *conduit = configure();
        next.succeed(&mut engine);
        *engine = next;
        self.ports.set_layout(&setup.layout);
        self.gauges.added_latency.store(setup.plan.delay, Relaxed);
        Ok(())
    }

    /// Gives blocks a conduit, or none. It waits for the audio thread to leave one whose link has failed.
    pub fn attach(&self, conduit: Option<Conduit>) {
        *lock(&self.conduit) = conduit;
    }

    /// Tells a block that waits for a restart that something has changed.
    pub fn announce(&self, is_hopeless: bool, faults: u32) {
        self.is_hopeless.store(is_hopeless, SeqCst);
        self.faults.store(faults, SeqCst);
        self.epoch.fetch_add(1, SeqCst);
        futex::wake(&self.epoch);
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;
    use crate::fuzzing::quiet_host;

    #[test]
    fn response_from_another_thread_is_kept_while_a_request_is_written() {
        let (plugin, host) = (Plugin::default(), Arc::new(quiet_host()));
        let setup = Setup::new(&plugin, &host).unwrap();
        let mut audio = Audio::new(&plugin, 48_000.0, &host, &setup).unwrap();
        audio.responses = Some(Mutex::new(Responses::new().unwrap()));
        let responses = audio.responses.as_ref().unwrap();
        let _block = lock(&audio.engine);
        thread::scope(|scope| {
            let writing = lock(responses);
            // SAFETY: the plugin has no ports.
            let restore = scope.spawn(|| unsafe { audio.respond(1, b"sample") });
            thread::sleep(Duration::from_millis(100));
            drop(writing);
            assert_eq!(restore.join().unwrap(), Some(()));
        });
        assert_eq!(lock(responses).count(1), 1);
    }
}
