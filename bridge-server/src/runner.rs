//! Serves the requests in a member's ring: everything in LV2's audio class.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use shm_protocol::block::{self, Reply, Request};
use shm_protocol::board::Fate;
use shm_protocol::layout::Layout;
use shm_protocol::memory::Pages;
use shm_protocol::message::{MAX_WORK_SIZE, Notice};
use shm_protocol::ring::Ring;
use shm_protocol::{fpu, futex, lock, uris};

use crate::buffers::Buffers;
use crate::context::{self, Route};
use crate::member::Member;
use crate::{fate, programs, urid, watchdog, worker};

pub struct Runner {
    pub buffers: Buffers,
    ring: Arc<Ring>,
    response: Pages,
    /// The number of the next request.
    next: u32,
    owes_end_run: bool,
    /// Whether a change has yet to be reported.
    changed: bool,
    has_told_of_drops: bool,
}

/// Serves every request that is waiting.
pub fn serve(member: &Member) {
    let mut runner = lock(&member.runner);
    let Some(Runner { ring, .. }) = runner.as_ref() else {
        return;
    };
    let ring = Arc::clone(ring);
    while let Some(runner) = runner.as_mut()
        && let Some(slot) = ring
            .request(runner.next)
            .unwrap_or_else(|_| corrupt(member, &ring))
    {
        member.running.store(context::thread(), SeqCst);
        ring.header().running.store(context::thread(), Relaxed);
        if runner.serve(member, &ring, slot).is_none() {
            corrupt(member, &ring);
        }
        ring.header().running.store(0, Relaxed);
        member.running.store(0, SeqCst);
        ring.complete(runner.next);
        runner.next = runner.next.wrapping_add(1);
        ring.header().baton.bell.ring();
    }
}

fn corrupt(member: &Member, ring: &Ring) -> ! {
    context::enter(member.host.member, Route::Ring(ring, false), || {
        fate::die(Fate::Corrupt, 0)
    })
}

impl Runner {
    /// Makes buffers for `layout` and connects the plugin to them.
    pub fn new(member: &Member, ring: Arc<Ring>, layout: Layout) -> io::Result<Self> {
        let response = Pages::new(MAX_WORK_SIZE)?;
        Ok(Self {
            buffers: Buffers::new(member, layout)?,
            ring,
            response,
            next: 0,
            owes_end_run: false,
            changed: false,
            has_told_of_drops: false,
        })
    }

    fn serve(&mut self, member: &Member, ring: &Ring, slot: u8) -> Option<()> {
        let mut input = ring.slot(slot);
        let request: Request = input
            .get()
            .filter(|request: &Request| request.seal == block::request_seal(self.next))?;
        let has = |flag| request.flags & flag != 0;
        if !has(block::LIVE) {
            member.await_checkpoint();
        }
        let started = futex::now();
        watchdog::begin_block(started, request.priority);
        context::enter(
            member.host.member,
            Route::Ring(ring, has(block::LIVE)),
            || {
                let (plugin, host) = (&member.plugin, member.host);
                fpu::set_mode(request.fpu);
                if has(block::DROPPED_EVENTS)
                    && !std::mem::replace(&mut self.has_told_of_drops, true)
                {
                    let text = format!(
                        "lv2bridge: {} has lost events that were larger than its port, or that waited for too long. Further losses are not logged.\n",
                        member.description.name
                    );
                    host.tell(Notice::Log(
                        urid::map(host, uris::LOG_ERROR),
                        text.as_bytes(),
                    ));
                }
                // A restored state may be partial, or take a block to apply.
                self.changed |=
                    member.is_restored.load(Relaxed) && member.is_restored.swap(false, Relaxed);
                let mut flags = request.flags & block::PROGRAM;
                let mut before = None;
                if has(block::RUN) {
                    // The host has skipped `end_run`, or passed it a wrong handle as PipeWire does.
                    self.end_run(member);
                    flags |= block::SIGNALS;
                } else {
                    before = Some(self.buffers.signal_digest());
                }
                self.changed |= self.buffers.read(member, &request, &mut input)?;
                if has(block::PROGRAM) {
                    programs::select(plugin, request.bank, request.program);
                    self.changed = true;
                }
                if has(block::RUN) {
                    plugin.run(request.frames);
                }
                for _ in 0..request.responses {
                    worker::respond(plugin, input.get_sized(&mut self.response)?);
                }
                if let Some(interface) = plugin.extensions.worker {
                    let responded =
                        (has(block::RUN) && host.worker.deliver(plugin)) || request.responses > 0;
                    self.changed |= responded;
                    self.owes_end_run |=
                        interface.end_run.is_some() && (has(block::RUN) || responded);
                    let awaits_host = host.worker.take_scheduled() || has(block::AWAIT_RESPONSES);
                    if has(block::END_RUN) || !awaits_host {
                        self.end_run(member);
                    }
                }
                flags |= if self.owes_end_run {
                    block::END_RUN_OWED
                } else {
                    0
                };
                flags |= if before.is_some_and(|before| before != self.buffers.signal_digest()) {
                    block::SIGNALS
                } else {
                    0
                };
                if has(block::SEEDED) && self.buffers.has_rewritten_controls() {
                    flags |= block::REWRITTEN;
                }

                let mut output = ring.slot(slot);
                let busy = u32::try_from(futex::now() - started).unwrap_or(u32::MAX);
                output.put(Reply {
                    seal: block::reply_seal(self.next),
                    flags,
                    busy,
                })?;
                self.changed |= self.buffers.write(&host.types, flags, &mut output)?;
                self.changed = self.changed && !host.note_change();
                Some(())
            },
        )
    }

    fn end_run(&mut self, member: &Member) {
        if std::mem::take(&mut self.owes_end_run) {
            worker::end_run(&member.plugin);
        }
    }
}
