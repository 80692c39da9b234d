//! Whether an instance's blocks are worth handing to a spinner. It needs no thread and no clock.
//!
//! The caller spins too while a spinner has its block, so only short blocks are handed over. The server
//! decides whether to keep a spinner awake, from the cost of lending that is measured here.

use std::time::Duration;

/// How long a caller spins before it lends its core and priority to the spinner. Moving that thread costs
/// as much as many lent blocks.
const SPIN_LIMIT: Limit = Limit {
    least: 80_000,
    costs: 16,
};
/// A plugin that takes longer than this for a block is left to its own thread.
const LONGEST_BLOCK: Limit = Limit {
    least: 30_000,
    costs: 4,
};
/// A lent block that takes more nanoseconds than this beyond the plugin's was held up by something else.
const GREATEST_COST: u32 = 30_000;
/// The limits grow no further beyond this cost.
const SLOW_COST: u32 = 15_000;
/// A cost of lending at which any burst of blocks is worth a spinner.
const EAGER_COST: u32 = 500_000;
const MOST_STRIKES: u32 = 12;

/// A time that is longer on a machine where lending is slow.
struct Limit {
    /// Its least value, in nanoseconds.
    least: u32,
    /// Its value in costs of lending.
    costs: u32,
}

impl Limit {
    #[inline(always)]
    fn at(&self, lending_cost: u32) -> u32 {
        self.least.max(self.costs * lending_cost.min(SLOW_COST))
    }
}

#[derive(Default)]
pub struct SpinPolicy {
    /// The nanoseconds that the plugin has lately taken for a block, and that lending has added.
    busy: u32,
    lending_cost: u32,
    /// How often the caller has lately spun in vain, and for how many more blocks it therefore lends.
    strikes: u32,
    pause: u32,
    is_eager: bool,
}

impl SpinPolicy {
    /// One that `is_eager` asks for a spinner even where that burns more processor time than it saves.
    pub fn new(is_eager: bool) -> Self {
        Self {
            is_eager,
            ..Self::default()
        }
    }

    /// What the next request states as the cost of lending. With zero it goes to no spinner.
    #[inline(always)]
    pub fn next_cost(&mut self) -> u32 {
        self.pause = self.pause.saturating_sub(1);
        match self.pause {
            0 if self.is_eager => EAGER_COST,
            0 if self.busy <= LONGEST_BLOCK.at(self.lending_cost) => self.lending_cost,
            _ => 0,
        }
    }

    #[inline(always)]
    pub fn spin_limit(&self) -> Duration {
        Duration::from_nanos(SPIN_LIMIT.at(self.lending_cost).into())
    }

    /// Notes a timed block: the plugin's nanoseconds, and if it was lent those of its whole round trip.
    pub fn note_timed(&mut self, busy: u32, round_trip: Option<u32>) {
        // One block that is slow by chance moves the figure only a little.
        self.busy = if busy < self.busy || self.busy == 0 {
            busy
        } else {
            busy.min(self.busy.saturating_mul(2))
        };
        match round_trip.map(|trip| trip.saturating_sub(busy).min(GREATEST_COST)) {
            Some(cost) if cost < self.lending_cost || self.lending_cost == 0 => {
                self.lending_cost = cost.midpoint(self.lending_cost)
            }
            Some(cost) => self.lending_cost += (cost - self.lending_cost) / 4,
            None => self.strikes = self.strikes.saturating_sub(1),
        }
    }

    /// Notes that a spinner has not replied within [`SPIN_LIMIT`].
    pub fn note_overrun(&mut self) {
        self.pause = 1 << self.strikes;
        self.strikes = (self.strikes + 1).min(MOST_STRIKES);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(blocks: &[u32]) -> SpinPolicy {
        let mut policy = SpinPolicy::default();
        blocks
            .iter()
            .for_each(|&busy| policy.note_timed(busy, Some(busy + 4000)));
        policy
    }

    #[test]
    fn only_a_plugin_that_stays_heavy_is_kept_from_spinners() {
        assert_eq!(after(&[]).next_cost(), 0);
        assert!((3000..=4000).contains(&after(&[900_000, 500, 500, 500, 900_000]).next_cost()));
        assert_eq!(after(&[20_000, 90_000, 90_000]).next_cost(), 0);
    }

    #[test]
    fn limits_grow_with_the_cost_of_lending_but_stay_bounded() {
        let limits = [2_000, 10_000, 900_000].map(|cost| {
            let mut policy = SpinPolicy::default();
            (0..100).for_each(|_| policy.note_timed(35_000, Some(35_000 + cost)));
            (
                (policy.spin_limit().as_secs_f64() * 1e6).round(),
                policy.next_cost() != 0,
            )
        });
        assert_eq!(limits, [(80.0, false), (160.0, true), (240.0, true)]);
    }

    #[test]
    fn each_overrun_doubles_the_pause() {
        let mut policy = after(&[500]);
        let pauses = [(); 5].map(|()| {
            policy.note_overrun();
            (0..100).position(|_| policy.next_cost() != 0)
        });
        assert_eq!(pauses, [0, 1, 3, 7, 15].map(Some));
    }
}
