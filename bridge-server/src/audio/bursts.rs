//! Decides when a spinner saves more processor time than it burns. It needs no thread and no clock.
//!
//! A *burst* is a run of direct blocks that follow each other closely, of whichever instances: a
//! host's cycle, or a whole export. A spinner spares each block the cost of lending, and burns a second
//! core from that block's start to the next one's. The difference is the block's *gain*. A spinner is
//! woken where the last bursts, or this one so far, promise enough gain to pay for waking it.

use std::time::Duration;

use shm_protocol::shm::handoff::LONGEST_INTERVAL;
use shm_protocol::sys::clock::nanoseconds;

/// What it costs to wake a spinner, with its idle spinning at the end, in nanoseconds.
const WAKE_COST: i64 = 50_000;
/// Gain counts only this far from zero, so that a long burst is judged by its recent past.
const MEMORY: i64 = 4 * WAKE_COST;
/// The pause after the second disturbance in a row. Each further one doubles it.
const FIRST_PAUSE: Duration = Duration::from_millis(1);
const MOST_STRIKES: u32 = 9;

/// The gain of a run of blocks, in nanoseconds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Gain(i64);

impl Gain {
    /// Adds a block that would take `interval` up to the next if it were handed to a spinner.
    #[inline(always)]
    pub fn add(&mut self, lending_cost: u32, interval: Duration) {
        // The stub measures only the wait. A switch of process also slows both sides down after it.
        let saved = 2 * i64::from(lending_cost);
        let burnt = nanoseconds(interval.min(LONGEST_INTERVAL)).cast_signed();
        self.0 = (self.0 + saved - burnt).clamp(-MEMORY, MEMORY);
    }

    #[inline(always)]
    pub fn is_a_loss(self) -> bool {
        self.0 < -2 * WAKE_COST
    }
}

#[derive(Default)]
pub struct Bursts {
    last_start: Duration,
    gain: Gain,
    /// The gains of the last two bursts. A slow plugin may cut each cycle in two.
    earlier: [Gain; 2],
    /// How often spinners were disturbed lately, and when the next may be woken.
    strikes: u32,
    not_before: Duration,
}

impl Bursts {
    /// Notes a lent block that starts `now`, and says whether to wake a spinner for those that follow.
    /// While one `is_spinning`, it has the other blocks, and the burst goes on.
    pub fn note_lent(&mut self, now: Duration, lending_cost: u32, is_spinning: bool) -> bool {
        let interval = now.saturating_sub(std::mem::replace(&mut self.last_start, now));
        if interval <= LONGEST_INTERVAL {
            self.gain.add(
                lending_cost,
                interval.saturating_sub(Duration::from_nanos(lending_cost.into())),
            );
        } else if !is_spinning {
            self.earlier = [std::mem::take(&mut self.gain), self.earlier[0]];
        }
        let expected = self.earlier[0].0.max(self.earlier[1].0) - self.gain.0.abs();
        now >= self.not_before && (expected > WAKE_COST || self.gain.0 > 2 * WAKE_COST)
    }

    /// Notes that a spinner goes to sleep, with the gain of its blocks and the start of the last.
    pub fn note_spun(&mut self, gain: Gain, last_start: Duration) {
        self.gain = Gain((self.gain.0 + gain.0).clamp(-MEMORY, MEMORY));
        self.last_start = self.last_start.max(last_start);
        if gain.0 > WAKE_COST {
            self.strikes /= 2;
        }
    }

    /// Notes that a spinner had no core to itself. The next waits, and longer each time.
    pub fn note_disturbance(&mut self, now: Duration) {
        if let Some(doublings) = self.strikes.checked_sub(1) {
            self.not_before = now + FIRST_PAUSE * (1 << doublings);
        }
        self.strikes = (self.strikes + 1).min(MOST_STRIKES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LENDING_COST: u32 = 5_000;

    /// Lends the blocks of the cycle with this number, and gives the first that asks for a spinner.
    fn cycle(bursts: &mut Bursts, number: u64, blocks: u64, interval_us: u64) -> Option<u64> {
        let start = |block| Duration::from_micros(100_000 * (number + 1) + block * interval_us);
        let asking: Vec<_> = (0..blocks)
            .filter(|&block| bursts.note_lent(start(block), LENDING_COST, false))
            .collect();
        asking.first().copied()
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
