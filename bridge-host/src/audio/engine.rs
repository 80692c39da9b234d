//! Runs the host's block: cuts it into pieces that the plugin accepts, or gathers it into such
//! pieces, and gives the host whatever output is due.
//!
//! A paced block finds its code and data cold, so it costs what it touches. What every block needs is
//! therefore inlined, and the rest is kept out of line.

use std::io;
use std::mem::MaybeUninit;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shm_protocol::formats::description::{Plugin, Role};
use shm_protocol::lv2::uris;
use shm_protocol::rpc::status::Wait;
use shm_protocol::shm::block::Flags;
use shm_protocol::shm::layout::Layout;
use shm_protocol::sys::clock;
use shm_protocol::sys::lookahead::Lookahead;
use shm_protocol::sys::memory::Cursor;
use shm_protocol::sys::prefetch::Part;
use shm_protocol::{narrow, try_lock, whole};

use super::call::{AudioCall, Limit};
use super::host_activity::HostActivity;
use super::outage::{Outage, Stretch};
use super::output_delay::frames;
use super::pending::Pending;
use super::plan::{Format, Plan};
use super::shared::Shared;
use super::staging::{Piece, Staging};
use crate::host::Host;
use crate::host::ports::Buffers;

/// The bytes of output that a pipeline can set aside on the host's stack, while the next request takes
/// their slot. Longer blocks have time to go through the delay.
const ASIDE: usize = 2048;

pub struct Engine {
    plan: Plan,
    /// The time of the next frame.
    clock: i64,
    /// The length of the last slice of the host's last block.
    last_slice: u32,
    /// How many frames have been gathered, once the host's blocks are being regrouped.
    gathered: Option<u32>,
    activity: HostActivity,
    appended_latency_port: Option<u32>,
    is_resizable: bool,
    pending: Pending,
    staging: Staging,
    outage: Outage,
    lookahead: Lookahead,
    has_looked_ahead: bool,
}

impl Engine {
    pub fn new(plugin: &Plugin, host: &Host, format: &Format) -> io::Result<Self> {
        let mut engine = Self {
            plan: format.plan,
            clock: 0,
            last_slice: 0,
            gathered: None,
            activity: HostActivity::new(plugin, format),
            appended_latency_port: plugin
                .appended_ports()
                .find_map(|(index, port)| (port.role == Some(Role::Latency)).then_some(index)),
            is_resizable: plugin.supports(uris::RESIZE),
            pending: Pending::new(format, &plugin.settings)?,
            staging: Staging::new(plugin, host, format)?,
            outage: Outage::new(plugin, &format.layout, format.rate)?,
            lookahead: Lookahead::default(),
            has_looked_ahead: false,
        };
        engine.start_delay();
        Ok(engine)
    }

    /// Goes on from where an engine with another format has stopped.
    pub fn take_over(&mut self, old: &mut Self) {
        self.clock = old.clock;
        self.activity.take_over(&old.activity);
        self.pending.take_over(&old.pending);
        self.staging.take_over(&mut old.staging);
        self.start_delay();
    }

    /// Forgets the sound so far. No request of a live server may be under way.
    pub fn reset(&mut self, shared: &Shared) {
        self.pending.clear();
        self.pending.has_replied = false;
        self.gathered = self.gathered.map(|_| 0);
        self.outage.reset();
        self.start_delay();
        // Hosts activate anew before they export.
        self.activity.forget();
        shared.gauges.set_wait(Wait::Export);
    }

    fn start_delay(&mut self) {
        self.staging.delay.clear();
        self.staging.delay.pad(
            self.clock..self.clock + i64::from(self.plan.delay),
            self.clock,
        );
        if self.gathered.is_some() {
            self.pad_for_regrouping();
        }
    }

    fn pad_for_regrouping(&mut self) {
        let start = self.clock + i64::from(self.plan.delay);
        self.staging.delay.pad(
            start..start + i64::from(self.plan.promise.nominal),
            self.clock,
        );
    }

    /// The frames by which the bridge delays the plugin's output.
    #[inline(always)]
    fn latency(&self) -> u32 {
        self.plan.delay + self.gathered.map_or(0, |_| self.plan.promise.nominal)
    }

    #[inline(always)]
    pub fn layout(&self) -> &Layout {
        &self.staging.layout
    }

    /// Whether the last block's output has been seen to be finite on its way to the host.
    #[inline(always)]
    pub fn has_finite_output(&self) -> bool {
        self.outage.is_finite
    }

    #[inline(always)]
    pub fn is_end_run_owed(&self) -> bool {
        self.pending.is_end_run_owed
    }

    #[inline(always)]
    fn begin<'a>(
        &self,
        shared: &'a Shared,
        buffers: Option<&'a Buffers<'a>>,
        now: Duration,
    ) -> AudioCall<'a> {
        let limit = match self.activity.wait() {
            Wait::Live => Limit::Deadline(self.activity.deadline(now)),
            Wait::MayBePlaying => self.pending.limit_in_doubt(),
            Wait::Export => Limit::Export,
        };
        let (priority, rests_on_priority) =
            (self.activity.priority, self.activity.rests_on_priority());
        AudioCall {
            shared,
            buffers,
            limit,
            clock: self.clock,
            priority,
            rests_on_priority,
            began: now,
            own: 0,
            client: try_lock(&shared.client),
        }
    }

    #[inline(always)]
    pub fn run<'a>(&mut self, shared: &'a Shared, buffers: &'a Buffers<'a>) {
        let (now, start) = (clock::now(), self.clock);
        shared.ports.prefetch();
        self.staging.prefetch();
        self.outage.begin();
        self.activity.observe(buffers, now);
        let mut call = self.begin(shared, Some(buffers), now);
        call.client().inspect(|client| client.prefetch());
        shared.gauges.set_wait(call.limit.wait());
        self.pending.has_dropped_events |= !self.staging.open(buffers, start);
        let is_whole = self.run_slices(&mut call, buffers);
        if self.pending.has_responses(shared) {
            self.exchange(&mut call, buffers, Flags::empty());
        }
        let is_faithful = is_whole && self.latency() == 0 && self.pending.has_replied;
        let until = self.deliveries_until();
        for output in &mut self.staging.atom_outputs {
            if self.is_resizable && self.plan.delay > 0 {
                output.make_room(buffers, &shared.host);
            }
            output.deliver(buffers, start, until, is_faithful, &self.staging.types);
        }
        if call.limit == Limit::Export && self.activity.wait() != Wait::Export {
            self.activity.forget();
        }
        shared.gauges.blocks.count(true);
        shared.gauges.missed_blocks.count(!is_whole);
        self.activity.leave();
    }

    /// Says whether the plugin's output was there for all of the block.
    #[inline(always)]
    fn run_slices(&mut self, call: &mut AudioCall, buffers: &Buffers) -> bool {
        let longest = self.plan.promise.piece(buffers.frames());
        if longest.is_none() && self.gathered.is_none() {
            self.begin_regrouping(call);
        }
        let (mut done, mut is_whole) = (0, true);
        loop {
            let room = self.gathered.map_or(longest.unwrap_or(1), |gathered| {
                self.plan.promise.nominal - gathered
            });
            let range = done as usize..(done + room.min(buffers.frames() - done)) as usize;
            done = narrow(range.end);
            is_whole &= self.run_slice(call, buffers, range);
            if done == buffers.frames() {
                return is_whole;
            }
        }
    }

    #[cold]
    fn begin_regrouping(&mut self, call: &mut AudioCall) {
        self.pending.collect_all(call, &mut self.staging);
        self.gathered = Some(0);
        self.pad_for_regrouping();
        call.shared
            .gauges
            .added_latency
            .store(self.latency(), Relaxed);
    }

    /// Without latency, even the events of a block without frames are due.
    #[inline(always)]
    fn deliveries_until(&self) -> i64 {
        if self.latency() == 0 {
            i64::MAX
        } else {
            self.clock
        }
    }

    /// Takes a range of the host's inputs, and gives it the same range of its outputs. Says whether the
    /// plugin's output was there for all of that.
    #[inline(always)]
    fn run_slice(&mut self, call: &mut AudioCall, buffers: &Buffers, range: Range<usize>) -> bool {
        self.last_slice = narrow(range.len());
        let times = self.clock..self.clock + i64::from(self.last_slice);
        // Signals that are due just now, with nothing to fade, need not go through the delay.
        let is_clean = self.outage.is_clean() && !range.is_empty();
        let is_due = |piece: Piece| is_clean && piece.due() == times;
        self.outage.record(buffers, &range, times.start);
        let piece = self.take_input(buffers, &range, &times);

        let (mut room, mut aside) = ([MaybeUninit::uninit(); ASIDE], None);
        if self.plan.delay > 0 {
            // The reply comes first, so that one slot serves a pipeline that keeps up.
            let mut room = Some(&mut room);
            self.pending
                .collect_before(call, &mut self.staging, times.end, |piece, signals| {
                    let Some(room) = room.take_if(|_| is_due(piece)) else {
                        return false;
                    };
                    aside = signals.copy_rest(room);
                    aside.is_some()
                });
            if range.start == 0 {
                self.staging.rewrites.give_early(buffers);
            }
        }
        if piece.is_some() {
            self.pending
                .send(call, &mut self.staging, buffers, piece, Flags::empty());
            if call.client().is_some_and(|client| client.may_look_ahead()) {
                self.lookahead.fetch_next();
                self.has_looked_ahead = true;
            }
        }
        let mut is_given = aside
            .map(|signals| self.outage.pass(buffers, &range, signals))
            .is_some();

        // A host reads a plugin's latency after its first block, and the next block needs the controls that
        // this one rewrites. So even a pipeline waits for those, if it may.
        let is_needed_now = !self.pending.has_replied || self.staging.rewrites.is_habit;
        let waits_for_all = self.plan.delay == 0 || (is_needed_now && !call.limit.skips_blocks());
        let give = |piece: Piece, signals: Cursor| {
            if is_due(piece) {
                self.outage.pass(buffers, &range, signals);
                is_given = true;
            }
            is_due(piece)
        };
        self.pending.collect_before(
            call,
            &mut self.staging,
            if waits_for_all { i64::MAX } else { times.end },
            give,
        );
        let is_whole = is_given || self.give_delayed(buffers, range.start, &times);
        self.emit_controls(buffers);
        (self.clock, call.clock) = (times.end, times.end);
        is_whole
    }

    #[inline(always)]
    pub fn wants_description(&self, shared: &Shared) -> bool {
        self.has_looked_ahead && self.lookahead.wants_description(shared.gauges.blocks.get())
    }

    /// Tells the instance that runs before this one which memory to fetch. The `owner` holds the engine.
    #[cold]
    pub fn describe(&self, owner: Part, shared: &Shared, buffers: &Buffers) {
        self.lookahead.describe(|add| {
            if let Some(client) = try_lock(&shared.client).as_deref().and_then(Option::as_ref) {
                client.list_parts(add);
            }
            add(owner);
            add(shared.ports.part());
            self.pending.list_parts(add);
            self.activity.list_parts(add);
            add(self.outage.part());
            self.staging.list_parts(buffers, add);
        });
    }

    /// The piece that a range of the host's inputs completes, and the time up to which it takes events.
    #[inline(always)]
    fn take_input(
        &mut self,
        buffers: &Buffers,
        range: &Range<usize>,
        times: &Range<i64>,
    ) -> Option<(Piece, i64)> {
        let (length, latency, nominal) = (
            narrow(range.len()),
            self.latency(),
            self.plan.promise.nominal,
        );
        let Some(gathered) = self.gathered else {
            let events_end = if range.end == buffers.frames() as usize {
                i64::MAX
            } else {
                times.end
            };
            let piece = Piece {
                start: times.start,
                frames: length,
                latency,
                offset: Some(range.start),
            };
            return (length >= self.plan.promise.min).then_some((piece, events_end));
        };
        self.staging.gather(buffers, range, gathered as usize);
        self.gathered = Some((gathered + length) % nominal);
        let piece = Piece {
            start: times.end - i64::from(nominal),
            frames: nominal,
            latency,
            offset: None,
        };
        (gathered + length == nominal).then_some((piece, times.end))
    }

    /// Writes the outputs for `times` from the delay, and fills its gaps. Says whether it had none.
    #[inline(never)]
    fn give_delayed(&mut self, buffers: &Buffers, offset: usize, times: &Range<i64>) -> bool {
        let wet = self.staging.delay.overlap(times);
        let own_latency = self.staging.latency_port.map_or(0, |index| {
            whole(f32::from_bits(buffers.ports().value(index)).into())
        });
        let latency = self.latency().saturating_add(own_latency);
        for (part, is_wet) in [
            (times.start..wet.start, false),
            (wet.clone(), true),
            (wet.end..times.end, false),
        ] {
            let stretch = Stretch {
                offset: offset + frames(part.start - times.start),
                times: part,
            };
            self.outage.emit(
                buffers,
                stretch,
                is_wet.then_some(&self.staging.delay),
                latency,
            );
        }
        wet == *times
    }

    #[inline(always)]
    fn emit_controls(&mut self, buffers: &Buffers) {
        self.staging.emit_controls(buffers);
        let added = self.latency() as f32;
        if let Some(index) = self.staging.latency_port.filter(|_| added > 0.0) {
            buffers.set_control(
                index,
                (f32::from_bits(buffers.ports().value(index)) + added).to_bits(),
            );
        }
        if let Some(index) = self.appended_latency_port {
            buffers.set_control(index, added.to_bits());
        }
    }

    /// Sends a request that runs no block, and gives the host the signals and controls that it changes.
    #[inline(never)]
    fn exchange(&mut self, call: &mut AudioCall, buffers: &Buffers, flags: Flags) {
        self.pending
            .send(call, &mut self.staging, buffers, None, flags);
        if self.plan.delay == 0 || !call.limit.skips_blocks() {
            self.pending.collect_all(call, &mut self.staging);
        }
        let times = self.clock - i64::from(self.last_slice)..self.clock;
        let is_rewritten = std::mem::take(&mut self.pending.has_new_signals)
            && self.latency() == 0
            && self.outage.is_clean();
        if is_rewritten
            && buffers.frames() >= self.last_slice
            && self.staging.delay.overlap(&times) == times
        {
            let stretch = Stretch {
                offset: (buffers.frames() - self.last_slice) as usize,
                times,
            };
            self.outage
                .emit(buffers, stretch, Some(&self.staging.delay), 0);
        }
        self.emit_controls(buffers);
    }

    /// Gives the plugin the responses that wait, or `end_run`, and the host what the plugin then writes.
    pub fn follow_up<'a>(&mut self, shared: &'a Shared, buffers: &'a Buffers<'a>, flags: Flags) {
        self.activity.enter();
        let mut call = self.begin(shared, Some(buffers), clock::now());
        self.exchange(&mut call, buffers, flags);
        let (start, until) = (
            self.clock - i64::from(buffers.frames()),
            self.deliveries_until(),
        );
        for output in self
            .staging
            .atom_outputs
            .iter_mut()
            .filter(|output| output.can_add(buffers))
        {
            output.deliver(buffers, start, until, true, &self.staging.types);
        }
        self.activity.leave();
    }

    pub fn select_program(&mut self, shared: &Shared, buffers: &Buffers, program: [u32; 2]) {
        self.pending.program = Some(program);
        let mut call = self.begin(shared, None, clock::now());
        self.exchange(&mut call, buffers, Flags::empty());
    }

    /// Waits for every request under way.
    pub fn settle(&mut self, shared: &Shared) {
        if !self.pending.is_empty() {
            let mut call = AudioCall {
                limit: Limit::Settling,
                ..self.begin(shared, None, clock::now())
            };
            self.pending.collect_all(&mut call, &mut self.staging);
        }
    }
}
