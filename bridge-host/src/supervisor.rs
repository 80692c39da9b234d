//! Starts an instance, and closes it. In between a thread looks after it: that takes checkpoints, and
//! replaces a server that has failed. While none of that is due, nothing wakes it.

pub mod closing;
mod failure;
mod notification;
mod placement;
mod release;
mod schedule;
mod startup;

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use shm_protocol::formats::description::Interface;
use shm_protocol::lock;
use shm_protocol::rpc::incident::Fault;
use shm_protocol::rpc::message::Call;
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::clock;

use self::failure::Failure;
use self::schedule::Schedule;
use crate::instance::Instance;
use crate::life::lifecycle::Blame;
use crate::server::inbox::{News, Trigger};
use crate::server::link::{CallOptions, Link};
use crate::sys::thread::{self, Thread};

/// How often a first start is tried when it crashes, and when it hangs.
const FIRST_TRIES: u32 = 3;
const FIRST_TRIES_HUNG: u32 = 2;

/// Starts the plugin and its supervisor. The error follows the plugin's name.
pub fn start(instance: &Arc<Instance>) -> Result<(), String> {
    start_first(instance)?;
    let supervised = Arc::clone(instance);
    let thread = Thread::spawn(c"lv2bridge-watch", move || {
        supervise(&supervised, keep_running)
    });
    *lock(&instance.supervisor) =
        Some(thread.map_err(|error| format!("does not start: no thread for it: {error}."))?);
    Ok(())
}

fn start_first(instance: &Instance) -> Result<(), String> {
    let mut tries = 0;
    let failure = loop {
        let Err(failure) = startup::start(instance) else {
            return Ok(());
        };
        tries += 1;
        failure.count_against(instance);
        if failure.is_refusal()
            || tries
                >= if failure.fault == Fault::Hang {
                    FIRST_TRIES_HUNG
                } else {
                    FIRST_TRIES
                }
        {
            break failure;
        }
        instance.life.lock().lifecycle.faults += 1;
        instance
            .context()
            .complain(&format!("{}. Trying again.", failure.summary));
    };
    // A silent instance would save an empty state over the user's. But lv2apply, which offers no
    // features, runs whatever `instantiate` returns.
    if instance.host.offered.is_empty()
        || !(failure.is_refusal() || instance.life.has(Interface::State))
    {
        failure::give_up(instance, &failure);
        return Ok(());
    }
    let advice = if failure.is_refusal() {
        ""
    } else {
        " See 'lv2bridge crashes'."
    };
    Err(format!("{}.{advice}", failure.summary))
}

/// Runs `keep_running` until it returns. A panic counts as a failure of the link that the instance has then.
fn supervise(instance: &Instance, mut keep_running: impl FnMut(&Instance, &mut Schedule)) {
    let mut schedule = Schedule::default();
    while let Err(panic) = thread::catch(|| keep_running(instance, &mut schedule)) {
        let recover = || {
            let link = instance.life.change(|life| {
                life.lifecycle.lost(clock::now());
                life.link.take().or(life.starting.take())
            });
            link.as_ref().map(|link| link.fail(Trigger::Panicked, None));
            instance.audio.attach(None);
            let examined = link.map(|link| failure::examine(&link, &instance.plugin));
            let summary = format!("{}: {panic}", Trigger::Panicked.text());
            failure::note(
                instance,
                &Failure {
                    summary,
                    blame: Blame::Own,
                    is_plugins: false,
                    is_news: true,
                    ..examined.unwrap_or_else(|| Failure::refusal(""))
                },
            );
        };
        if let Err(panic) = thread::catch(recover) {
            let summary = format!("{}: {panic}", Trigger::Panicked.text());
            failure::give_up(
                instance,
                &Failure {
                    summary,
                    ..Failure::refusal("")
                },
            );
        }
    }
}

fn keep_running(instance: &Instance, schedule: &mut Schedule) {
    while let Some(link) = next_link(instance) {
        notification::send(instance);
        let was_saving = watch(instance, &link, schedule);
        // Time spent hanging is no uptime, or a plugin that always hangs would never be given up.
        let timeout = link.failure().map_or(Duration::ZERO, |(trigger, _)| {
            trigger.delay(&instance.plugin.settings)
        });
        let hung = timeout.max(clock::milliseconds(link.stalled_ms.load(SeqCst)));
        let is_ours = instance.life.change(|life| {
            life.lifecycle.lost(clock::now().saturating_sub(hung));
            life.link.take().is_some()
        });
        if !is_ours {
            // The host is closing the instance.
            return;
        }
        instance.audio.attach(None);
        let failure = match link.failure() {
            Some((trigger, _)) if trigger.spares_server() => {
                release::release(instance, &link, trigger)
            }
            _ => Some(failure::examine(&link, &instance.plugin)),
        };
        let Some(failure) = failure else { continue };
        failure::note(instance, &failure);
        if schedule.note_failure(
            was_saving && failure.blame == Blame::Own && failure.place == Some(Place::Save),
        ) {
            instance
                .context()
                .complain("fails whenever it saves, so it gets no more checkpoints.");
        }
    }
}

/// Waits until there is a link, and starts a server whenever one is due.
fn next_link(instance: &Instance) -> Option<Arc<Link>> {
    let mut life = instance.life.lock();
    while !life.is_closing && life.link.is_none() {
        match life
            .lifecycle
            .restart_at()
            .map(|at| at.saturating_sub(clock::now()))
        {
            Some(Duration::ZERO) => {
                drop(life);
                match startup::start(instance) {
                    Err(failure) if !instance.life.lock().is_closing => {
                        failure::note(instance, &failure)
                    }
                    _ => {}
                }
                life = instance.life.lock();
            }
            None if life.untold.is_some() => {
                drop(life);
                notification::send(instance);
                life = instance.life.lock();
            }
            wait => life = instance.life.await_change(life, wait),
        }
    }
    life.link.clone()
}

/// Looks after a link until it fails, and says whether that was in a checkpoint.
fn watch(instance: &Instance, link: &Link, schedule: &mut Schedule) -> bool {
    while !link.has_failed() {
        let news = link.take_news(schedule.due());
        let now = clock::now();
        if news.contains(News::CHANGED) {
            schedule.note_change(now, news.contains(News::CHANGE_REQUESTED));
        }
        if news.contains(News::SLOW_PICTURE) {
            // This call does nothing, but waits for the same thread. It fails the link if that has hung.
            let _ = link.call_with(
                &Call::SetControls(Vec::new()),
                CallOptions {
                    place: Some(Place::Render),
                    ..CallOptions::default()
                },
            );
        }
        if schedule.due().is_some_and(|due| due <= now) && !link.has_failed() {
            match instance
                .extensions
                .state
                .take_checkpoint(instance.context(), link)
            {
                Some(Ok(())) => schedule.note_saved(now, clock::now()),
                Some(Err(_)) => return true,
                None => schedule.postpone(now),
            }
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use shm_protocol::formats::description::{Plugin, server_file};

    use super::*;
    use crate::host::Host;
    use crate::instance::Wrapped;

    #[test]
    fn panic_is_reported_and_the_instance_is_still_looked_after() {
        let (folder, plugin) = (tempfile::tempdir().unwrap(), Plugin::default());
        std::fs::write(folder.path().join(server_file(plugin.bits)), "").unwrap();
        let wrapped = Wrapped {
            uri: "urn:example:any".into(),
            bundle: folder.path().into(),
            plugin,
            interfaces: Vec::new(),
        };
        let instance =
            Instance::new(wrapped, 48_000.0, Arc::new(Host::quiet(folder.path()))).unwrap();
        let mut turns = 0;
        supervise(&instance, |_, _| {
            turns += 1;
            assert!(turns > 1, "a broken assumption");
        });
        let failure = instance.life.lock().last_failure.clone().unwrap();
        assert!(
            turns == 2 && failure.contains("a broken assumption"),
            "{failure}"
        );
    }
}
