//! Running blocks at the pace of the wall clock, as a sound card would ask for them.

use std::thread;
use std::time::{Duration, Instant};

/// The clock of a live host.
#[derive(Clone, Debug)]
pub struct Pacer {
    sample_rate: f64,
    due: Instant,
    overruns: u64,
}

impl Pacer {
    /// A clock whose first cycle begins now.
    pub fn new(sample_rate: f64) -> Self {
        Self {
            sample_rate,
            due: Instant::now(),
            overruns: 0,
        }
    }

    /// Sleeps until the end of a cycle of `frames` frames. After an overrun it skips the cycles that
    /// were lost, as a sound card does, and does not hurry to catch up.
    pub fn wait(&mut self, frames: usize) {
        let period = Duration::from_secs_f64(frames as f64 / self.sample_rate);
        let now = Instant::now();
        self.due += period;
        if self.due < now && frames > 0 {
            self.overruns += 1;
            while self.due < now {
                self.due += period;
            }
        }
        thread::sleep(self.due.saturating_duration_since(now));
    }

    /// How many cycles ended too late.
    pub fn overruns(&self) -> u64 {
        self.overruns
    }
}
