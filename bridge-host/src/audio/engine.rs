//! Runs the host's block: cuts it into pieces that the plugin accepts, or gathers it into such
//! pieces, and gives the host whatever output is due.

mod steady;

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use shm_protocol::formats::description::{Plugin, Role};
use shm_protocol::lv2::uris;
use shm_protocol::narrow;
use shm_protocol::shm::layout::Layout;
use shm_protocol::sys::futex::{self, MILLISECOND};
use shm_protocol::whole;

use self::steady::Progress;
use super::Audio;
use super::flights::Flights;
use super::outage::{Outage, Stretch};
use super::pace::{self, Pace};
use super::ports::Buffers;
use super::staging::{Piece, Staging};
use super::tape::frames;
use super::turn::{Turn, Waiting};
use crate::audio::plan::Plan;
use crate::host::Host;
use crate::sys::cancellation;
use crate::sys::stopwatch::milliseconds;

/// The deadline where two periods are shorter.
const LEAST_DEADLINE: u64 = 20 * MILLISECOND;

pub struct Engine {
    plan: Plan,
    /// The time of the next frame.
    clock: i64,
    /// The length of the host's last block, and of the last slice of that.
    last_frames: u32,
    last_slice: u32,
    /// How many frames have been gathered, once the host's blocks are being regrouped.
    gathered: Option<u32>,
    pace: Pace,
    /// The real-time priority that the host had at its first block, or when its pace last changed.
    priority: u32,
    /// Whether no block has run since `activate`.
    is_fresh: bool,
    /// A frame's length in nanoseconds, times 2^16.
    frame_time: u64,
    /// The deadline that the user has set.
    patience: Option<u64>,
    free_wheeling_port: Option<u32>,
    appended_latency_port: Option<u32>,
    is_resizable: bool,
    flights: Flights,
    staging: Staging,
    outage: Outage,
}

impl Engine {
    pub fn new(
        plugin: &Plugin,
        rate: f64,
        host: &Host,
        plan: Plan,
        layout: &Layout,
    ) -> io::Result<Self> {
        let with_role = |ports: &[u32], role| {
            ports
                .iter()
                .copied()
                .find(|&index| plugin.ports[index as usize].role == Some(role))
        };
        let appended = |role| {
            let mut ports = plugin.appended_ports();
            ports.find_map(|(index, port)| (port.role == Some(role)).then_some(index))
        };
        let mut engine = Self {
            plan,
            clock: 0,
            last_frames: 0,
            last_slice: 0,
            gathered: None,
            pace: Pace::default(),
            priority: 0,
            is_fresh: true,
            frame_time: u64::from(whole(1e9 / rate.max(1000.0) * 256.0)) << 8,
            patience: plugin.settings.deadline_ms.map(milliseconds),
            free_wheeling_port: with_role(&layout.control_inputs, Role::FreeWheeling)
                .or_else(|| appended(Role::FreeWheeling)),
            appended_latency_port: appended(Role::Latency),
            is_resizable: plugin.supports(uris::RESIZE),
            flights: Flights::new(layout, &plugin.settings, rate)?,
            staging: Staging::new(plugin, rate, host, plan, layout)?,
            outage: Outage::new(plugin, layout, rate)?,
        };
        engine.start_tape();
        Ok(engine)
    }

    /// Goes on from where an engine with another plan has stopped.
    pub fn succeed(&mut self, old: &mut Self) {
        self.clock = old.clock;
        self.flights.succeed(&old.flights);
        self.staging.succeed(&mut old.staging);
        self.start_tape();
    }

    /// Forgets the sound so far. No request of a live server may be under way.
    pub fn reset(&mut self, audio: &Audio) {
        self.flights.clear();
        self.flights.has_landed = false;
        self.gathered = self.gathered.map(|_| 0);
        (self.last_frames, self.is_fresh) = (0, true);
        self.outage.reset();
        self.start_tape();
        // Hosts activate anew before they export.
        self.pace.doubt();
        audio.gauges.is_live.store(false, Relaxed);
    }

    fn start_tape(&mut self) {
        self.staging.tape.clear();
        self.staging.tape.pad(
            self.clock..self.clock + i64::from(self.plan.delay),
            self.clock,
        );
        if self.gathered.is_some() {
            self.pad_for_regrouping();
        }
    }

    fn pad_for_regrouping(&mut self) {
        let start = self.clock + i64::from(self.plan.delay);
        self.staging.tape.pad(
            start..start + i64::from(self.plan.promise.nominal),
            self.clock,
        );
    }

    /// The frames by which the bridge delays the plugin's output.
    #[inline(always)]
    fn latency(&self) -> u32 {
        self.plan.delay + self.gathered.map_or(0, |_| self.plan.promise.nominal)
    }

    pub fn last_frames(&self) -> u32 {
        self.last_frames
    }

    #[inline(always)]
    pub fn is_end_run_owed(&self) -> bool {
        self.flights.is_end_run_owed
    }

    #[inline(always)]
    fn duration(&self, frames: u32) -> u64 {
        u64::from(frames).saturating_mul(self.frame_time) >> 16
    }

    /// When a call that begins `now` must have ended, if the host is live.
    #[inline(always)]
    fn deadline(&self, now: u64) -> Option<u64> {
        let patience = self.patience.unwrap_or_else(|| {
            LEAST_DEADLINE.max(2 * self.duration(self.last_frames.max(self.plan.period)))
        });
        // Waking up takes time too.
        self.pace
            .is_live()
            .then_some(now + patience - patience / 20)
    }

    fn begin<'a>(&self, audio: &'a Audio, now: u64) -> Turn<'a> {
        let waiting = self.deadline(now).map_or(Waiting::Offline, Waiting::Live);
        Turn::new(audio, waiting, self.clock, self.priority, now)
    }

    #[inline(always)]
    fn observe(&mut self, buffers: &Buffers, now: u64) {
        let was_live = self.pace.is_live();
        if self
            .free_wheeling_port
            .is_some_and(|index| f32::from_bits(buffers.control(index)) > 0.0)
        {
            self.pace.doubt();
        } else {
            self.pace.observe(
                now,
                self.duration(buffers.frames),
                self.duration(self.plan.period),
            );
        }
        if self.pace.is_live() != was_live || self.is_fresh {
            self.is_fresh = false;
            self.priority = pace::real_time_priority();
        }
    }

    #[inline(always)]
    pub fn run(&mut self, audio: &Audio, buffers: &Buffers) {
        let (now, start) = (futex::now(), self.clock);
        self.last_frames = buffers.frames;
        self.pace.enter();
        self.observe(buffers, now);
        self.flights.has_dropped_events |= !self.staging.open(buffers, start);
        let is_whole = match self.run_steadily(audio, buffers, now) {
            Progress::Done => true,
            progress => self.run_from(progress, audio, buffers, now),
        };

        let is_faithful = is_whole && self.latency() == 0 && self.flights.has_landed;
        let until = self.deliveries_until();
        for output in &mut self.staging.atom_outputs {
            output.deliver(buffers, start, until, is_faithful, &self.staging.types);
        }
        let gauges = &audio.gauges;
        gauges.is_live.store(self.pace.is_live(), Relaxed);
        gauges
            .blocks
            .store(gauges.blocks.load(Relaxed) + 1, Relaxed);
        gauges.missed_blocks.store(
            gauges.missed_blocks.load(Relaxed) + u64::from(!is_whole),
            Relaxed,
        );
        self.pace.leave();
    }

    /// Takes any block from where [`steady`] has left it. Says whether the plugin's output was there for
    /// all of it.
    #[cold]
    fn run_from(&mut self, progress: Progress, audio: &Audio, buffers: &Buffers, now: u64) -> bool {
        let _held = cancellation::Held::new();
        let mut turn = self.begin(audio, now);
        let is_whole = if progress == Progress::Sent {
            turn.own = 1;
            self.give_slice(&mut turn, buffers, 0..buffers.frames as usize)
        } else {
            self.run_slices(&mut turn, buffers)
        };
        if self.flights.has_responses(audio) {
            self.exchange(&mut turn, buffers, 0);
        }
        if self.is_resizable && self.plan.delay > 0 {
            for output in &mut self.staging.atom_outputs {
                output.make_room(&audio.host);
            }
        }
        if !turn.is_live() && self.pace.is_live() {
            self.pace.doubt();
            self.priority = 0;
        }
        is_whole
    }

    fn run_slices(&mut self, turn: &mut Turn, buffers: &Buffers) -> bool {
        let longest = self.plan.promise.piece(buffers.frames);
        if longest.is_none() && self.gathered.is_none() {
            self.flights.land_before(turn, &mut self.staging, i64::MAX);
            self.gathered = Some(0);
            self.pad_for_regrouping();
            turn.audio
                .gauges
                .added_latency
                .store(self.latency(), Relaxed);
        }

        let (mut done, mut is_whole) = (0, true);
        loop {
            let room = self.gathered.map_or(longest.unwrap_or(1), |gathered| {
                self.plan.promise.nominal - gathered
            });
            let range = done as usize..(done + room.min(buffers.frames - done)) as usize;
            done = narrow(range.end);
            self.take_slice(turn, buffers, range.clone());
            is_whole &= self.give_slice(turn, buffers, range);
            if done == buffers.frames {
                return is_whole;
            }
        }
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

    /// Takes a range of the host's inputs, and sends the piece that it completes.
    fn take_slice(&mut self, turn: &mut Turn, buffers: &Buffers, range: Range<usize>) {
        let (length, latency, nominal) = (
            narrow(range.len()),
            self.latency(),
            self.plan.promise.nominal,
        );
        let times = self.clock..self.clock + i64::from(length);
        self.outage.record(buffers, &range, times.start);
        let piece = match self.gathered {
            Some(gathered) => {
                self.staging.gather(buffers, &range, gathered as usize);
                self.gathered = Some((gathered + length) % nominal);
                (gathered + length == nominal).then_some((
                    Piece {
                        start: times.end - i64::from(nominal),
                        frames: nominal,
                        latency,
                        offset: None,
                    },
                    times.end,
                ))
            }
            None => {
                let events_end = if range.end == buffers.frames as usize {
                    i64::MAX
                } else {
                    times.end
                };
                (length >= self.plan.promise.min).then_some((
                    Piece {
                        start: times.start,
                        frames: length,
                        latency,
                        offset: Some(range.start),
                    },
                    events_end,
                ))
            }
        };
        if self.plan.delay > 0 {
            // Then one slot serves a pipeline that keeps up, and the two cores share the fewest cache lines.
            self.flights.land_before(turn, &mut self.staging, times.end);
            if range.start == 0 {
                self.staging.rewrites.give_early(buffers);
            }
        }
        if piece.is_some() {
            self.flights
                .send(turn, &mut self.staging, buffers, piece, 0);
        }
    }

    /// Gives the host a range of its outputs. Says whether the plugin's output was there for all of it.
    fn give_slice(&mut self, turn: &mut Turn, buffers: &Buffers, range: Range<usize>) -> bool {
        self.last_slice = narrow(range.len());
        let (times, latency) = (
            self.clock..self.clock + i64::from(self.last_slice),
            self.latency(),
        );
        // A host reads a plugin's latency after its first block, and the next block needs the controls that
        // this one rewrites. So even a pipeline waits for those, if it may.
        let is_needed_now = !self.flights.has_landed || self.staging.rewrites.is_habit;
        let waits_for_all = self.plan.delay == 0 || (is_needed_now && !turn.is_live());
        self.flights.land_before(
            turn,
            &mut self.staging,
            if waits_for_all { i64::MAX } else { times.end },
        );

        let wet = self.staging.tape.overlap(&times);
        let own_latency = self.staging.latency_port.map_or(0, |index| {
            whole(f32::from_bits(buffers.ports.value(index)).into())
        });
        for (part, is_wet) in [
            (times.start..wet.start, false),
            (wet.clone(), true),
            (wet.end..times.end, false),
        ] {
            let stretch = Stretch {
                offset: range.start + frames(part.start - times.start),
                times: part,
            };
            self.outage.emit(
                buffers,
                self.staging.layout.output_signals(),
                stretch,
                is_wet.then_some(&self.staging.tape),
                latency.saturating_add(own_latency),
            );
        }
        self.emit_controls(buffers);
        (self.clock, turn.clock) = (times.end, times.end);
        wet == times
    }

    #[inline(always)]
    fn emit_controls(&mut self, buffers: &Buffers) {
        self.staging.emit_controls(buffers);
        let added = self.latency() as f32;
        if let Some(index) = self.staging.latency_port.filter(|_| added > 0.0) {
            buffers.set_control(
                index,
                (f32::from_bits(buffers.ports.value(index)) + added).to_bits(),
            );
        }
        if let Some(index) = self.appended_latency_port {
            buffers.set_control(index, added.to_bits());
        }
    }

    /// Sends a request that runs no block, and gives the host the signals and controls that it changes.
    fn exchange(&mut self, turn: &mut Turn, buffers: &Buffers, flags: u32) {
        let _held = cancellation::Held::new();
        self.flights
            .send(turn, &mut self.staging, buffers, None, flags);
        if self.plan.delay == 0 || !turn.is_live() {
            self.flights.land_before(turn, &mut self.staging, i64::MAX);
        }
        let times = self.clock - i64::from(self.last_slice)..self.clock;
        let is_rewritten = std::mem::take(&mut self.flights.has_new_signals)
            && self.latency() == 0
            && self.outage.is_clean();
        if is_rewritten
            && buffers.frames >= self.last_slice
            && self.staging.tape.overlap(&times) == times
        {
            let stretch = Stretch {
                offset: (buffers.frames - self.last_slice) as usize,
                times,
            };
            self.outage.emit(
                buffers,
                self.staging.layout.output_signals(),
                stretch,
                Some(&self.staging.tape),
                0,
            );
        }
        self.emit_controls(buffers);
    }

    /// Gives the plugin the responses that wait, or `end_run`, and the host what the plugin then writes.
    pub fn follow_up(&mut self, audio: &Audio, buffers: &Buffers, flags: u32) {
        self.pace.enter();
        let mut turn = self.begin(audio, futex::now());
        self.exchange(&mut turn, buffers, flags);
        let (start, until) = (
            self.clock - i64::from(buffers.frames),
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
        self.pace.leave();
    }

    pub fn select_program(&mut self, audio: &Audio, buffers: &Buffers, program: [u32; 2]) {
        self.flights.program = Some(program);
        let mut turn = self.begin(audio, futex::now());
        self.exchange(&mut turn, buffers, 0);
    }

    /// Waits for every request under way.
    pub fn settle(&mut self, audio: &Audio) {
        if !self.flights.is_empty() {
            let mut turn = Turn::new(audio, Waiting::Settling, self.clock, 0, futex::now());
            self.flights
                .land_before(&mut turn, &mut self.staging, i64::MAX);
        }
    }
}
