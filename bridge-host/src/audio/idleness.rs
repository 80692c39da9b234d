//! How long the host's thread sleeps between two calls. A live host waits for its sound card there, and an
//! export has nothing to wait for.

use std::time::Duration;

use nix::sys::resource::{UsageWho, getrusage};
use shm_protocol::sys::{clock, scheduling};

/// What the calling thread has done so far.
pub struct Mark {
    thread: u32,
    /// How often it has gone to sleep. Being kept from a core does not count.
    sleeps: Option<libc::c_long>,
    wall: Duration,
    work: Duration,
}

impl Mark {
    #[cold]
    pub fn now() -> Self {
        Self {
            thread: scheduling::thread_token(),
            sleeps: getrusage(UsageWho::RUSAGE_THREAD)
                .map(|usage| usage.voluntary_context_switches())
                .ok(),
            wall: clock::now(),
            work: clock::thread_time(),
        }
    }

    /// The time since this mark that the thread may have slept. Where that cannot be told, as when
    /// the host has changed threads, it is all of it.
    #[cold]
    pub fn idle_since(&self) -> Duration {
        let now = Self::now();
        let wall = now.wall.saturating_sub(self.wall);
        if now.thread != self.thread || now.sleeps.is_none() {
            wall
        } else if now.sleeps == self.sleeps {
            Duration::ZERO
        } else {
            wall.saturating_sub(now.work.saturating_sub(self.work))
        }
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use super::*;

    const NAP: Duration = Duration::from_millis(20);

    #[test]
    fn sleep_is_idle_and_work_is_not() {
        let mark = Mark::now();
        while Mark::now().work < mark.work + NAP {}
        thread::sleep(NAP);
        let idle = mark.idle_since();
        let wall = clock::now() - mark.wall;
        assert!(
            (NAP / 2..=wall - NAP).contains(&idle),
            "{idle:?} of {wall:?}"
        );
    }

    #[test]
    fn host_that_changes_threads_gets_the_benefit_of_the_doubt() {
        let mark = thread::spawn(Mark::now).join().unwrap();
        while clock::now() < mark.wall + NAP {}
        assert!(mark.idle_since() >= NAP);
    }
}
