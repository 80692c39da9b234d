//! The requests that are under way, and what becomes of them when they are late or their server dies.

mod landing;

use std::collections::VecDeque;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use shm_protocol::formats::description::Settings;
use shm_protocol::shm::block::{self, Request, flag};
use shm_protocol::shm::layout::Layout;
use shm_protocol::sys::fpu;
use shm_protocol::sys::futex::{self, MILLISECOND};
use shm_protocol::sys::memory::{Cursor, Pages};
use shm_protocol::try_lock;
use shm_protocol::whole;

use super::Audio;
use super::atom_input::Span;
use super::conduit::Conduit;
use super::load::Load;
use super::ports::Buffers;
use super::staging::{Piece, Staging};
use super::turn::{Turn, Waiting};
use crate::sys::stopwatch::{Stopwatch, milliseconds};

/// A restarted plugin does not start notes that have waited for longer than this.
const OLDEST_NOTE_SECONDS: f64 = 0.1;

#[derive(Clone, Copy, Default)]
pub struct Flight {
    pub slot: u8,
    pub request: Request,
    /// What it runs, unless it only follows up.
    pub piece: Option<Piece>,
    /// The size of its private copy. Only an export's blocks have one.
    pub copy: Option<usize>,
    /// How many faults the plugin had when this was first sent again.
    pub repeated_at: Option<u32>,
}

/// What the plugin has missed.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Missed {
    Nothing,
    Blocks,
    /// It is new.
    Everything,
}

pub struct Flights {
    queue: VecDeque<Flight>,
    slots: usize,
    /// A bit for each slot in use.
    taken: u32,
    /// The link that they were sent on, or zero.
    generation: u32,
    /// How long the oldest has been that.
    age: Stopwatch,
    missed: Missed,
    /// A program to select with the next request.
    pub program: Option<[u32; 2]>,
    /// Whether the host's log has yet to hear that events were dropped.
    pub has_dropped_events: bool,
    pub is_end_run_owed: bool,
    /// Whether a reply has come since the last reset.
    pub has_landed: bool,
    /// Whether a follow-up has rewritten the last piece's signals.
    pub has_new_signals: bool,
    copies: Pages,
    slot_size: usize,
    limits: [u64; 3],
    oldest_note: i64,
    load: Load,
}

impl Flights {
    pub fn new(layout: &Layout, settings: &Settings, rate: f64) -> io::Result<Self> {
        let (slots, slot_size) = (layout.slots as usize, layout.slot_size as usize);
        Ok(Self {
            queue: VecDeque::with_capacity(slots),
            slots,
            taken: 0,
            generation: 0,
            age: Stopwatch::default(),
            missed: Missed::Nothing,
            program: None,
            has_dropped_events: false,
            is_end_run_owed: false,
            has_landed: false,
            has_new_signals: false,
            copies: Pages::new(slots * slot_size)?,
            slot_size,
            limits: [
                settings.hang_timeout_ms,
                settings.offline_timeout_ms,
                settings.call_timeout_ms,
            ]
            .map(milliseconds),
            oldest_note: whole(rate * OLDEST_NOTE_SECONDS).into(),
            load: Load::new(rate),
        })
    }

    /// Goes on with the server of an earlier layout.
    pub fn succeed(&mut self, old: &Self) {
        (self.generation, self.missed, self.program) = (old.generation, old.missed, old.program);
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

    /// Whether the server behind `conduit` is up to date, and the next request has nothing to carry but a block.
    #[inline(always)]
    pub fn is_steady(&self, audio: &Audio, conduit: &Conduit) -> bool {
        self.is_current(conduit)
            && self.has_landed
            && self.missed == Missed::Nothing
            && self.program.is_none()
            && !self.has_dropped_events
            && (audio.responses.is_none()
                || !(audio.host.work.is_any() || self.has_responses(audio)))
    }

    #[inline(always)]
    fn is_current(&self, conduit: &Conduit) -> bool {
        conduit.link.generation == self.generation && !conduit.link.has_failed()
    }

    /// The piece that is under way, if it is the only request and has the first slot.
    #[inline(always)]
    pub fn only_piece(&self) -> Option<Piece> {
        self.queue
            .front()
            .filter(|flight| self.taken == 1 && !flight.request.has(block::PROGRAM))?
            .piece
    }

    /// Makes a flight that was sent `now`, in the first slot, the only one.
    #[inline(always)]
    pub fn adopt(&mut self, flight: Flight, now: u64) {
        self.queue.clear();
        self.queue.push_back(flight);
        (self.taken, self.age) = (1, Stopwatch::start(now));
    }

    /// The room for the private copy of a slot's request.
    #[inline(always)]
    pub fn copy(&mut self, slot: u8) -> &mut [u8] {
        &mut self.copies[usize::from(slot) * self.slot_size..][..self.slot_size]
    }

    /// Gets the turn a conduit to a live server, if there is one or the turn waits for one.
    #[inline]
    fn connect(&mut self, turn: &mut Turn, staging: &mut Staging) -> bool {
        if turn.conduit.is_none() {
            turn.conduit = try_lock(&turn.audio.conduit);
        }
        turn.conduit()
            .is_some_and(|conduit| self.is_current(conduit))
            || self.reconnect(turn, staging)
    }

    #[cold]
    fn reconnect(&mut self, turn: &mut Turn, staging: &mut Staging) -> bool {
        let audio = turn.audio;
        loop {
            // The supervisor needs the lock to replace the conduit.
            turn.conduit = None;
            let epoch = audio.epoch.load(SeqCst);
            turn.conduit = try_lock(&audio.conduit).filter(|conduit| {
                conduit
                    .as_ref()
                    .is_some_and(|conduit| conduit.link.is_alive())
            });
            let generation = turn.conduit().map_or(0, |conduit| conduit.link.generation);
            if std::mem::replace(&mut self.generation, generation) != generation {
                self.change_server(turn, staging);
            }
            if generation != 0 {
                return true;
            } else if turn.is_live() || audio.is_hopeless.load(SeqCst) {
                self.clear();
                return false;
            } else if turn.waiting == Waiting::Settling {
                return false;
            }
            futex::wait(&audio.epoch, epoch, Some(futex::now() + 50 * MILLISECOND));
        }
    }

    /// The last server is gone. An export's blocks go to the next, unless they have felled two.
    fn change_server(&mut self, turn: &mut Turn, staging: &mut Staging) {
        staging
            .atom_outputs
            .iter_mut()
            .for_each(|output| output.end_notes(turn.clock, &staging.types));
        turn.audio.gauges.is_late.store(false, Relaxed);
        (self.missed, self.is_end_run_owed) = (Missed::Everything, false);
        let (faults, is_live) = (turn.audio.faults.load(SeqCst), turn.is_live());
        self.queue.retain(|flight| {
            !is_live
                && flight.copy.is_some()
                && flight.repeated_at.is_none_or(|then| then == faults)
        });
        self.taken = self
            .queue
            .iter()
            .fold(0, |taken, flight| taken | 1 << flight.slot);
        turn.own = turn.own.min(self.queue.len());
        if self.generation != 0 {
            self.age = Stopwatch::start(futex::now());
            for place in 0..self.queue.len() {
                self.queue[place].repeated_at = Some(faults);
                self.launch(turn, staging, self.queue[place], |_, _| Some(()));
            }
        }
    }

    /// Sends a request to run `piece`, or without one a follow-up with `flags`. If the plugin is down
    /// or has no slot free, the piece is skipped, and its events wait for the next.
    #[inline]
    pub fn send(
        &mut self,
        turn: &mut Turn,
        staging: &mut Staging,
        buffers: &Buffers,
        piece: Option<(Piece, i64)>,
        flags: u32,
    ) {
        while self.connect(turn, staging)
            && self.queue.len() == self.slots
            && self.land(turn, staging)
        {}
        if turn.conduit().is_none() || self.queue.len() == self.slots {
            if piece.is_some() && self.missed == Missed::Nothing {
                self.missed = Missed::Blocks;
            }
            return;
        }
        let program = self.program.take();
        let [bank, number] = program.unwrap_or_default();

        let flags = flags
            | piece.map_or(0, |(piece, _)| {
                let is_first = !self.has_landed || self.missed == Missed::Everything;
                block::RUN
                    | flag(block::SEEDED, piece.latency == 0)
                    | flag(block::SEEDED_CONTROLS, piece.latency == 0 || is_first)
            })
            | flag(block::LIVE, turn.is_live())
            | flag(block::PROGRAM, program.is_some())
            | flag(
                block::DROPPED_EVENTS,
                std::mem::take(&mut self.has_dropped_events),
            );
        let mut flight = Flight {
            slot: u8::try_from(self.taken.trailing_ones()).unwrap_or(0),
            request: Request {
                flags,
                frames: piece.map_or(0, |(piece, _)| piece.frames),
                fpu: fpu::mode(),
                bank,
                program: number,
                ..Request::default()
            },
            piece: piece.map(|(piece, _)| piece),
            ..Flight::default()
        };
        let (missed, oldest_note) = (self.missed, self.oldest_note);
        let write = |request: &mut Cursor, staging: &mut Staging| match piece {
            Some((piece, end)) => {
                let oldest_note = if missed == Missed::Everything {
                    piece.start - oldest_note
                } else {
                    i64::MIN
                };
                staging.write_piece(
                    request,
                    buffers,
                    &piece,
                    flags,
                    &Span {
                        start: piece.start,
                        end,
                        has_recap: missed > Missed::Nothing,
                        oldest_note,
                    },
                )
            }
            None if program.is_some() => {
                Staging::write_controls(request, buffers, &staging.layout.control_inputs)
            }
            None => Some(()),
        };
        if piece.is_some() && !turn.is_live() {
            let mut copy = Cursor::over(self.copy(flight.slot));
            write(&mut copy, staging);
            flight.copy = Some(copy.position());
        }
        if self.queue.is_empty() {
            self.age = Stopwatch::start(if turn.is_live() {
                turn.began
            } else {
                futex::now()
            });
        }
        self.launch(turn, staging, flight, write);
        self.taken |= 1 << flight.slot;
        self.queue.push_back(flight);
        turn.own += 1;
    }

    /// Writes a flight to its slot, from its copy or else with `write`, and wakes the server.
    #[inline]
    fn launch(
        &mut self,
        turn: &mut Turn,
        staging: &mut Staging,
        flight: Flight,
        write: impl FnOnce(&mut Cursor, &mut Staging) -> Option<()>,
    ) {
        let (audio, priority) = (turn.audio, turn.priority);

        let Some(conduit) = turn.conduit() else {
            return;
        };
        let mut responses = audio.responses.as_ref().and_then(try_lock);
        let recap = flight.piece.filter(|_| self.missed > Missed::Nothing);
        let (number, mut slot) = conduit.request(flight.slot);
        let mut request = Request {
            seal: block::request_seal(number),
            priority: conduit.priority_beside(priority),
            responses: responses
                .as_ref()
                .map_or(0, |responses| responses.count(self.generation)),
            ..flight.request
        };
        request.flags |= flag(block::PROLOGUE, recap.is_some());
        request.flags |= flag(
            block::AWAIT_RESPONSES,
            responses.is_some() && audio.host.work.is_any(),
        );
        let write = || {
            slot.put(request)?;
            match flight.copy {
                Some(size) => slot.write(&self.copy(flight.slot)[..size])?,
                None => write(&mut slot, staging)?,
            }
            if let Some(piece) = recap {
                // A plugin with state has had that restored, which controllers might undo.
                let with_controllers = std::mem::replace(&mut self.missed, Missed::Nothing)
                    == Missed::Everything
                    && !conduit.link.has_state.load(Relaxed);
                for input in &staging.atom_inputs {
                    input.write_recap(&mut slot, piece.start, with_controllers, &staging.types)?;
                }
            }
            responses
                .as_mut()
                .filter(|_| request.responses > 0)
                .map_or(Some(()), |responses| slot.write(responses.take()))
        };
        let written = write();
        drop(responses);
        match written {
            Some(()) => conduit.submit(flight.slot, priority == 0),
            None => drop(conduit.corrupt()),
        }
    }

    /// Whether responses wait for the current server.
    pub fn has_responses(&self, audio: &Audio) -> bool {
        audio
            .responses
            .as_ref()
            .and_then(try_lock)
            .is_some_and(|responses| responses.count(self.generation) > 0)
    }
}
