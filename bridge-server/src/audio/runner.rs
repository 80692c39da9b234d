//! Serves the requests in an instance's ring: everything in LV2's audio class.

use std::io;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, Mutex, MutexGuard};

use shm_protocol::formats::description::Interface;
use shm_protocol::rpc::message::MAX_WORK_SIZE;
use shm_protocol::shm::block::{self, Flags, Reply, Request};
use shm_protocol::shm::layout::Layout;
use shm_protocol::shm::ring::Ring;
use shm_protocol::shm::server_page::{Cause, LANE_MARKS};
use shm_protocol::sys::clock;
use shm_protocol::sys::lookahead::Lookahead;
use shm_protocol::sys::memory::{Cursor, Pages};
use shm_protocol::sys::prefetch::{self, Part};
use shm_protocol::{lock, try_lock};

use crate::crash;
use crate::crash::context::{self, Route};
use crate::extensions::{Extensions, programs, worker};
use crate::host::Change;
use crate::instance::Instance;
use crate::instance::buffers::Buffers;

/// Runners, each with the id of its instance.
type Runners = Vec<(u32, Arc<Runner>)>;

/// The runners, each in the list for its instance's mark in a lane.
static RUNNERS: [Mutex<Runners>; LANE_MARKS] = [const { Mutex::new(Vec::new()) }; LANE_MARKS];

fn listed(mark: usize) -> MutexGuard<'static, Runners> {
    lock(&RUNNERS[mark % LANE_MARKS])
}

/// The runner of the instance with this id.
#[inline(always)]
pub fn find(member: u32) -> Option<Arc<Runner>> {
    listed(member as usize)
        .iter()
        .find(|(id, _)| *id == member)
        .map(|(_, runner)| Arc::clone(runner))
}

/// Visits the runners that have this mark in a lane.
#[inline(always)]
pub fn with_mark(mark: usize, mut visit: impl FnMut(&Runner)) {
    // From the back, so that none is missed if another leaves meanwhile.
    let count = listed(mark).len();
    for place in (0..count).rev() {
        let runner = listed(mark)
            .get(place)
            .map(|(_, runner)| Arc::clone(runner));
        runner.iter().for_each(|runner| visit(runner));
    }
}

pub struct Runner {
    pub ring: Ring,
    /// How many bytes of its slot the last request used.
    size: AtomicUsize,
    member: u32,
    instance: Arc<Instance>,
    extensions: Arc<Extensions>,
    /// Held for every call in LV2's audio class, and for those that exclude them.
    pub blocks: Mutex<Blocks>,
    lookahead: Lookahead,
}

pub struct Blocks {
    pub buffers: Buffers,
    response: Pages,
    /// The number of the next request.
    next: u32,
    owes_end_run: bool,
    /// The change that has yet to be reported.
    change: Change,
    has_told_of_drops: bool,
}

impl Runner {
    /// Makes buffers for `layout`, connects the plugin to them, and lets threads find the runner.
    pub fn register(
        instance: &Arc<Instance>,
        extensions: &Arc<Extensions>,
        ring: Ring,
        layout: Layout,
    ) -> io::Result<Arc<Self>> {
        let blocks = Blocks {
            response: Pages::new(MAX_WORK_SIZE)?,
            buffers: Buffers::new(instance, layout)?,
            next: 0,
            owes_end_run: false,
            change: Change::None,
            has_told_of_drops: false,
        };
        let (member, instance, extensions) = (
            instance.host.member,
            Arc::clone(instance),
            Arc::clone(extensions),
        );
        let runner = Arc::new(Self {
            ring,
            size: 0.into(),
            member,
            instance,
            extensions,
            blocks: Mutex::new(blocks),
            lookahead: Lookahead::default(),
        });
        listed(member as usize).push((member, Arc::clone(&runner)));
        Ok(runner)
    }

    /// Tells the instance that runs before this one which memory to fetch.
    #[cold]
    fn describe(&self, buffers: &Buffers) {
        let instance = &*self.instance;
        self.lookahead.describe(|add| {
            if let Some(list) = try_lock(&RUNNERS[self.member as usize % LANE_MARKS]) {
                add(Part::of_list(&list));
            }
            // The counts of an `Arc` come before its value.
            add(Part::at(
                std::ptr::from_ref(self).addr() - 16,
                size_of::<Self>() + 16,
            ));
            add(self.ring.unused_part());
            add(Part::between(&instance.host, &instance.turns));
            add(Part::of(&self.extensions.state));
            instance.plugin.list_parts(add);
            buffers.list_parts(&instance.host.types, add);
        });
    }

    /// Fetches the memory of the instance that usually comes after this one.
    #[inline(always)]
    pub fn look_ahead(&self) {
        self.lookahead.fetch_next();
    }

    /// Keeps threads from finding the runner, and waits for a block that has begun.
    pub fn unregister(&self) {
        listed(self.member as usize).retain(|&(id, _)| id != self.member);
        drop(lock(&self.blocks));
    }

    /// Serves a direct instance's request. `begin` sees it first, and `end` comes just before the stub
    /// can see the reply.
    #[inline(always)]
    pub fn serve_one(&self, begin: impl FnOnce(&Request), end: impl FnOnce()) {
        let served = self.serve_next(&mut self.lock_blocks(), begin);
        end();
        // The lock is free by now, so that the thread which gets the next block never waits for this one.
        served
            .into_iter()
            .for_each(|number| self.ring.header().complete(number));
    }

    /// Serves every request of a pipeline, unless another thread is at it, which then looks for more.
    #[inline(always)]
    pub fn serve_all(&self, begin: impl Fn(&Request)) {
        if self.instance.turns.in_block.load(SeqCst) {
            return;
        }
        let mut blocks = self.lock_blocks();
        while let Some(number) = self.serve_next(&mut blocks, &begin) {
            self.ring.header().complete(number);
            self.ring.header().reply.plain.wake();
        }
    }

    #[inline(always)]
    fn lock_blocks(&self) -> MutexGuard<'_, Blocks> {
        self.ring.fetch_request(self.size.load(Relaxed));
        prefetch::whole(self);
        if self.instance.turns.is_behind() {
            self.ring.header().working.store(1, SeqCst);
            self.instance.turns.await_save();
            self.ring.header().working.store(0, SeqCst);
        }
        lock(&self.blocks)
    }

    /// Writes the reply to the next request, if there is one, and gives its number.
    #[inline(always)]
    fn serve_next(&self, blocks: &mut Blocks, begin: impl FnOnce(&Request)) -> Option<u32> {
        blocks.buffers.prefetch();
        let slot = self
            .ring
            .request(blocks.next)
            .unwrap_or_else(|_| self.corrupt())?;
        let (turns, running) = (&self.instance.turns, &self.ring.header().running);
        turns.in_block.store(true, SeqCst);
        running.store(context::thread(), Relaxed);
        if self.serve_slot(blocks, slot, begin).is_none() {
            self.corrupt();
        }
        running.store(0, Relaxed);
        turns.in_block.store(false, SeqCst);
        let next = blocks.next.wrapping_add(1);
        Some(std::mem::replace(&mut blocks.next, next))
    }

    #[cold]
    fn corrupt(&self) -> ! {
        context::enter(self.member, Route::Ring(&self.ring, false), || {
            crash::die(Cause::Corrupt, 0)
        })
    }

    #[inline(always)]
    fn serve_slot(
        &self,
        blocks: &mut Blocks,
        slot: u8,
        begin: impl FnOnce(&Request),
    ) -> Option<()> {
        let (instance, mut input) = (&*self.instance, self.ring.slot(slot));
        let request = input
            .get()
            .filter(|request: &Request| request.seal == block::request_seal(blocks.next))?;
        if !request.has(Flags::LIVE) && instance.turns.is_saving() {
            instance.turns.make_way();
        }
        begin(&request);
        context::pass_on_priority(request.priority.inherited);
        let started = block::is_timed(blocks.next).then(clock::now);
        let route = Route::Ring(&self.ring, request.has(Flags::LIVE));
        context::enter(self.member, route, || {
            let flags = instance
                .float_mode
                .lasting(request.fpu, || self.run(blocks, &request, &mut input))?;
            let busy = started.map_or(0, |started| {
                u32::try_from((clock::now() - started).as_nanos()).unwrap_or(u32::MAX)
            });
            self.size.store(input.position(), Relaxed);
            if request.lending_cost != 0 && self.lookahead.wants_description(blocks.next.into()) {
                self.describe(&blocks.buffers);
            }
            let mut output = self.ring.slot(slot);
            output.put(Reply {
                seal: block::reply_seal(blocks.next),
                flags,
                busy,
            })?;
            if blocks
                .buffers
                .write(&instance.host.types, flags, &mut output)?
            {
                blocks.note(Change::Made);
            }
            if blocks.change != Change::None && instance.host.note_change(blocks.change) {
                blocks.change = Change::None;
            }
            Some(())
        })
    }

    /// Makes the calls that a request asks for, and gives the reply's flags.
    #[inline(always)]
    fn run(&self, blocks: &mut Blocks, request: &Request, input: &mut Cursor) -> Option<Flags> {
        let (instance, runs) = (&*self.instance, request.has(Flags::RUN));
        if request.has(Flags::DROPPED_EVENTS) {
            self.tell_of_drops(blocks);
        }
        if runs {
            // The host has skipped `end_run`, or passed it a wrong handle as PipeWire does.
            self.end_run(blocks);
        }
        let signals = (!runs).then(|| blocks.buffers.signal_digest());
        let mut change = blocks.buffers.read(instance, request, input)?;
        if request.has(Flags::PROGRAM) {
            programs::select(&instance.plugin, request.bank, request.program);
            change = Change::Requested;
        }
        blocks.note(change);
        if runs {
            blocks.buffers.run(instance);
        }
        let awaits_host =
            instance.plugin.has(Interface::Worker) && self.follow_work(blocks, request, input)?;
        let has_work = || awaits_host || self.extensions.worker.is_busy();
        if self
            .extensions
            .state
            .note_block(change == Change::Requested, has_work)
        {
            blocks.note(Change::Requested);
        }
        let has_signals = signals.is_none_or(|before| before != blocks.buffers.signal_digest());
        Some(
            request.flags & Flags::PROGRAM
                | Flags::END_RUN_OWED.when(blocks.owes_end_run)
                | Flags::SIGNALS.when(has_signals)
                | Flags::REWRITTEN.when(runs && blocks.buffers.has_rewritten_controls()),
        )
    }

    /// Gives a plugin with a worker its responses, and `end_run` if no more are to come. Says whether
    /// the host's worker may bring more.
    #[inline(never)]
    fn follow_work(
        &self,
        blocks: &mut Blocks,
        request: &Request,
        input: &mut Cursor,
    ) -> Option<bool> {
        let (plugin, worker, runs) = (
            &self.instance.plugin,
            self.extensions.worker,
            request.has(Flags::RUN),
        );
        for _ in 0..request.responses {
            worker::respond(plugin, input.get_sized(&mut blocks.response)?);
        }
        let responded = (runs && worker.deliver(plugin)) || request.responses > 0;
        if responded {
            blocks.note(Change::Made);
        }
        blocks.owes_end_run |= worker::has_end_run(plugin) && (runs || responded);
        let awaits_host = worker.take_sent() || request.has(Flags::AWAIT_RESPONSES);
        if request.has(Flags::END_RUN) || !awaits_host {
            self.end_run(blocks);
        }
        Some(awaits_host)
    }

    #[cold]
    fn tell_of_drops(&self, blocks: &mut Blocks) {
        if !std::mem::replace(&mut blocks.has_told_of_drops, true) {
            self.instance.host.complain(&format!(
                "{} has lost events that were larger than its port, or that waited for too long. \
                 Further losses are not logged.",
                self.instance.description.name
            ));
        }
    }

    #[inline(always)]
    fn end_run(&self, blocks: &mut Blocks) {
        if std::mem::take(&mut blocks.owes_end_run) {
            worker::end_run(&self.instance.plugin);
        }
    }
}

impl Blocks {
    #[inline(always)]
    fn note(&mut self, change: Change) {
        self.change = self.change.max(change);
    }
}
