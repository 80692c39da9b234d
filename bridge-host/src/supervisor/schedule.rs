//! When the next checkpoint is taken. It needs no thread and no clock.

use std::time::Duration;

/// A checkpoint waits this long after a change, for those that follow it.
const SETTLE: Duration = Duration::from_millis(250);
/// The least pause between two checkpoints: a fixed one, and a multiple of what the last took.
const PAUSE: Duration = Duration::from_millis(500);
const PAUSE_PER_COST: u32 = 10;
/// A plugin may carry out a change on a thread of its own, and say nothing when it is done. So further
/// checkpoints follow a requested change, at intervals that double from the first to the last of these.
const FOLLOW_UPS: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(32)];
/// Checkpoints stop when this many in a row have brought the plugin down.
const MAX_FATAL_CHECKPOINTS: u32 = 2;

#[derive(Default)]
pub struct Schedule {
    due: Option<Duration>,
    not_before: Duration,
    /// The interval after the next checkpoint, if another is to follow that.
    follow_up: Option<Duration>,
    fatal: u32,
}

impl Schedule {
    pub fn due(&self) -> Option<Duration> {
        self.due.filter(|_| self.fatal < MAX_FATAL_CHECKPOINTS)
    }

    pub fn note_change(&mut self, now: Duration, is_requested: bool) {
        let due = self.not_before.max(now + SETTLE);
        self.due = Some(self.due.map_or(due, |earlier| earlier.min(due)));
        if is_requested {
            self.follow_up = Some(FOLLOW_UPS[0]);
        }
    }

    /// The host is in a call of its own, another instance is saving, or the server is not trusted yet.
    pub fn postpone(&mut self, now: Duration) {
        self.due = Some(now + SETTLE);
    }

    pub fn note_saved(&mut self, start: Duration, end: Duration) {
        let not_before = end + PAUSE.max(PAUSE_PER_COST * (end - start));
        *self = Self {
            due: self
                .follow_up
                .map(|interval| not_before.max(end + interval)),
            not_before,
            follow_up: self
                .follow_up
                .map(|interval| 2 * interval)
                .filter(|&interval| interval <= FOLLOW_UPS[1]),
            fatal: 0,
        };
    }

    /// Notes that the server has failed, and says whether checkpoints stop because of that.
    pub fn note_failure(&mut self, is_checkpoints_fault: bool) -> bool {
        (self.due, self.follow_up) = (None, None);
        self.fatal += u32::from(is_checkpoints_fault);
        is_checkpoints_fault && self.fatal == MAX_FATAL_CHECKPOINTS
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The milliseconds at which checkpoints of this cost follow a change at zero.
    fn checkpoints(is_requested: bool, cost: Duration) -> Vec<u128> {
        let mut schedule = Schedule::default();
        schedule.note_change(Duration::ZERO, is_requested);
        let next = || {
            schedule
                .due()
                .inspect(|&due| schedule.note_saved(due, due + cost))
                .map(|due| due.as_millis())
        };
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn only_a_requested_change_is_followed_up_and_a_costly_save_less_eagerly() {
        assert_eq!(checkpoints(false, Duration::ZERO), [250]);
        assert_eq!(
            checkpoints(true, Duration::ZERO),
            [250, 1250, 3250, 7250, 15_250, 31_250, 63_250]
        );
        assert_eq!(
            checkpoints(true, Duration::from_secs(1))[..3],
            [250, 11_250, 22_250]
        );
    }
}
