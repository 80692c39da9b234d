//! The end of an instance: when the host cleans it up, and when the host goes without doing so.

use std::sync::Arc;
use std::time::Duration;

use shm_protocol::rpc::message::{Call, Reply};
use shm_protocol::sys::clock;
use shm_protocol::try_lock;

use super::failure;
use crate::instance::Instance;
use crate::server::inbox::{Down, Trigger};
use crate::server::link::{CallOptions, Link};
use crate::sys::thread::Thread;

/// A host that closes a plugin has nothing to gain by waiting longer than this.
const CLOSING_LIMIT: Duration = Duration::from_secs(10);
/// How long a server's exit handlers may take, and a thread of the stub's that the host has left behind.
const EXIT_LIMIT: Duration = Duration::from_secs(2);

fn limit(instance: &Instance) -> Duration {
    clock::milliseconds(instance.plugin.settings.call_timeout_ms).min(CLOSING_LIMIT)
}

/// Has the plugin cleaned up, and reaps its server if it was the last there.
pub(super) fn close_link(instance: &Instance, link: &Link) -> Result<(), Down> {
    match link.call_with(
        &Call::Cleanup,
        CallOptions {
            limit: Some(limit(instance)),
            ..CallOptions::default()
        },
    )? {
        Reply::Closed(true) => drop(link.server().end(EXIT_LIMIT)),
        Reply::Closed(false) => {}
        _ => return Err(link.misbehaved(&Call::Cleanup)),
    }
    link.fail(Trigger::Withdrawn, None);
    link.drain(EXIT_LIMIT);
    Ok(())
}

/// Stops further restarts, and takes the link.
fn begin(instance: &Instance, grace: Duration) -> Option<Arc<Link>> {
    instance.life.change(|life| {
        life.is_closing = true;
        if let Some(starting) = &life.starting {
            // Cutting a start short ends the server, and with it any other members.
            starting.abandon_after(if starting.connection.is_grouped {
                grace
            } else {
                Duration::ZERO
            });
        }
        life.link
            .take()
            .inspect(|link| link.abandon_after(2 * grace))
    })
}

fn take_threads(instance: &Instance) -> impl Iterator<Item = Thread> {
    let supervisor = try_lock(&instance.supervisor).and_then(|mut thread| thread.take());
    supervisor.into_iter().chain(instance.editors.take_thread())
}

/// Ends the plugin, its server and the supervisor.
pub fn close(instance: &Instance) {
    let link = begin(instance, limit(instance));
    instance.audio.settle();
    // A restart that was only just asked for has left the server sound.
    let link = link.map(|link| match link.failure() {
        Some((trigger, _)) if trigger.spares_server() => {
            Arc::new(link.reopen(&instance.plugin.settings))
        }
        _ => link,
    });
    let failed = link.filter(|link| close_link(instance, link).is_err());
    take_threads(instance).for_each(Thread::join);
    instance.audio.attach(None);
    if let Some(link) = failed {
        failure::note(instance, &failure::examine(&link, &instance.plugin));
    }
    instance.audio.forget_end_run();
    instance.extensions.state.clear();
    for copy in instance.host.files.take_rescued() {
        instance.context().complain(&format!(
            "began a file anew after a restart. What it held before is in {}.",
            copy.display()
        ));
    }
}

/// Ends the servers and the threads of instances that the host never cleaned up. The host's features may
/// be gone, and its audio thread may still be running.
pub fn abandon_all(instances: &[Arc<Instance>]) {
    // All first, or a group's other members would restart the server that one has ended.
    let links: Vec<_> = instances
        .iter()
        .filter_map(|instance| begin(instance, Duration::ZERO))
        .collect();
    for link in &links {
        link.fail(Trigger::Withdrawn, None);
        link.connection.stop_listening(EXIT_LIMIT);
        link.connection.ask_to_exit();
    }
    let until = clock::now() + EXIT_LIMIT;
    for link in links {
        link.server().end(until.saturating_sub(clock::now()));
    }
    for instance in instances {
        take_threads(instance).for_each(|thread| thread.join_within(EXIT_LIMIT));
        instance.extensions.state.clear();
        instance.host.files.remove_checkpoints();
    }
}
