//! The thread that looks after one instance: it serves notices, takes checkpoints, and replaces a
//! server that has failed. While none of that is due, nothing wakes it.

pub mod failure;
pub mod lifecycle;
pub mod startup;

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::futex::{self, MILLISECOND};

use crate::instance::Instance;
use crate::instance::state;
use crate::server::link::Link;
use crate::supervisor::failure::{Failure, Trigger};
use crate::supervisor::lifecycle::Blame;

/// A checkpoint waits this long after a change, for those that follow it.
const SETTLE: u64 = 250 * MILLISECOND;
/// The least pause between two checkpoints: a fixed one, and a multiple of what the last took.
const PAUSE: u64 = 500 * MILLISECOND;
const PAUSE_PER_COST: u64 = 10;
/// Checkpoints stop when this many in a row have brought the plugin down.
const MAX_FATAL_CHECKPOINTS: u32 = 2;

/// When the next checkpoint is taken.
#[derive(Default)]
struct Schedule {
    due: Option<u64>,
    not_before: u64,
    is_saving: bool,
    fatal: u32,
}

impl Schedule {
    fn keep(&mut self, instance: &Instance, link: &Link) {
        let now = futex::now();
        if self.due.is_some_and(|due| due <= now) {
            self.is_saving = true;
            match state::take_checkpoint(instance, link) {
                Some(Ok(())) => {
                    let end = futex::now();
                    *self = Self {
                        not_before: end + PAUSE.max(PAUSE_PER_COST * (end - now)),
                        ..Self::default()
                    };
                }
                Some(Err(_)) => self.due = None,
                // The host is in a call of its own, or the server is not trusted yet.
                None => (self.due, self.is_saving) = (Some(now + SETTLE), false),
            }
        }
        if link.has_changed.swap(false, SeqCst) && self.fatal < MAX_FATAL_CHECKPOINTS {
            self.due
                .get_or_insert(self.not_before.max(futex::now() + SETTLE));
        }
    }

    fn note_failure(&mut self, instance: &Instance, failure: &Failure) {
        self.due = None;
        if std::mem::take(&mut self.is_saving)
            && failure.blame == Blame::Own
            && failure.place == Some(Place::Save)
        {
            self.fatal += 1;
            if self.fatal == MAX_FATAL_CHECKPOINTS {
                instance.host.complain(&format!(
                    "{} fails whenever it saves, so it gets no more checkpoints.",
                    instance.plugin.name
                ));
            }
        }
    }
}

pub fn run(instance: &Instance) {
    let mut schedule = Schedule::default();
    while let Some(link) = next_link(instance) {
        let trigger = watch(instance, &link, &mut schedule);
        // Time spent hanging is no uptime, or a plugin that always hangs would never be given up.
        let delay = link
            .failure()
            .map_or(0, |(trigger, _)| trigger.delay(&instance.plugin.settings));
        let is_ours = instance.change_life(|life| {
            life.lifecycle.lost(futex::now().saturating_sub(delay));
            life.link.take().is_some()
        });
        if !is_ours {
            // The host is closing the instance.
            return;
        }
        link.fail(trigger, None);
        instance.audio.attach(None);
        let failure = failure::examine(&link, &instance.plugin);
        instance.note_failure(failure.clone());
        schedule.note_failure(instance, &failure);
    }
}

/// Waits until there is a link, and starts a server whenever one is due.
fn next_link(instance: &Instance) -> Option<Arc<Link>> {
    let mut life = instance.life();
    while !life.is_closing && life.link.is_none() {
        match life
            .lifecycle
            .restart_at()
            .map(|at| at.saturating_sub(futex::now()))
        {
            Some(0) => {
                drop(life);
                match startup::start(instance) {
                    Err(failure) if !instance.life().is_closing => instance.note_failure(failure),
                    _ => {}
                }
                life = instance.life();
            }
            wait => life = instance.await_change(life, wait.map(Duration::from_nanos)),
        }
    }
    life.link.clone()
}

/// Serves a link until it ends.
fn watch(instance: &Instance, link: &Link, schedule: &mut Schedule) -> Trigger {
    while !link.has_failed() {
        schedule.keep(instance, link);
        let left = schedule
            .due
            .map(|due| due.saturating_sub(futex::now()).div_ceil(MILLISECOND));
        let timeout = left.map_or(PollTimeout::NONE, |left| {
            left.try_into().unwrap_or(PollTimeout::MAX)
        });
        let mut fds = [link.notices.as_fd(), link.server.as_fd()]
            .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
        let _ = poll(&mut fds, timeout);
        let [has_notice, has_ended] = fds.map(|fd| fd.any().unwrap_or(true));
        if has_ended {
            break;
        } else if has_notice && let Err(error) = link.attend() {
            return Trigger::of(&error);
        }
    }
    Trigger::Ended
}
