//! Waiting for the replies to flights, and taking them in.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use shm_protocol::shm::block::{self, Reply};

use super::{Flight, Flights};
use crate::audio::conduit::{Conduit, Patience};
use crate::audio::staging::{Piece, Staging};
use crate::audio::turn::{Turn, Waiting};
use crate::audio::{Audio, pace};
use crate::supervisor::failure::Trigger;

impl Flights {
    /// Takes in the replies whose output is due before `time`, as far as the turn waits for them.
    #[inline]
    pub fn land_before(&mut self, turn: &mut Turn, staging: &mut Staging, time: i64) {
        while self
            .queue
            .front()
            .is_some_and(|flight| flight.piece.is_none_or(|piece| piece.due().start < time))
            && self.land(turn, staging)
        {}
    }

    /// Takes in the oldest reply. It fails if that is late, or if the plugin stays down.
    #[inline]
    pub(super) fn land(&mut self, turn: &mut Turn, staging: &mut Staging) -> bool {
        let audio = turn.audio;
        while self.connect(turn, staging) {
            let Some(&flight) = self.queue.front() else {
                return true;
            };
            let [live, offline, call] = self.limits;
            let mut limit = if turn.is_live() || flight.request.has(block::LIVE) {
                (live, Trigger::HungLive)
            } else {
                (offline, Trigger::HungOffline)
            };
            if turn.waiting == Waiting::Settling && call < limit.0 {
                limit = (call, Trigger::HungInCall);
            }
            let Turn {
                waiting,
                own,
                conduit,
                ..
            } = turn;
            let Some(conduit) = conduit.as_mut().and_then(|conduit| conduit.as_mut()) else {
                break;
            };
            let mut at_once = 0;
            let deadline = match waiting {
                Waiting::Live(deadline) => Some(if *own >= self.queue.len() {
                    deadline
                } else {
                    &mut at_once
                }),
                _ => None,
            };
            let resize = |port, size| {
                staging
                    .atom_outputs
                    .iter_mut()
                    .find_map(|output| output.resize(port, size, &audio.host))
            };
            match conduit.await_reply(
                Patience {
                    deadline,
                    age: &mut self.age,
                    limit,
                },
                resize,
            ) {
                Ok(true)
                    if self
                        .read(conduit, staging, audio, flight, turn.clock)
                        .is_some() =>
                {
                    self.queue.pop_front();
                    self.taken &= !(1 << flight.slot);
                    self.age.restart();
                    audio.gauges.is_late.store(false, Relaxed);
                    return true;
                }
                Ok(true) => drop(conduit.corrupt()),
                // JACK takes the priority away while it freewheels.
                Ok(false) if turn.priority > 0 && pace::real_time_priority() == 0 => {
                    turn.waiting = Waiting::Offline
                }
                Ok(false) => {
                    audio.gauges.is_late.store(true, Relaxed);
                    return false;
                }
                Err(_) => {}
            }
        }
        false
    }

    #[inline]
    fn read(
        &mut self,
        conduit: &mut Conduit,
        staging: &mut Staging,
        audio: &Audio,
        flight: Flight,
        clock: i64,
    ) -> Option<()> {
        let (number, mut slot) = conduit.completed_reply(flight.slot)?;
        let reply: Reply = slot
            .get()
            .filter(|reply: &Reply| reply.seal == block::reply_seal(number))?;
        let has_signals = reply.flags & block::SIGNALS != 0;
        if (reply.flags ^ flight.request.flags) & block::PROGRAM != 0
            || (flight.piece.is_some() && !has_signals)
        {
            return None;
        }
        staging.read(&mut slot, reply.flags, flight.piece, &audio.ports, clock)?;
        self.note_reply(audio, conduit, reply, flight.piece);
        conduit.pass_reply();
        Some(())
    }

    /// Notes what a sound reply, for `piece` or a follow-up, says of the plugin.
    #[inline(always)]
    pub fn note_reply(
        &mut self,
        audio: &Audio,
        conduit: &Conduit,
        reply: Reply,
        piece: Option<Piece>,
    ) {
        self.is_end_run_owed = reply.flags & block::END_RUN_OWED != 0;
        self.has_new_signals = reply.flags & block::SIGNALS != 0 && piece.is_none();
        let Some(piece) = piece else { return };
        self.has_landed = true;
        if !conduit.link.has_played.load(Relaxed) {
            conduit.link.has_played.store(true, SeqCst);
        }
        if reply.busy != 0 {
            let load = self.load.add(reply.busy, piece.frames);
            audio.gauges.load.store(load.to_bits(), Relaxed);
        }
    }
}
