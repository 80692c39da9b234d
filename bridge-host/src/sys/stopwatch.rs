//! Time that counts towards a timeout.

use shm_protocol::sys::futex::MILLISECOND;

/// No wait is this long, so a longer gap between two looks means that the host itself was stopped.
const LONGEST_LAP: u64 = 250 * MILLISECOND;

/// Counts only the time in which the host was there to look. A suspend is then no hang.
#[derive(Clone, Copy, Default)]
pub struct Stopwatch {
    last: u64,
    total: u64,
}

impl Stopwatch {
    #[inline]
    pub fn start(now: u64) -> Self {
        Self {
            last: now,
            total: 0,
        }
    }

    /// Counts from zero again, and from the next look on.
    #[inline]
    pub fn restart(&mut self) {
        *self = Self::start(u64::MAX);
    }

    /// The nanoseconds so far.
    #[inline]
    pub fn lap(&mut self, now: u64) -> u64 {
        self.total += now.saturating_sub(self.last).min(LONGEST_LAP);
        self.last = now;
        self.total
    }
}

/// A setting's milliseconds as nanoseconds.
#[inline]
pub fn milliseconds(count: u32) -> u64 {
    u64::from(count) * MILLISECOND
}
