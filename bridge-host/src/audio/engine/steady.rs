//! The short way through a block in which nothing is out of the ordinary, as nearly all are.
//!
//! A paced block finds its code and data cold, so it costs what it touches. This leaves out the tape, the
//! fades and the search for what is due. Anything unusual, before or after the request has gone, is left
//! to the rest of the engine. Nothing here calls the host or reaches a point of thread cancellation.

use std::mem::MaybeUninit;

use shm_protocol::shm::block::{self, Reply, Request, flag};
use shm_protocol::sys::fpu;
use shm_protocol::sys::memory::Cursor;
use shm_protocol::try_lock;

use super::Engine;
use crate::audio::Audio;
use crate::audio::atom_input::Span;
use crate::audio::conduit::Conduit;
use crate::audio::flights::Flight;
use crate::audio::ports::{Buffers, Sample};
use crate::audio::staging::Piece;

/// The bytes of output that a pipeline can set aside on the host's stack, while the next request takes
/// their slot. Longer blocks have time for the tape.
const ASIDE: usize = 2048;

/// How far a block has come.
#[derive(Clone, Copy, PartialEq)]
pub enum Progress {
    Unsent,
    /// Its request is the only flight.
    Sent,
    /// The host has its signals and controls.
    Done,
}

impl Engine {
    /// Runs the host's block as one piece, as far as it is ordinary.
    #[inline(always)]
    pub(super) fn run_steadily(&mut self, audio: &Audio, buffers: &Buffers, now: u64) -> Progress {
        let (frames, promise) = (buffers.frames, &self.plan.promise);
        let mut conduit = try_lock(&audio.conduit);
        let Some(conduit) = conduit.as_mut().and_then(|conduit| conduit.as_mut()) else {
            return Progress::Unsent;
        };
        conduit.prefetch();
        audio.ports.prefetch();
        self.staging.prefetch();
        let is_ordinary = self.gathered.is_none()
            && frames >= promise.min.max(1)
            && promise.piece(frames).is_some_and(|most| frames <= most)
            && self.outage.is_clean()
            && self.flights.is_steady(audio, conduit);
        if !is_ordinary {
            Progress::Unsent
        } else if self.plan.delay == 0 {
            self.send_and_wait(audio, conduit, buffers, now)
        } else {
            self.take_and_send(audio, conduit, buffers, now)
        }
    }

    #[inline(always)]
    fn send_and_wait(
        &mut self,
        audio: &Audio,
        conduit: &mut Conduit,
        buffers: &Buffers,
        now: u64,
    ) -> Progress {
        if !self.flights.is_empty() {
            return Progress::Unsent;
        }
        let flight = self.send(conduit, buffers, 0);
        conduit.wait(now, self.deadline(now).unwrap_or(u64::MAX));
        match flight
            .piece
            .and_then(|piece| self.take(audio, conduit, piece))
        {
            Some(signals) => self.give(buffers, signals),
            None => {
                self.flights.adopt(flight, now);
                return Progress::Sent;
            }
        }
        conduit.pass_reply();
        Progress::Done
    }

    #[inline(always)]
    fn take_and_send(
        &mut self,
        audio: &Audio,
        conduit: &mut Conduit,
        buffers: &Buffers,
        now: u64,
    ) -> Progress {
        let times = self.clock..self.clock + i64::from(buffers.frames);
        let is_short = self.signal_size(buffers.frames) <= ASIDE;
        let due = self
            .flights
            .only_piece()
            .filter(|piece| piece.due() == times);
        let mut room = [MaybeUninit::uninit(); ASIDE];
        let signals = due
            .filter(|_| {
                is_short
                    && buffers.frames == self.plan.delay
                    && !self.is_resizable
                    && !self.staging.rewrites.is_habit
            })
            .and_then(|piece| self.take(audio, conduit, piece)?.copy_rest(&mut room));
        let Some(signals) = signals else {
            return Progress::Unsent;
        };
        conduit.pass_reply();
        let flight = self.send(conduit, buffers, self.plan.delay);
        self.flights.adopt(flight, now);
        self.give(buffers, signals);
        Progress::Done
    }

    #[inline(always)]
    fn signal_size(&self, frames: u32) -> usize {
        self.staging.layout.output_signals().len() * frames as usize * size_of::<Sample>()
    }

    /// Sends the host's block in the first slot, which must be free.
    #[inline(always)]
    fn send(&mut self, conduit: &mut Conduit, buffers: &Buffers, latency: u32) -> Flight {
        let (start, frames, is_live) = (self.clock, buffers.frames, self.pace.is_live());
        self.outage.record(buffers, &(0..frames as usize), start);
        let piece = Piece {
            start,
            frames,
            latency,
            offset: Some(0),
        };
        let span = Span {
            start,
            end: i64::MAX,
            has_recap: false,
            oldest_note: i64::MIN,
        };
        let (number, mut slot) = conduit.request(0);
        let request = Request {
            seal: block::request_seal(number),
            flags: block::RUN
                | flag(block::SEEDED | block::SEEDED_CONTROLS, latency == 0)
                | flag(block::LIVE, is_live),
            frames,
            fpu: fpu::mode(),
            priority: conduit.priority_beside(self.priority),
            ..Request::default()
        };
        let mut is_written = slot.put(request).is_some();
        let mut ports = if is_live {
            slot.rest()
        } else {
            Cursor::over(self.flights.copy(0))
        };
        is_written &= self
            .staging
            .write_piece(&mut ports, buffers, &piece, request.flags, &span)
            .is_some();
        let copy = (!is_live).then_some(ports.position());
        if let Some(size) = copy {
            is_written &= slot.write(&self.flights.copy(0)[..size]).is_some();
        }
        if is_written {
            conduit.submit(0, self.priority == 0);
        } else {
            conduit.corrupt();
        }
        Flight {
            request,
            piece: Some(piece),
            copy,
            ..Flight::default()
        }
    }

    /// Takes in the reply for `piece` if it is there and ordinary, all but the signals, which it gives.
    #[inline(always)]
    fn take<'a>(
        &mut self,
        audio: &Audio,
        conduit: &'a Conduit,
        piece: Piece,
    ) -> Option<Cursor<'a>> {
        let (number, mut slot) = conduit.completed_reply(0)?;
        let reply = slot.get().filter(|reply: &Reply| {
            reply.seal == block::reply_seal(number) && reply.flags == block::SIGNALS
        })?;
        let size = self.signal_size(piece.frames);
        let signals = self
            .staging
            .read_around_signals(&mut slot, size, piece, &audio.ports);
        match signals {
            Some(_) => self.flights.note_reply(audio, conduit, reply, Some(piece)),
            None => drop(conduit.corrupt()),
        }
        signals
    }

    #[inline(always)]
    fn give(&mut self, buffers: &Buffers, signals: Cursor) {
        self.outage
            .pass(buffers, self.staging.layout.output_signals(), signals);
        self.emit_controls(buffers);
        self.last_slice = buffers.frames;
        self.clock += i64::from(buffers.frames);
    }
}
