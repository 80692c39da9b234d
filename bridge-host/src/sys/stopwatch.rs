//! Time that counts towards a timeout.

use std::time::Duration;

/// No wait is this long, so a longer gap between two looks means that the host itself was stopped.
const LONGEST_LAP: Duration = Duration::from_millis(250);

/// Counts only the time in which the host was there to look. A suspend is then no hang.
#[derive(Clone, Copy)]
pub struct Stopwatch {
    /// The time of the last look, or zero.
    last: Duration,
    total: Duration,
}

impl Stopwatch {
    /// It counts from the first look on.
    pub const UNSTARTED: Self = Self::start(Duration::ZERO);

    #[inline]
    pub const fn start(now: Duration) -> Self {
        Self {
            last: now,
            total: Duration::ZERO,
        }
    }

    /// The time so far.
    pub fn lap(&mut self, now: Duration) -> Duration {
        if !self.last.is_zero() {
            self.total += now.saturating_sub(self.last).min(LONGEST_LAP);
        }
        self.last = now;
        self.total
    }
}
