//! When an instance is restarted, how, and when it is given up. It needs no process and no clock.
//!
//! | From | Event | To |
//! |---|---|---|
//! | Starting, Restarting | `started` | Running |
//! | Running | `lost` | Restarting, while the cause is examined |
//! | Restarting | `failed` | Restarting after a delay, or GivenUp when the delays are used up |
//! | Starting | `give_up` | GivenUp |
//! | GivenUp | `revive` | Restarting |
//!
//! Only an instance's own failures use up delays. A server that lasts gives them all back.

use std::time::Duration;

use shm_protocol::rpc::status::State;

/// The wait before each restart in a run of failures. After the last, the instance is given up.
const DELAYS_MS: [u64; 5] = [0, 100, 400, 1000, 2000];
/// A server that lasts this long ends a run of failures.
const STABLE: Duration = Duration::from_secs(2);
/// From this failure in a run on, the newest checkpoint is suspected.
const SUSPECT_CHECKPOINT: usize = 3;
/// A member that has brought its group down this often gets a process of its own.
const GROUP_PATIENCE: u32 = 2;
/// So does every member after this many failures in a run that have no culprit.
const MAX_UNEXPLAINED: u32 = 3;

/// Whose fault a failure is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Blame {
    Own,
    /// Another member's, or that of whoever killed a working server.
    Nobody,
    /// That of some member of the group, and nothing tells which.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Phase {
    Starting,
    Running { since: Duration },
    Restarting { at: Duration },
    GivenUp,
}

#[derive(Debug)]
pub struct Lifecycle {
    phase: Phase,
    /// The instance's own failures in a run.
    strikes: usize,
    /// Its group's failures without a culprit, in a run.
    unexplained: u32,
    /// All of its own failures.
    pub faults: u32,
    pub restarts: u32,
}

impl Lifecycle {
    pub fn new() -> Self {
        Self {
            phase: Phase::Starting,
            strikes: 0,
            unexplained: 0,
            faults: 0,
            restarts: 0,
        }
    }

    pub fn started(&mut self, now: Duration) {
        self.restarts += u32::from(self.phase != Phase::Starting);
        self.phase = Phase::Running { since: now };
    }

    /// The server has been of no use since `now`, and the cause is not known yet.
    pub fn lost(&mut self, now: Duration) {
        if self.is_stable(now) {
            self.strikes = 0;
            if !self.is_isolated() {
                self.unexplained = 0;
            }
        }
        self.phase = Phase::Restarting { at: now };
    }

    /// Whether the server has lasted long enough to be trusted.
    pub fn is_stable(&self, now: Duration) -> bool {
        matches!(self.phase, Phase::Running { since } if now.saturating_sub(since) >= STABLE)
    }

    /// A server has failed, or has failed to start.
    pub fn failed(&mut self, now: Duration, blame: Blame) {
        let delay = match blame {
            Blame::Nobody => Some(0),
            Blame::Unknown => {
                self.unexplained += 1;
                Some(0)
            }
            Blame::Own => {
                self.faults += 1;
                self.strikes += 1;
                DELAYS_MS.get(self.strikes - 1).copied()
            }
        };
        self.phase = delay.map_or(Phase::GivenUp, |delay| Phase::Restarting {
            at: now + Duration::from_millis(delay),
        });
    }

    pub fn give_up(&mut self) {
        self.phase = Phase::GivenUp;
    }

    /// Starts afresh if it was given up, and says whether it was.
    pub fn revive(&mut self, now: Duration) -> bool {
        let was_given_up = self.is_given_up();
        if was_given_up {
            (self.phase, self.strikes) = (Phase::Restarting { at: now }, 0);
        }
        was_given_up
    }

    pub fn is_given_up(&self) -> bool {
        self.phase == Phase::GivenUp
    }

    /// When the next server is to start.
    pub fn restart_at(&self) -> Option<Duration> {
        match self.phase {
            Phase::Restarting { at } => Some(at),
            _ => None,
        }
    }

    pub fn suspects_newest_checkpoint(&self) -> bool {
        self.strikes >= SUSPECT_CHECKPOINT
    }

    pub fn is_isolated(&self) -> bool {
        self.faults >= GROUP_PATIENCE || self.unexplained >= MAX_UNEXPLAINED
    }

    /// `is_late` is the audio thread's word, which cannot wait for the lock around this.
    pub fn state(&self, is_late: bool) -> State {
        match self.phase {
            Phase::Starting => State::Starting,
            Phase::Running { .. } if is_late => State::Late,
            Phase::Running { .. } => State::Running,
            Phase::Restarting { .. } => State::Restarting,
            Phase::GivenUp => State::GivenUp,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BRIEF: Duration = Duration::from_millis(5);

    /// Runs a server for `uptime`, fails it, and gives the wait before the next.
    fn crash(lifecycle: &mut Lifecycle, uptime: Duration, blame: Blame) -> Option<u128> {
        lifecycle.started(Duration::ZERO);
        lifecycle.lost(uptime);
        lifecycle.failed(uptime, blame);
        lifecycle.restart_at().map(|at| (at - uptime).as_millis())
    }

    #[test]
    fn crash_loop_backs_off_then_suspects_the_checkpoint_then_gives_up() {
        let mut lifecycle = Lifecycle::new();
        let steps = [(); 6].map(|()| {
            (
                crash(&mut lifecycle, BRIEF, Blame::Own),
                lifecycle.suspects_newest_checkpoint(),
            )
        });
        let expected = [
            (Some(0), false),
            (Some(100), false),
            (Some(400), true),
            (Some(1000), true),
            (Some(2000), true),
            (None, true),
        ];
        assert_eq!(steps, expected);
        assert_eq!(
            (lifecycle.state(false), lifecycle.restarts),
            (State::GivenUp, 5)
        );
    }

    #[test]
    fn rare_crashes_restart_at_once_for_ever() {
        let mut lifecycle = Lifecycle::new();
        assert_eq!(
            [(); 20].map(|()| crash(&mut lifecycle, STABLE, Blame::Own)),
            [Some(0); 20]
        );
    }

    #[test]
    fn failures_of_others_cost_neither_time_nor_the_group() {
        let mut lifecycle = Lifecycle::new();
        assert_eq!(
            [(); 20].map(|()| crash(&mut lifecycle, BRIEF, Blame::Nobody)),
            [Some(0); 20]
        );
        crash(&mut lifecycle, STABLE, Blame::Own);
        assert!(!lifecycle.is_isolated());
        crash(&mut lifecycle, STABLE, Blame::Own);
        assert!(lifecycle.is_isolated());
    }

    #[test]
    fn group_splits_up_for_good_only_if_it_fails_again_and_again_without_a_culprit() {
        let mut lifecycle = Lifecycle::new();
        let isolated = [STABLE, STABLE, STABLE, STABLE, BRIEF, BRIEF, STABLE].map(|uptime| {
            assert_eq!(crash(&mut lifecycle, uptime, Blame::Unknown), Some(0));
            lifecycle.is_isolated()
        });
        assert_eq!(isolated, [false, false, false, false, false, true, true]);
    }

    #[test]
    fn only_an_instance_that_was_given_up_revives() {
        let mut lifecycle = Lifecycle::new();
        lifecycle.started(Duration::ZERO);
        assert_eq!(
            (lifecycle.revive(BRIEF), lifecycle.state(true)),
            (false, State::Late)
        );
        while crash(&mut lifecycle, BRIEF, Blame::Own).is_some() {}
        assert!(lifecycle.revive(STABLE));
        assert_eq!(
            (
                lifecycle.restart_at(),
                lifecycle.suspects_newest_checkpoint()
            ),
            (Some(STABLE), false)
        );
    }
}
