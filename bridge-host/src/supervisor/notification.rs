//! Has the user told of a failure, by the program that [`incident`] describes.

use std::io;
use std::time::Duration;

use shm_protocol::rpc::incident::{self, Incident};
use shm_protocol::sys::clock;

use crate::instance::Instance;
use crate::server::process::Server;
use crate::sys::launch::Program;

/// The program limits what the user sees. This only keeps a crash loop from starting it each time.
const PAUSE: Duration = Duration::from_secs(10);
/// How long the program may take to hand its work on.
const EXIT_LIMIT: Duration = Duration::from_secs(2);

/// Tells of the last failure, once the instance is running again or has been given up.
pub fn send(instance: &Instance) {
    let incident = {
        let (mut life, now) = (instance.life.lock(), clock::now());
        let Some(mut incident) = life.untold.take() else {
            return;
        };
        incident.is_given_up = life.lifecycle.is_given_up();
        if life.is_closing || (!incident.is_given_up && now < life.quiet_until) {
            return;
        }
        life.quiet_until = now + PAUSE;
        incident
    };
    // Without `lv2bridge setup` there is no such program, and the host's log has the failure anyway.
    let _ = run_notifier(instance, &incident);
}

fn run_notifier(instance: &Instance, incident: &Incident) -> io::Result<()> {
    let environment = &instance.host.environment;
    let path = environment.notifier.as_ref();
    let (host, incident) = (
        std::process::id().to_string(),
        serde_json::to_string(incident)?,
    );
    let pid = Program::open(path.ok_or(io::ErrorKind::NotFound)?)?.start(
        &[incident::COMMAND.as_ref(), host.as_ref(), incident.as_ref()],
        &environment.for_child(false),
        &[],
    )?;
    Server::find(pid)?.end(EXIT_LIMIT);
    Ok(())
}
