//! Waiting for the replies to pending requests, and taking them in.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use shm_protocol::rpc::status::Wait;
use shm_protocol::shm::block::{Flags, Reply};
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::clock;
use shm_protocol::sys::memory::Cursor;

use super::{Pending, Sent};
use crate::audio::call::{AudioCall, Limit};
use crate::audio::ring_client::SLICE;
use crate::audio::staging::{Piece, Staging};
use crate::audio::timeouts::Overdue;
use crate::host::ports::Buffers;
use crate::server::inbox::{Down, Trigger};
use crate::sys::cancellation;
use crate::sys::stopwatch::Stopwatch;

impl Pending {
    /// Takes in the replies whose output is due before `time`, as far as the call waits for them. A piece's
    /// signals are first offered to `take`, and are delayed unless that says that it has taken them.
    #[inline(always)]
    pub fn collect_before(
        &mut self,
        call: &mut AudioCall,
        staging: &mut Staging,
        time: i64,
        mut take: impl FnMut(Piece, Cursor) -> bool,
    ) {
        while self
            .queue
            .front()
            .is_some_and(|sent| sent.piece.is_none_or(|piece| piece.due().start < time))
            && self.collect(call, staging, &mut take)
        {}
    }

    /// Takes in every reply, as far as the call waits for them.
    #[inline(never)]
    pub fn collect_all(&mut self, call: &mut AudioCall, staging: &mut Staging) {
        self.collect_before(call, staging, i64::MAX, |_, _| false);
    }

    /// Takes in the oldest reply. It fails if that is late, or if the plugin stays down.
    #[inline(always)]
    pub(super) fn collect(
        &mut self,
        call: &mut AudioCall,
        staging: &mut Staging,
        take: &mut impl FnMut(Piece, Cursor) -> bool,
    ) -> bool {
        while self.connect(call, staging) {
            let Some(&sent) = self.queue.front() else {
                return true;
            };
            let until = call.deadline(self.queue.len()).min(call.began + SLICE);
            let Some(client) = call.client() else { break };
            if !matches!(client.is_complete(), Ok(true)) {
                if !until.is_zero() {
                    client.wait_briefly(until);
                }
                if !matches!(client.is_complete(), Ok(true)) {
                    match self.await_reply(call, staging, sent) {
                        Ok(true) => {}
                        Ok(false) => break,
                        Err(Down) => continue,
                    }
                }
            }
            if self.read(call, staging, sent, take).is_some() {
                return true;
            }
            call.client().map(|client| client.corrupt());
        }
        false
    }

    /// Goes on waiting for the oldest request, and says whether its reply came in time. The plugin's
    /// callbacks are answered meanwhile.
    #[cold]
    fn await_reply(
        &mut self,
        call: &mut AudioCall,
        staging: &mut Staging,
        sent: Sent,
    ) -> Result<bool, Down> {
        let _held = cancellation::Held::new();
        let (shared, buffers, mut waited) =
            (call.shared, call.buffers, Stopwatch::start(clock::now()));
        let mut counted = Duration::ZERO;
        call.client().ok_or(Down)?.note_slow_reply();
        loop {
            let (client, asked) = (call.client().ok_or(Down)?, clock::now());
            if client.is_complete()? {
                return Ok(true);
            }
            client.check()?;
            let resize = |buffers: &Buffers, port, size| {
                staging
                    .atom_outputs
                    .iter_mut()
                    .find_map(|output| output.resize(buffers, port, size, &shared.host))
            };
            let has_scheduled = client.serve_mailbox(|port, size| {
                buffers.and_then(|buffers| { resize }(buffers, port, size))
            })?;
            let now = clock::now();
            // A host that does work in line is exporting, and takes that time itself.
            match &mut call.limit {
                Limit::Deadline(deadline) if has_scheduled && *deadline > asked => {
                    *deadline += now - asked
                }
                _ if has_scheduled => counted += Stopwatch::start(asked).lap(now),
                _ => {}
            }
            let waited = waited.lap(now);
            self.note_held(
                call,
                waited.saturating_sub(std::mem::replace(&mut counted, waited)),
            );
            self.judge(call, sent, now, waited)?;
            if now >= call.deadline(self.queue.len()) && call.has_lost_priority() {
                call.limit = Limit::Export;
            }
            let deadline = call.deadline(self.queue.len());
            let is_lending = call.limit.wait() == Wait::Live || now < call.began + SLICE;
            let client = call.client().ok_or(Down)?;
            if now >= deadline {
                client.nudge();
                shared.gauges.is_late.store(true, Relaxed);
                return Ok(false);
            }
            client.wait(now, deadline.min(now + SLICE), is_lending);
            if !client.is_complete()? {
                client.nudge();
            }
        }
    }

    /// Fails the link if the oldest request has hung. This call has `waited` for it so far.
    fn judge(
        &mut self,
        call: &mut AudioCall,
        sent: Sent,
        now: Duration,
        waited: Duration,
    ) -> Result<(), Down> {
        let (limit, age) = (call.limit, self.age.lap(now));
        let client = call.client().ok_or(Down)?;
        let [age, waited] = [age, waited].map(|wait| client.link.server().running_time(wait));
        let request = Overdue {
            sent: sent.wait,
            now: limit.wait(),
            rests_on_priority: sent.rests_on_priority,
            is_first: !client.link.has_played.load(Relaxed),
            is_working: client.is_working(),
        };
        let verdict = match limit {
            // A host that stops playing must not be held for longer than one that plays.
            Limit::Settling
                if sent.wait != Wait::Export
                    && waited > self.timeouts.hang
                    && !request.is_working =>
            {
                Some(Trigger::HungLive)
            }
            Limit::Settling if age > self.timeouts.call => Some(Trigger::HungInCall),
            _ => self.timeouts.verdict(request, age),
        };
        verdict.map_or(Ok(()), |trigger| {
            client
                .link
                .stalled_ms
                .store(age.as_millis().try_into().unwrap_or(u32::MAX), SeqCst);
            Err(client.link.fail(trigger, Some(Place::Run)))
        })
    }

    /// Takes in the reply to the oldest request, which is complete. It fails if that is unsound.
    #[inline(always)]
    fn read(
        &mut self,
        call: &mut AudioCall,
        staging: &mut Staging,
        sent: Sent,
        take: &mut impl FnMut(Piece, Cursor) -> bool,
    ) -> Option<()> {
        let (shared, clock) = (call.shared, call.clock);
        let client = call.client()?;
        let mut slot = client.slot(sent.slot);
        let reply: Reply = slot
            .get()
            .filter(|reply: &Reply| reply.seal == client.reply_seal())?;
        let has_signals = reply.flags.contains(Flags::SIGNALS);
        if (reply.flags ^ sent.request.flags).contains(Flags::PROGRAM)
            || (sent.piece.is_some() && !has_signals)
        {
            return None;
        }
        staging.read(
            &mut slot,
            reply.flags,
            sent.piece,
            &shared.ports,
            clock,
            take,
        )?;
        client.pass_reply(if sent.piece.is_some() { reply.busy } else { 0 });
        self.queue.pop_front();
        self.taken &= !(1 << sent.slot);
        self.age = Stopwatch::UNSTARTED;
        self.held = Duration::ZERO;
        shared.gauges.is_late.store(false, Relaxed);
        self.is_end_run_owed = reply.flags.contains(Flags::END_RUN_OWED);
        self.has_new_signals = has_signals && sent.piece.is_none();
        if let Some(piece) = sent.piece {
            self.has_replied = true;
            if !client.link.has_played.load(Relaxed) {
                client.link.has_played.store(true, SeqCst);
            }
            if reply.busy != 0 {
                shared
                    .gauges
                    .load
                    .store(self.load.add(reply.busy, piece.frames).to_bits(), Relaxed);
            }
        }
        Some(())
    }
}
