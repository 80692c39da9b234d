//! Serves the requests in a member's ring: everything in LV2's audio class.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use shm_protocol::lock;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{MAX_WORK_SIZE, Notice};
use shm_protocol::shm::block::{self, Reply, Request, flag};
use shm_protocol::shm::layout::Layout;
use shm_protocol::shm::ring::Ring;
use shm_protocol::shm::server_page::Fate;
use shm_protocol::sys::fpu;
use shm_protocol::sys::futex;
use shm_protocol::sys::memory;
use shm_protocol::sys::memory::{Cursor, Pages};

use crate::audio::watchdog;
use crate::crash;
use crate::crash::context::{self, Route};
use crate::extensions::programs;
use crate::extensions::worker;
use crate::host::urid;
use crate::instance::Member;
use crate::instance::buffers::Buffers;

/// One block in this many is timed for `lv2bridge status`, since reading the clock is a fair part of a
/// short block's cost. It is prime, so that it does not fall in step with a plugin's own cycles.
const TIMED_BLOCKS: u32 = 13;

pub struct Runner {
    pub buffers: Buffers,
    response: Pages,
    /// The number of the next request.
    next: u32,
    owes_end_run: bool,
    /// Whether a change has yet to be reported.
    changed: bool,
    has_told_of_drops: bool,
}

/// Serves every request that is waiting.
#[inline(always)]
pub fn serve(member: &Member) {
    memory::prefetch(&member.runner, size_of_val(&member.runner));
    let mut runner = lock(&member.runner);
    let Some((ring, runner)) = runner.as_mut() else {
        return;
    };
    ring.prefetch();
    runner.buffers.prefetch();
    while let Some(slot) = ring
        .request(runner.next)
        .unwrap_or_else(|_| corrupt(member, ring))
    {
        member.running.store(context::thread(), SeqCst);
        ring.header().running.store(context::thread(), Relaxed);
        if runner.serve(member, ring, slot).is_none() {
            corrupt(member, ring);
        }
        ring.header().running.store(0, Relaxed);
        member.running.store(0, SeqCst);
        ring.complete(runner.next);
        runner.next = runner.next.wrapping_add(1);
        ring.header().baton.bell.ring();
    }
}

#[cold]
fn corrupt(member: &Member, ring: &Ring) -> ! {
    context::enter(member.host.member, Route::Ring(ring, false), || {
        crash::die(Fate::Corrupt, 0)
    })
}

impl Runner {
    /// Makes buffers for `layout` and connects the plugin to them.
    pub fn new(member: &Member, layout: Layout) -> io::Result<Self> {
        let response = Pages::new(MAX_WORK_SIZE)?;
        Ok(Self {
            buffers: Buffers::new(member, layout)?,
            response,
            next: 0,
            owes_end_run: false,
            changed: false,
            has_told_of_drops: false,
        })
    }

    #[inline(always)]
    fn serve(&mut self, member: &Member, ring: &Ring, slot: u8) -> Option<()> {
        let mut input = ring.slot(slot);
        let request: Request = input
            .get()
            .filter(|request: &Request| request.seal == block::request_seal(self.next))?;
        if !request.has(block::LIVE) {
            member.await_checkpoint();
        }
        let started = self.next.is_multiple_of(TIMED_BLOCKS).then(futex::now);
        watchdog::begin_block(request.priority);
        context::enter(
            member.host.member,
            Route::Ring(ring, request.has(block::LIVE)),
            || {
                let flags = self.run(member, &request, &mut input)?;
                let busy = started.map_or(0, |started| {
                    u32::try_from(futex::now() - started).unwrap_or(u32::MAX)
                });
                let mut output = ring.slot(slot);
                output.put(Reply {
                    seal: block::reply_seal(self.next),
                    flags,
                    busy,
                })?;
                self.changed |= self.buffers.write(&member.host.types, flags, &mut output)?;
                self.changed = self.changed && !member.host.note_change();
                Some(())
            },
        )
    }

    /// Makes the calls that a request asks for, and gives the reply's flags.
    #[inline(always)]
    fn run(&mut self, member: &Member, request: &Request, input: &mut Cursor) -> Option<u32> {
        let (plugin, runs) = (&member.plugin, request.has(block::RUN));
        fpu::set_mode(request.fpu);
        if request.has(block::DROPPED_EVENTS) {
            self.tell_of_drops(member);
        }
        // A restored state may be partial, or take a block to apply.
        self.changed |= member.is_restored.load(Relaxed) && member.is_restored.swap(false, Relaxed);
        if runs {
            // The host has skipped `end_run`, or passed it a wrong handle as PipeWire does.
            self.end_run(member);
        }
        let signals = (!runs).then(|| self.buffers.signal_digest());
        self.changed |= self.buffers.read(member, request, input)?;
        if request.has(block::PROGRAM) {
            programs::select(plugin, request.bank, request.program);
            self.changed = true;
        }
        if runs {
            plugin.run(request.frames);
        }
        if plugin.extensions.worker.is_some() {
            self.follow_work(member, request, input)?;
        }
        Some(
            request.flags & block::PROGRAM
                | flag(block::END_RUN_OWED, self.owes_end_run)
                | flag(
                    block::SIGNALS,
                    signals.is_none_or(|before| before != self.buffers.signal_digest()),
                )
                | flag(
                    block::REWRITTEN,
                    runs && self.buffers.has_rewritten_controls(),
                ),
        )
    }

    /// Gives a plugin with a worker its responses, and `end_run` if no more are to come.
    #[inline(never)]
    fn follow_work(
        &mut self,
        member: &Member,
        request: &Request,
        input: &mut Cursor,
    ) -> Option<()> {
        let (plugin, runs) = (&member.plugin, request.has(block::RUN));
        for _ in 0..request.responses {
            worker::respond(plugin, input.get_sized(&mut self.response)?);
        }
        let worker = &member.host.worker;
        let responded = (runs && worker.deliver(plugin)) || request.responses > 0;
        self.changed |= responded;
        self.owes_end_run |= plugin.extensions.worker?.end_run.is_some() && (runs || responded);
        let awaits_host = worker.take_scheduled() || request.has(block::AWAIT_RESPONSES);
        if request.has(block::END_RUN) || !awaits_host {
            self.end_run(member);
        }
        Some(())
    }

    #[cold]
    fn tell_of_drops(&mut self, member: &Member) {
        if !std::mem::replace(&mut self.has_told_of_drops, true) {
            let text = format!(
                "lv2bridge: {} has lost events that were larger than its port, or that waited \
                 for too long. Further losses are not logged.\n",
                member.description.name
            );
            member.host.tell(Notice::Log(
                urid::map(member.host, uris::LOG_ERROR),
                text.as_bytes(),
            ));
        }
    }

    #[inline(always)]
    fn end_run(&mut self, member: &Member) {
        if std::mem::take(&mut self.owes_end_run) {
            worker::end_run(&member.plugin);
        }
    }
}
