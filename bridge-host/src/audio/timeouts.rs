//! When a block counts as hung. That is decided apart from when the host gets its thread back.

use std::time::Duration;

use shm_protocol::formats::description::Settings;
use shm_protocol::rpc::status::Wait;
use shm_protocol::sys::clock::milliseconds;

use crate::server::inbox::Trigger;

/// What is known of the oldest request.
#[derive(Clone, Copy, Default)]
pub struct Overdue {
    /// What the host seemed to be doing when the request was sent, and what it seems to do now.
    pub sent: Wait,
    pub now: Wait,
    /// Whether it is its server's first block, in which many plugins load what they need.
    pub is_first: bool,
    /// Whether only the priority of the host's thread spoke against an export when it was sent.
    pub rests_on_priority: bool,
    /// Whether the plugin is at a job that it would natively do on another thread.
    pub is_working: bool,
}

#[derive(Clone, Copy)]
pub struct Timeouts {
    pub hang: Duration,
    /// How long a host that may be playing is held. A launcher does not lengthen that.
    pub hold: Duration,
    offline: Duration,
    pub call: Duration,
    /// The limit for a block that may be just slow. It doubles whenever it is passed.
    benefit_of_doubt: Duration,
}

impl Timeouts {
    pub fn new(settings: &Settings) -> Self {
        let hang = milliseconds(settings.hang_timeout_ms);
        let usual = milliseconds(Settings::default().hang_timeout_ms);
        Self {
            hang,
            hold: if settings.has_launcher() {
                hang.min(usual)
            } else {
                hang
            },
            offline: milliseconds(settings.offline_timeout_ms),
            call: milliseconds(settings.call_timeout_ms),
            benefit_of_doubt: hang * 5 / 2,
        }
    }

    /// Why a request of this `age` is given up, if it is.
    pub fn verdict(&mut self, request: Overdue, age: Duration) -> Option<Trigger> {
        let is_export = (request.sent, request.now) == (Wait::Export, Wait::Export);
        if is_export || request.is_working {
            (age > self.offline).then_some(Trigger::HungOffline)
        } else if request.is_first
            || (request.sent == Wait::MayBePlaying && request.rests_on_priority)
        {
            let has_hung = age > self.benefit_of_doubt.min(self.offline.max(self.hang));
            has_hung.then(|| {
                self.benefit_of_doubt = self.benefit_of_doubt.saturating_mul(2);
                Trigger::HungLive
            })
        } else {
            (age > self.hang).then_some(Trigger::HungLive)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// After how many whole seconds a request is given up.
    fn lasts(timeouts: &mut Timeouts, request: Overdue) -> Option<u64> {
        (0..100).find(|&seconds| {
            timeouts
                .verdict(request, Duration::from_millis(1000 * seconds + 1))
                .is_some()
        })
    }

    #[test]
    fn first_block_gets_longer_after_each_try_and_a_later_one_does_not() {
        let mut timeouts = Timeouts::new(&Settings::default());
        let live = Overdue {
            sent: Wait::Live,
            now: Wait::Live,
            ..Overdue::default()
        };
        let tries = [(); 6].map(|()| {
            lasts(
                &mut timeouts,
                Overdue {
                    is_first: true,
                    ..live
                },
            )
        });
        assert_eq!(tries, [5, 10, 20, 40, 60, 60].map(Some));
        assert_eq!(lasts(&mut timeouts, live), Some(2));
    }

    #[test]
    fn export_and_work_in_line_get_the_offline_timeout() {
        let mut timeouts = Timeouts::new(&Settings::default());
        let playing = Overdue {
            sent: Wait::MayBePlaying,
            rests_on_priority: true,
            now: Wait::Live,
            ..Overdue::default()
        };
        let requests = [
            Overdue::default(),
            Overdue {
                is_working: true,
                ..playing
            },
            playing,
            Overdue {
                rests_on_priority: false,
                ..playing
            },
        ];
        assert_eq!(
            requests.map(|request| lasts(&mut timeouts, request)),
            [60, 60, 5, 2].map(Some)
        );
    }
}
