//! Decides when a spinner saves more processor time than it burns. It needs no thread and no clock.
//!
//! A *burst* is a run of direct blocks that follow each other closely, of whichever instances: a
//! host's cycle, or a whole export. A spinner spares each block the cost of lending, and burns a second
//! core from that block's start to the next one's. The difference is the block's *gain*. A spinner is
//! woken where the last bursts, or this one so far, promise enough gain to pay for waking it.
//!
//! A dropout is worse than a busy core. So where lent bursts would fill most of a playing host's time,
//! the host is *short of time*: what a spinner burns counts for less, and it waits longer for a block.

use std::ops::Range;
use std::time::Duration;

use shm_protocol::shm::block::{Flags, Request};
use shm_protocol::shm::handoff::LONGEST_INTERVAL;
use shm_protocol::sys::clock::nanoseconds;

/// What it costs to wake a spinner, with the blocks that it comes too late for and its idle spinning at the
/// end, in nanoseconds.
const WAKE_COST: i64 = 50_000;
/// That holds where a spinner spares a block this much. Where lending is slower, so is waking, and gains
/// are scaled down to match, as far as the greater figure.
const USUAL_SAVING: i64 = 12_500;
const GREATEST_SAVING: i64 = 45_000;
/// The most nanoseconds that cold caches add after a lent block.
const GREATEST_SLOWDOWN: u32 = 15_000;
/// The least time that a spinner waits for the next block.
const LEAST_LINGER: Duration = Duration::from_micros(40);
/// How long it waits for its first block, which follows a lent one.
const FIRST_LINGER: Duration = Duration::from_micros(80);
/// Gain counts only this far from zero, so that a long burst is judged by its recent past.
const MEMORY: i64 = 4 * WAKE_COST;
/// The pause after the second disturbance in a row. Each further one doubles it.
const FIRST_PAUSE: Duration = Duration::from_micros(125);
const MOST_STRIKES: u32 = 12;
/// Each cycle of a pause may be a dropout for a host that is short of time, so its pauses end after this long.
const URGENT_PAUSE: Duration = Duration::from_millis(8);
/// The time over which the bursts' share of it is taken.
const WINDOW: Duration = Duration::from_millis(50);
/// What a spinner burns is divided by this while the host is short of time.
const DISCOUNT: i64 = 8;

/// The time that a spinner spares a block. The stub measures only the wait, and a switch of process also
/// slows both sides down after it, by about as much again but no more than [`GREATEST_SLOWDOWN`].
#[inline(always)]
pub fn saved(lending_cost: u32) -> Duration {
    Duration::from_nanos(u64::from(lending_cost) + u64::from(lending_cost.min(GREATEST_SLOWDOWN)))
}

/// How long a spinner waits for the next block: about as long as it costs to sleep and be woken by that.
/// For a host that is short of time, it waits for as long as a burst may pause.
#[inline(always)]
pub fn linger(lending_cost: u32, is_short_of_time: bool) -> Duration {
    if is_short_of_time {
        LONGEST_INTERVAL
    } else {
        (2 * saved(lending_cost)).clamp(LEAST_LINGER, LONGEST_INTERVAL)
    }
}

/// The same before its first block, when it does not yet know the cost of lending.
pub fn first_linger(is_short_of_time: bool) -> Duration {
    if is_short_of_time {
        LONGEST_INTERVAL
    } else {
        FIRST_LINGER
    }
}

/// The gain of a run of blocks, in the nanoseconds of a machine with the [usual saving](USUAL_SAVING).
#[derive(Clone, Copy, Debug, Default)]
pub struct Gain(i64);

impl Gain {
    /// Adds a block that would take `interval` up to the next if it were handed to a spinner.
    #[inline(always)]
    pub fn add(&mut self, lending_cost: u32, interval: Duration, is_short_of_time: bool) {
        let burnt = nanoseconds(interval.min(LONGEST_INTERVAL)).cast_signed();
        let burnt = burnt / if is_short_of_time { DISCOUNT } else { 1 };
        let saved = nanoseconds(saved(lending_cost)).cast_signed();
        let gain = (saved - burnt) * USUAL_SAVING / saved.clamp(USUAL_SAVING, GREATEST_SAVING);
        self.0 = (self.0 + gain).clamp(-MEMORY, MEMORY);
    }

    #[inline(always)]
    pub fn is_a_loss(self) -> bool {
        self.0 < -2 * WAKE_COST
    }
}

/// The share of the time that bursts fill, or would fill if every block were lent.
#[derive(Default)]
struct Share {
    since: Duration,
    filled: Duration,
    is_large: bool,
}

impl Share {
    fn add(&mut self, now: Duration, time: Duration) {
        self.filled += time;
        let passed = now.saturating_sub(self.since);
        if passed >= WINDOW {
            // It becomes large at a half and stays so down to a third, since a spinner only estimates it.
            let parts = if self.is_large { 3 } else { 2 };
            self.is_large = std::mem::take(&mut self.filled) * parts > passed;
            self.since = now;
        }
    }
}

#[derive(Default)]
pub struct Bursts {
    last_start: Duration,
    share: Share,
    is_playing: bool,
    gain: Gain,
    /// The gains of the last two bursts. A slow plugin may cut each cycle in two.
    earlier: [Gain; 2],
    /// How often spinners were disturbed lately, and the time in which none is woken for that reason.
    strikes: u32,
    pause: Range<Duration>,
}

impl Bursts {
    pub fn is_short_of_time(&self) -> bool {
        self.is_playing && self.share.is_large
    }

    /// Notes a lent block that starts `now`, and says whether to wake a spinner for those that follow.
    /// While one `is_spinning`, it has the other blocks, and the burst goes on.
    pub fn note_lent(&mut self, now: Duration, request: &Request, is_spinning: bool) -> bool {
        let interval = now.saturating_sub(std::mem::replace(&mut self.last_start, now));
        // A host that cannot keep up is no longer taken for live, but its thread keeps its priority.
        self.is_playing = request.has(Flags::LIVE) || request.priority.is_real_time();
        if interval <= LONGEST_INTERVAL {
            let cost = request.lending_cost;
            let if_spun = interval.saturating_sub(saved(cost));
            self.share.add(now, interval);
            self.gain.add(cost, if_spun, self.is_short_of_time());
        } else if !is_spinning {
            self.earlier = [std::mem::take(&mut self.gain), self.earlier[0]];
        }
        let expected = self.earlier[0].0.max(self.earlier[1].0) - self.gain.0.abs();
        let pays = expected > WAKE_COST || self.gain.0 > 2 * WAKE_COST;
        // A slow moment cuts a cycle into bursts that are too short to promise anything.
        let helps = self.is_short_of_time() && self.gain.0 + self.earlier[0].0 >= 0;
        !self.is_pausing(now) && (pays || helps)
    }

    /// The host may have become short of time since the pause began.
    fn is_pausing(&self, now: Duration) -> bool {
        let is_cut_short = self.is_short_of_time() && now >= self.pause.start + URGENT_PAUSE;
        now < self.pause.end && !is_cut_short
    }

    /// Notes that a spinner goes to sleep, with the gain of its blocks, the time that they would have
    /// taken if lent, and the start of the last.
    pub fn note_spun(&mut self, gain: Gain, time_if_lent: Duration, last_start: Duration) {
        self.share.add(last_start, time_if_lent);
        self.gain = Gain((self.gain.0 + gain.0).clamp(-MEMORY, MEMORY));
        self.last_start = self.last_start.max(last_start);
        if gain.0 > WAKE_COST {
            self.strikes /= 2;
        }
    }

    /// Notes that a spinner was slow to wake. That has not held the host up, so one that is short of time
    /// goes on asking.
    pub fn note_late_start(&mut self, now: Duration) {
        if !self.is_short_of_time() {
            self.note_disturbance(now);
        }
    }

    /// Notes that a spinner had no core to itself. The next waits, and longer each time.
    pub fn note_disturbance(&mut self, now: Duration) {
        if let Some(doublings) = self.strikes.checked_sub(1) {
            self.pause = now..now + FIRST_PAUSE * (1 << doublings);
        }
        self.strikes = (self.strikes + 1).min(MOST_STRIKES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LENDING_COST: u32 = 5_000;

    /// Lends blocks from a time on, and gives the first that asks for a spinner.
    fn lend(
        bursts: &mut Bursts,
        flags: Flags,
        from_us: u64,
        blocks: u64,
        interval_us: u64,
    ) -> Option<u64> {
        let request = Request {
            flags,
            lending_cost: LENDING_COST,
            ..Request::default()
        };
        let start = |block| Duration::from_micros(from_us + block * interval_us);
        let asking: Vec<_> = (0..blocks)
            .filter(|&block| bursts.note_lent(start(block), &request, false))
            .collect();
        asking.first().copied()
    }

    /// The same for a live host's cycle with this number. Cycles are 100 ms apart.
    fn cycle(bursts: &mut Bursts, number: u64, blocks: u64, interval_us: u64) -> Option<u64> {
        lend(
            bursts,
            Flags::LIVE,
            100_000 * (number + 1),
            blocks,
            interval_us,
        )
    }

    /// Whether the last of a hundred cycles of 3 ms asks for a spinner.
    fn settles_on_spinner(
        bursts: &mut Bursts,
        flags: Flags,
        blocks: u64,
        interval_us: u64,
    ) -> bool {
        let from = u64::try_from(bursts.last_start.as_micros()).unwrap() + 1000;
        let asked: Vec<_> = (0..100)
            .map(|number| lend(bursts, flags, from + 3000 * number, blocks, interval_us))
            .collect();
        asked[99].is_some()
    }

    #[test]
    fn host_that_is_short_of_time_gets_a_spinner_that_burns_more_than_it_saves() {
        let mut bursts = Bursts::default();
        let asked =
            [30, 60, 30, 15].map(|blocks| settles_on_spinner(&mut bursts, Flags::LIVE, blocks, 40));
        assert_eq!(asked, [false, true, true, false]);
    }

    #[test]
    fn neither_an_export_nor_a_host_that_lending_hardly_slows_gets_such_a_spinner() {
        for (flags, blocks, interval_us) in [(Flags::empty(), 60, 40), (Flags::LIVE, 20, 120)] {
            assert!(!settles_on_spinner(
                &mut Bursts::default(),
                flags,
                blocks,
                interval_us
            ));
        }
    }

    #[test]
    fn lone_paced_instances_and_heavy_ones_never_get_a_spinner() {
        for (blocks, interval_us) in [(1, 0), (2, 7), (500, 40), (100, 400)] {
            let mut bursts = Bursts::default();
            assert!(
                (0..20).all(|number| cycle(&mut bursts, number, blocks, interval_us).is_none())
            );
        }
    }

    #[test]
    fn chain_of_light_plugins_gets_one_at_its_first_block_once_it_is_known() {
        let mut bursts = Bursts::default();
        assert!(cycle(&mut bursts, 0, 48, 8).is_some_and(|block| block > 8));
        assert_eq!(cycle(&mut bursts, 1, 48, 8), Some(0));
    }

    #[test]
    fn same_mix_gets_the_same_answer_on_a_quick_machine_and_on_a_slow_one() {
        // A lent block's interval is in tenths of the cost of lending. That of a mix in Ardour is about 28.
        let asks = |cost: u32, (blocks, tenths): (u32, u32)| {
            let (mut bursts, mut now) = (Bursts::default(), Duration::ZERO);
            let request = Request {
                lending_cost: cost,
                ..Request::default()
            };
            let mut cycle = || {
                now += Duration::from_millis(20);
                let mut block = |_| {
                    now += Duration::from_nanos((cost * tenths / 10).into());
                    bursts.note_lent(now, &request, false)
                };
                (0..blocks).map(&mut block).collect::<Vec<_>>()[0]
            };
            cycle();
            cycle()
        };
        for cost in [7_000, 15_000, 28_000] {
            let mixes = [(48, 28), (48, 45), (16, 12), (4, 12)];
            assert_eq!(
                mixes.map(|mix| asks(cost, mix)),
                [true, false, true, false],
                "{cost}"
            );
        }
    }

    #[test]
    fn spinner_waits_longer_where_lending_is_slow_but_never_beyond_a_burst() {
        let micros = [2_000, 20_000, 90_000].map(|cost| linger(cost, false).as_micros());
        assert_eq!(micros, [40, 70, 150]);
    }

    #[test]
    fn host_that_is_short_of_time_is_never_long_without_a_spinner() {
        let mut bursts = Bursts::default();
        assert!(settles_on_spinner(&mut bursts, Flags::LIVE, 60, 40));
        let now = bursts.last_start;
        (0..20).for_each(|_| bursts.note_late_start(now));
        assert!(!bursts.is_pausing(now));
        (0..20).for_each(|_| bursts.note_disturbance(now));
        let pauses = [7, 8].map(|millis| bursts.is_pausing(now + Duration::from_millis(millis)));
        assert_eq!(pauses, [true, false]);
    }

    #[test]
    fn long_pause_ends_when_the_host_becomes_short_of_time() {
        let mut bursts = Bursts::default();
        (0..20).for_each(|_| bursts.note_disturbance(Duration::ZERO));
        let first =
            (1..100).find(|number| lend(&mut bursts, Flags::LIVE, 3000 * number, 60, 40).is_some());
        // That is the first cycle after the window in which the host's share is taken.
        assert_eq!(first.map(|number| 3 * number), Some(51));
        assert_eq!(bursts.pause.end, Duration::from_millis(256));
    }

    #[test]
    fn spinner_that_keeps_being_disturbed_is_left_asleep_for_longer_and_longer() {
        let mut bursts = Bursts::default();
        cycle(&mut bursts, 0, 48, 8);
        bursts.note_disturbance(Duration::from_millis(199));
        assert_eq!(cycle(&mut bursts, 1, 48, 8), Some(0));
        (0..20).for_each(|_| bursts.note_disturbance(Duration::from_millis(250)));
        let asked: Vec<_> = (2..14)
            .map(|number| cycle(&mut bursts, number, 48, 8).is_some())
            .collect();
        assert_eq!(asked, [&[false; 3][..], &[true; 9]].concat());
    }
}
