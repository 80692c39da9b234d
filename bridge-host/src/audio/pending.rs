//! The requests that are under way, and what becomes of them when their server dies.
//!
//! Unless the host is live, each block's request is also kept in private memory. A new server then gets
//! it again, so that an export loses no block.

mod replies;

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use shm_protocol::formats::description::Settings;
use shm_protocol::rpc::status::Wait;
use shm_protocol::shm::block::{Flags, Request};
use shm_protocol::sys::memory::{Cursor, Pages};
use shm_protocol::sys::prefetch::Part;
use shm_protocol::sys::{clock, fpu, futex};
use shm_protocol::{try_lock, whole};

use super::atom_input::Span;
use super::call::{AudioCall, Limit};
use super::load::Load;
use super::plan::Format;
use super::responses::Responses;
use super::ring_client::{Handoff, SLICE};
use super::shared::Shared;
use super::staging::{Body, Piece, Staging};
use super::timeouts::Timeouts;
use crate::host::ports::Buffers;
use crate::sys::stopwatch::Stopwatch;

/// A restarted plugin does not start notes that have waited for longer than this.
const OLDEST_NOTE_SECONDS: f64 = 0.1;

/// A request that has been sent.
#[derive(Clone, Copy)]
struct Sent {
    slot: u8,
    wait: Wait,
    rests_on_priority: bool,
    request: Request,
    /// What it runs, unless it only follows up.
    piece: Option<Piece>,
    /// The size of its private copy, if it has one.
    copy: Option<usize>,
    /// How many faults the plugin had when this was first sent again.
    repeated_at: Option<u32>,
}

/// What the plugin has missed.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Missed {
    Nothing,
    Blocks,
    /// It is new.
    Everything,
}

pub struct Pending {
    queue: VecDeque<Sent>,
    slots: usize,
    /// A bit for each slot in use.
    taken: u32,
    /// The link that they were sent on, or zero.
    generation: u32,
    /// How long the oldest has been that.
    age: Stopwatch,
    /// How long a host that may be playing has been held since the last reply.
    held: Duration,
    missed: Missed,
    /// A program to select with the next request.
    pub program: Option<[u32; 2]>,
    /// Whether the host's log has yet to hear that events were dropped.
    pub has_dropped_events: bool,
    pub is_end_run_owed: bool,
    /// Whether a block's reply has come since the last reset.
    pub has_replied: bool,
    /// Whether a follow-up has rewritten the last piece's signals.
    pub has_new_signals: bool,
    copies: Pages,
    /// The size of the last request's copy, or zero if it has none.
    copied: usize,
    slot_size: usize,
    timeouts: Box<Timeouts>,
    oldest_note: i64,
    load: Load,
}

impl Pending {
    pub fn new(format: &Format, settings: &Settings) -> io::Result<Self> {
        let (slots, slot_size) = (
            format.layout.slots as usize,
            format.layout.slot_size as usize,
        );
        Ok(Self {
            queue: VecDeque::with_capacity(slots),
            slots,
            taken: 0,
            generation: 0,
            age: Stopwatch::UNSTARTED,
            held: Duration::ZERO,
            missed: Missed::Nothing,
            program: None,
            has_dropped_events: false,
            is_end_run_owed: false,
            has_replied: false,
            has_new_signals: false,
            copies: Pages::new(slots * slot_size)?,
            copied: 0,
            slot_size,
            timeouts: Box::new(Timeouts::new(settings)),
            oldest_note: whole(format.rate * OLDEST_NOTE_SECONDS).into(),
            load: Load::new(format.rate),
        })
    }

    /// Goes on with the server of an earlier format.
    pub fn take_over(&mut self, old: &Self) {
        (self.generation, self.missed, self.program) = (old.generation, old.missed, old.program);
        (self.held, *self.timeouts) = (old.held, *old.timeouts);
    }

    /// Drops the requests that wait for a new server. Those of a live one must have been settled.
    pub fn clear(&mut self) {
        self.queue.clear();
        self.taken = 0;
    }

    #[inline(always)]
    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// Lists the memory that a block like the last uses of it.
    pub fn list_parts(&self, add: &mut dyn FnMut(Part)) {
        add(Part::at(
            self.queue.as_slices().0.as_ptr().addr(),
            size_of::<Sent>(),
        ));
        add(Part::of_list(&self.copies[..self.copied]));
    }

    /// The limit for a host that may be playing.
    #[inline(always)]
    pub fn limit_in_doubt(&self) -> Limit {
        if self.held < self.timeouts.hold {
            Limit::HangTimeout
        } else {
            Limit::Released
        }
    }

    /// Counts `time` against a host that may be playing, and lets it go if that was all it has.
    fn note_held(&mut self, call: &mut AudioCall, time: Duration) {
        if call.limit == Limit::HangTimeout {
            self.held += time;
            call.limit = self.limit_in_doubt();
            if call.limit == Limit::Released && call.has_lost_priority() {
                call.limit = Limit::Export;
            }
        }
    }

    /// The room for the private copy of a slot's request.
    #[inline(always)]
    fn copy(&mut self, slot: u8) -> &mut [u8] {
        &mut self.copies[usize::from(slot) * self.slot_size..][..self.slot_size]
    }

    /// Gets the call a client of a live server, if there is one or the call waits for one.
    #[inline(always)]
    fn connect(&mut self, call: &mut AudioCall, staging: &mut Staging) -> bool {
        let is_current = call.client().is_some_and(|client| {
            client.link.generation == self.generation && !client.link.has_failed()
        });
        is_current || self.reconnect(call, staging)
    }

    #[cold]
    fn reconnect(&mut self, call: &mut AudioCall, staging: &mut Staging) -> bool {
        let shared = call.shared;
        loop {
            // The supervisor needs the lock to replace the client.
            call.client = None;
            let epoch = shared.outlook.epoch.load(SeqCst);
            call.client = try_lock(&shared.client)
                .filter(|client| client.as_ref().is_some_and(|client| client.link.is_alive()));
            let generation = call.client().map_or(0, |client| client.link.generation);
            if std::mem::replace(&mut self.generation, generation) != generation {
                self.change_server(call, staging);
            }
            if generation != 0 {
                return true;
            } else if call.limit.skips_blocks() || shared.outlook.is_hopeless.load(SeqCst) {
                self.clear();
                return false;
            } else if call.limit == Limit::Settling {
                return false;
            }
            let now = clock::now();
            futex::wait(&shared.outlook.epoch, epoch, Some(now + SLICE));
            self.note_held(call, Stopwatch::start(now).lap(clock::now()));
        }
    }

    /// The last server is gone. An export's blocks go to the next, unless they have crashed two.
    fn change_server(&mut self, call: &mut AudioCall, staging: &mut Staging) {
        staging
            .atom_outputs
            .iter_mut()
            .for_each(|output| output.end_notes(call.clock, &staging.types));
        call.shared.gauges.is_late.store(false, Relaxed);
        (self.missed, self.is_end_run_owed) = (Missed::Everything, false);
        let (faults, skips) = (
            call.shared.outlook.faults.load(SeqCst),
            call.limit.skips_blocks(),
        );
        self.queue.retain(|sent| {
            !skips && sent.copy.is_some() && sent.repeated_at.is_none_or(|then| then == faults)
        });
        self.taken = self
            .queue
            .iter()
            .fold(0, |taken, sent| taken | 1 << sent.slot);
        call.own = call.own.min(self.queue.len());
        if self.generation != 0 {
            self.age = Stopwatch::start(clock::now());
            for place in 0..self.queue.len() {
                self.queue[place].repeated_at = Some(faults);
                self.submit(call, staging, self.queue[place], None);
            }
        }
    }

    /// Waits for a free slot as far as the call may, and says whether there is one.
    #[cold]
    fn make_room(&mut self, call: &mut AudioCall, staging: &mut Staging) -> bool {
        while self.connect(call, staging)
            && self.queue.len() == self.slots
            && self.collect(call, staging, &mut |_, _| false)
        {}
        call.client().is_some() && self.queue.len() < self.slots
    }

    /// Sends a request to run `piece` with the events from before a time, or without one a follow-up with
    /// `flags`. If the plugin is down or has no slot free, the piece is skipped, and its events wait.
    #[inline(always)]
    pub fn send(
        &mut self,
        call: &mut AudioCall,
        staging: &mut Staging,
        buffers: &Buffers,
        piece: Option<(Piece, i64)>,
        mut flags: Flags,
    ) {
        if !(self.connect(call, staging)
            && (self.queue.len() < self.slots || self.make_room(call, staging)))
        {
            if piece.is_some() && self.missed == Missed::Nothing {
                self.missed = Missed::Blocks;
            }
            return;
        }
        let (program, wait) = (self.program.take(), call.limit.wait());
        let [bank, number] = program.unwrap_or_default();
        if let Some((piece, _)) = piece {
            let is_first = !self.has_replied || self.missed == Missed::Everything;
            flags |= Flags::RUN
                | Flags::SEEDED.when(piece.latency == 0)
                | Flags::SEEDED_CONTROLS.when(piece.latency == 0 || is_first);
        }
        flags |= Flags::LIVE.when(wait == Wait::Live)
            | Flags::PROGRAM.when(program.is_some())
            | Flags::DROPPED_EVENTS.when(std::mem::take(&mut self.has_dropped_events));
        let mut sent = Sent {
            slot: u8::try_from(self.taken.trailing_ones()).unwrap_or(0),
            wait,
            rests_on_priority: call.rests_on_priority,
            request: Request {
                flags,
                frames: piece.map_or(0, |(piece, _)| piece.frames),
                fpu: fpu::mode(),
                priority: call.priority,
                bank,
                program: number,
                ..Request::default()
            },
            piece: piece.map(|(piece, _)| piece),
            copy: None,
            repeated_at: None,
        };
        let body = Body {
            buffers,
            flags,
            piece: piece.map(|(piece, end)| (piece, self.span(piece, end))),
        };
        if piece.is_some() && !call.limit.skips_blocks() {
            sent.copy = Some(self.keep_copy(sent.slot, staging, &body));
        }
        self.copied = sent.copy.unwrap_or(0);
        if self.queue.is_empty() {
            // With that the queue starts anew at the front of its memory.
            self.queue.clear();
            self.age = if call.own == 0 {
                Stopwatch::start(call.began)
            } else {
                Stopwatch::UNSTARTED
            };
        }
        self.submit(call, staging, sent, Some(&body));
        self.taken |= 1 << sent.slot;
        self.queue.push_back(sent);
        call.own += 1;
    }

    /// The events that a piece takes, which are those from before `end`.
    #[inline(always)]
    fn span(&self, piece: Piece, end: i64) -> Span {
        Span {
            start: piece.start,
            end,
            has_catch_up: self.missed > Missed::Nothing,
            oldest_note: if self.missed == Missed::Everything {
                piece.start - self.oldest_note
            } else {
                i64::MIN
            },
        }
    }

    /// Writes the private copy of a slot's request, and gives its size.
    #[inline(never)]
    #[unsafe(link_section = "block_code")]
    fn keep_copy(&mut self, slot: u8, staging: &mut Staging, body: &Body) -> usize {
        let mut copy = Cursor::over(self.copy(slot));
        staging.write(&mut copy, body);
        copy.position()
    }

    /// Writes a request to its slot, from its copy or else from `body`, and hands it over.
    #[inline(always)]
    fn submit(
        &mut self,
        call: &mut AudioCall,
        staging: &mut Staging,
        sent: Sent,
        body: Option<&Body>,
    ) {
        let began = call.began;
        let shared = call.shared;
        let Some(client) = call.client() else { return };
        let mut responses = shared.responses.as_ref().and_then(try_lock);
        let catch_up = sent.piece.filter(|_| self.missed > Missed::Nothing);
        let mut request = sent.request;
        request.responses = responses
            .as_ref()
            .map_or(0, |responses| responses.count(self.generation));
        request.flags |= Flags::PROLOGUE.when(catch_up.is_some())
            | Flags::AWAIT_RESPONSES.when(responses.is_some() && shared.host.work.is_any());
        client.stamp(&mut request, began);
        let mut slot = client.slot(sent.slot);
        let mut written = slot.put(request).and(match (sent.copy, body) {
            (Some(size), _) => slot.write(&self.copy(sent.slot)[..size]),
            (None, Some(body)) => staging.write(&mut slot, body),
            (None, None) => None,
        });
        if catch_up.is_some() || request.responses > 0 {
            let responses = responses.as_deref_mut().filter(|_| request.responses > 0);
            written = written.and(self.write_rest(
                &mut slot,
                staging,
                catch_up,
                client.link.has_state.load(Relaxed),
                responses,
            ));
        }
        drop(responses);
        if written.is_none() {
            client.corrupt();
            return;
        }
        let size = slot.position();
        let handoff = client.submit(sent.slot, &request, size);
        shared
            .gauges
            .spun_blocks
            .count(handoff == Handoff::Spin && sent.piece.is_some());
        shared
            .gauges
            .lent_blocks
            .count(handoff == Handoff::Lend && sent.piece.is_some());
    }

    /// Writes the events that bring the plugin up to the start of a piece, and the worker's responses.
    #[cold]
    fn write_rest(
        &mut self,
        slot: &mut Cursor,
        staging: &Staging,
        catch_up: Option<Piece>,
        has_state: bool,
        responses: Option<&mut Responses>,
    ) -> Option<()> {
        if let Some(piece) = catch_up {
            // A plugin with state has had that restored, which controllers might undo.
            let with_controllers = std::mem::replace(&mut self.missed, Missed::Nothing)
                == Missed::Everything
                && !has_state;
            for input in &staging.atom_inputs {
                input.write_catch_up(slot, piece.start, with_controllers, &staging.types)?;
            }
        }
        responses.map_or(Some(()), |responses| slot.write(responses.take()))
    }

    /// Whether responses wait for the current server.
    #[inline(always)]
    pub fn has_responses(&self, shared: &Shared) -> bool {
        shared
            .responses
            .as_ref()
            .and_then(try_lock)
            .is_some_and(|responses| responses.count(self.generation) > 0)
    }
}
