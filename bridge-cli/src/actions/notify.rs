//! Tells the user of a plugin's failure with a desktop notification, and restarts it if they ask.

pub mod limit;

use std::time::Duration;

use shm_protocol::rpc::incident::{Fault, Incident};
use shm_protocol::rpc::status::State;

use self::limit::{Log, Topic};
use super::restart::{self, Options, Wanted};
use crate::desktop::bus::{Notification, Notifications, Response};
use crate::running::Running;
use crate::text::{host_name, printable};

/// How often it looks whether the plugin is still off, while it offers to restart it.
const RECHECK: Duration = Duration::from_secs(3);
const LONGEST_NAME: usize = 80;

fn title(incident: &Incident) -> String {
    let short = |text: &str| {
        printable(text)
            .chars()
            .take(LONGEST_NAME)
            .collect::<String>()
    };
    let (name, host) = (short(&incident.name), short(&host_name(&incident.host)));
    let verb = match incident.fault {
        Fault::Crash => "crashed",
        Fault::Hang => "hung",
        Fault::NotFinite => "made invalid sound",
        Fault::Refusal => "does not start",
    };
    match incident {
        Incident {
            is_given_up: true, ..
        } => format!("{name} {verb} in {host} and stays off"),
        Incident {
            in_editor: true, ..
        } => format!("The editor of {name} {verb} in {host}"),
        _ => format!("{name} {verb} in {host} and is back"),
    }
}

fn body(incident: &Incident, has_button: bool) -> String {
    let advice = match (incident.is_given_up, has_button) {
        (true, false) => "To try again, run 'lv2bridge restart --all'.",
        _ => "'lv2bridge panel' has the details.",
    };
    format!("It {}. {advice}", printable(&incident.summary))
}

/// Shows the notification, unless there have been too many. For a plugin that was given up, it returns only
/// when the user has answered, or the plugin is no longer off.
pub fn run(host_pid: u32, incident: &Incident) -> anyhow::Result<()> {
    let topic = Topic {
        uri: incident.uri.clone(),
        given_up_in: incident.is_given_up.then_some(host_pid),
    };
    let log = Log::open()?;
    if !log.admits(&topic) {
        return Ok(());
    }
    let mut daemon = Notifications::connect()?;
    let has_button = incident.is_given_up && daemon.has_buttons();
    let id = daemon.show(&Notification {
        title: &title(incident),
        body: &body(incident, has_button),
        button: has_button.then_some("Restart"),
        replaces: log.outdated_by(&topic),
    })?;
    log.add(topic.clone(), id)?;
    if !has_button {
        return Ok(());
    }
    loop {
        match daemon.await_response(id, RECHECK)? {
            Some(Response::Dismissed) => return Ok(()),
            None if is_off(host_pid, &incident.uri)? => {}
            response => {
                // If the restart does not help, the user must hear of that at once.
                Log::open()?.forget(&topic)?;
                if response.is_some() {
                    let options = Options {
                        host_pid: Some(host_pid),
                        ..Options::default()
                    };
                    restart::run(&Wanted::Named(std::slice::from_ref(&incident.uri)), options)?;
                }
                return daemon.close(id);
            }
        }
    }
}

fn is_off(host_pid: u32, uri: &str) -> anyhow::Result<bool> {
    Ok(Running::ask()?.instances.iter().any(|(_, instance)| {
        (instance.host_pid, instance.state) == (host_pid, State::GivenUp) && instance.uri == uri
    }))
}
