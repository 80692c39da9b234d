//! Everything in LV2's audio class. Nothing here allocates, logs, or waits for a lock in a block.
//!
//! A block takes one path. The `engine` cuts it into pieces that the plugin accepts. `staging` turns a
//! piece into a request and a reply into output, `pending` tracks the requests under way, and the
//! `ring_client` carries them. Where a reply is missing, `outage` fills the gap. `host_activity` decides
//! how long a `call` may wait, and the `guard` has the last look at the output.
//!
//! Time is counted in the host's frames since the instance began, so that direct, regrouped and pipelined
//! blocks differ only in when their output is due.

mod aliasing;
mod atom_input;
mod atom_output;
mod average_pace;
mod call;
mod catch_up;
mod engine;
#[cfg(test)]
mod engine_tests;
mod guard;
mod host_activity;
mod idleness;
mod load;
mod notes;
mod outage;
mod output_delay;
mod pace;
mod pending;
pub mod plan;
mod queue;
mod responses;
mod rewrites;
pub mod ring_client;
pub mod shared;
mod spin_policy;
mod staging;
#[cfg(any(test, feature = "fuzzing"))]
pub mod test_ports;
mod timeouts;

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicUsize};
use std::sync::{Arc, Mutex};

use shm_protocol::formats::description::Plugin;
use shm_protocol::shm::block::Flags;
use shm_protocol::sys::prefetch::{self, Part};
use shm_protocol::{lock, try_lock};

use self::engine::Engine;
use self::guard::Guard;
use self::plan::Format;
use self::ring_client::RingClient;
use self::shared::Shared;
use crate::host::Host;
use crate::host::ports::Buffers;
use crate::server::inbox::Trigger;

/// The addresses of the [`Audio`]s whose plugin waits for `end_run`. Without a place here, that call comes
/// before the next block.
static END_RUN_OWED: [AtomicUsize; 32] = [const { AtomicUsize::new(0) }; 32];

/// Whether there is an [`Audio`] at this address, and its plugin waits for `end_run`.
pub fn is_end_run_owed_at(address: usize) -> bool {
    address != 0
        && END_RUN_OWED
            .iter()
            .any(|place| place.load(SeqCst) == address)
}

/// One instance's blocks. It dereferences to the part that other threads use.
pub struct Audio {
    shared: Shared,
    /// Only the host's calls take it, and LV2 keeps those apart.
    engine: Mutex<Engine>,
    guard: Option<Guard>,
    last_frames: AtomicU32,
    is_end_run_owed: AtomicBool,
}

impl std::ops::Deref for Audio {
    type Target = Shared;

    #[inline(always)]
    fn deref(&self) -> &Shared {
        &self.shared
    }
}

impl Audio {
    pub fn new(plugin: &Plugin, host: &Arc<Host>, format: &Format) -> io::Result<Self> {
        let shared = Shared::new(plugin, host)?;
        shared
            .gauges
            .added_latency
            .store(format.plan.delay, Relaxed);
        Ok(Self {
            shared,
            engine: Mutex::new(Engine::new(plugin, host, format)?),
            guard: Guard::new(plugin, format.rate),
            last_frames: 0.into(),
            is_end_run_owed: false.into(),
        })
    }

    /// A block pays for each page of code that it touches, so its functions share a section.
    #[inline(never)]
    #[unsafe(link_section = "block_code")]
    pub fn run(&self, buffers: &Buffers) {
        prefetch::whole(self);
        let Some(mut engine) = try_lock(&self.engine) else {
            // The host has broken LV2's threading rules.
            return buffers.silence(&self.host.types);
        };
        self.last_frames.store(buffers.frames(), Relaxed);
        let has_finite_input = match &self.guard {
            Some(guard) => guard.check_inputs(&engine, buffers),
            None => false,
        };
        engine.run(self, buffers);
        if let Some(guard) = &self.guard
            && let Some(trigger) = guard.finish(&engine, buffers, has_finite_input)
        {
            self.restart(trigger);
        }
        if engine.wants_description(self) {
            engine.describe(Part::of(self), self, buffers);
        }
        self.note_end_run(engine.is_end_run_owed());
    }

    #[cold]
    fn restart(&self, trigger: Trigger) {
        if let Some(client) = try_lock(&self.client).as_deref().and_then(Option::as_ref) {
            client.link.fail(trigger, None);
        }
    }

    /// The length of the host's last block.
    pub fn last_frames(&self) -> u32 {
        self.last_frames.load(Relaxed)
    }

    /// Gives the plugin a worker's response: at once if it is free, and otherwise after its block.
    /// It fails if too many are waiting. The `buffers` are those of the last block.
    pub fn respond(&self, generation: u32, response: &[u8], buffers: &Buffers) -> Option<()> {
        let can_take_it = self.host.work.take_response();
        lock(self.responses.as_ref()?).push(generation, response)?;
        if can_take_it {
            self.follow_up(buffers, Flags::empty());
        }
        Some(())
    }

    pub fn end_run(&self, buffers: &Buffers) {
        self.follow_up(buffers, Flags::END_RUN);
    }

    pub fn select_program(&self, program: [u32; 2], buffers: &Buffers) {
        if let Some(mut engine) = try_lock(&self.engine) {
            engine.select_program(self, buffers, program);
        }
    }

    fn follow_up(&self, buffers: &Buffers, flags: Flags) {
        if let Some(mut engine) =
            try_lock(&self.engine).filter(|_| buffers.frames() == self.last_frames())
        {
            engine.follow_up(self, buffers, flags);
            if let Some(guard) = &self.guard {
                guard.clean(&engine, buffers);
            }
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
        let address = std::ptr::from_ref(self).addr();
        let (from, to) = if is_owed { (0, address) } else { (address, 0) };
        let is_noted = END_RUN_OWED.iter().any(|place| {
            place.load(SeqCst) == from && place.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
        });
        self.is_end_run_owed.store(is_owed && is_noted, Relaxed);
    }

    pub fn forget_end_run(&self) {
        self.note_end_run(false);
    }

    /// Takes in the blocks under way, ahead of a call that no block may overlap.
    pub fn settle(&self) {
        lock(&self.engine).settle(self);
    }

    /// Forgets the sound so far, as `activate` does.
    pub fn reset(&self) {
        self.last_frames.store(0, Relaxed);
        lock(&self.engine).reset(self);
    }

    /// Takes a new format. `open` gives the client for it, if the plugin is up.
    pub fn rebuild(
        &self,
        plugin: &Plugin,
        format: &Format,
        open: impl FnOnce() -> Option<RingClient>,
    ) -> io::Result<()> {
        let mut next = Engine::new(plugin, &self.host, format)?;
        let mut engine = lock(&self.engine);
        engine.settle(self);
        let mut client = lock(&self.client);
        *client = open();
        next.take_over(&mut engine);
        *engine = next;
        self.last_frames.store(0, Relaxed);
        self.ports.set_kinds(&format.kinds);
        self.gauges.added_latency.store(format.plan.delay, Relaxed);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::thread;
    use std::time::Duration;

    use super::plan::Claims;
    use super::responses::Responses;
    use super::*;
    use crate::host::ports::OwnBuffers;

    #[test]
    fn response_from_another_thread_is_kept_while_a_request_is_written() {
        let folder = tempfile::tempdir().unwrap();
        let (plugin, host) = (Plugin::default(), Arc::new(Host::quiet(folder.path())));
        let format = Format::new(&plugin, 48_000.0, Claims::default()).unwrap();
        let mut audio = Audio::new(&plugin, &host, &format).unwrap();
        audio.shared.responses = Some(Mutex::new(Responses::new().unwrap()));
        let responses = audio.responses.as_ref().unwrap();
        let _block = lock(&audio.engine);
        thread::scope(|scope| {
            let writing = lock(responses);
            let respond = |buffers: &Buffers| audio.respond(1, b"sample", buffers);
            let mut own = OwnBuffers::new(plugin.appended_ports().count(), 8);
            let ports = &audio.ports;
            let restore = scope.spawn(move || own.with(ports, 0, respond));
            thread::sleep(Duration::from_millis(100));
            drop(writing);
            assert_eq!(restore.join().unwrap(), Some(()));
        });
        assert_eq!(lock(responses).count(1), 1);
    }
}
