//! Restarts running instances.

use std::collections::{BTreeMap, HashSet};
use std::io::ErrorKind;

use probe_host::status::Socket;
use shm_protocol::rpc::status::{Instance, Request, State};

use crate::alongside::original_uri;
use crate::naming::{self, Candidate, Kind};
use crate::running::Running;
use crate::text::printable;

/// Which instances are meant.
pub enum Wanted<'a> {
    /// Every one that needs it.
    All,
    /// Those of the plugins with these URIs or names, in all hosts.
    Named(&'a [String]),
}

/// What narrows the choice, and how it is restarted.
#[derive(Clone, Copy, Default)]
pub struct Options {
    /// Whether an instance that seems well is restarted too.
    pub force: bool,
    /// Only the instance with this id.
    pub id: Option<u32>,
    /// Only the instances in the host with this process id.
    pub host_pid: Option<u32>,
}

/// What came of a restart.
#[derive(Default)]
pub struct Restarted {
    /// The instances that are now restarting.
    pub restarting: Vec<Instance>,
    /// The instances that were named but did not need it.
    pub left_alone: Vec<Instance>,
    /// A message for each name that fits no one running plugin.
    pub unmatched: Vec<String>,
    /// A message for each stub that is there but gave no answer.
    pub silent: Vec<String>,
    /// A message for each host that did not take the request.
    pub failures: Vec<String>,
}

/// Restarts the wanted instances that were given up, or whose editor needs it, or by force all of them.
pub fn run(wanted: &Wanted, options: Options) -> anyhow::Result<Restarted> {
    let Running {
        mut instances,
        silent,
    } = Running::ask()?;
    let mut restarted = Restarted {
        silent,
        ..Restarted::default()
    };
    let candidates: Vec<_> = (instances.iter())
        .map(|(_, instance)| Candidate::original(&instance.uri, &instance.name))
        .collect();
    let mut named = HashSet::new();
    if let Wanted::Named(names) = wanted {
        for name in *names {
            match naming::find_original(name, &candidates, Kind::Running) {
                Ok(uri) => drop(named.insert(uri)),
                Err(message) => restarted.unmatched.push(message),
            }
        }
    }
    let is_all = matches!(wanted, Wanted::All);
    instances.retain(|(_, instance)| is_all || named.contains(original_uri(&instance.uri)));
    if let Err(message) = narrow(&mut instances, options) {
        restarted.unmatched.push(message);
        return Ok(restarted);
    }
    let mut ids = BTreeMap::<_, Vec<_>>::new();
    for (socket, instance) in instances {
        if options.force || instance.state == State::GivenUp || instance.editor.needs_restart() {
            ids.entry(socket).or_default().push(instance.id);
        } else if !is_all {
            restarted.left_alone.push(instance);
        }
    }
    for (socket, ids) in ids {
        let request = match options.force {
            true => Request::ForceRestart(ids),
            false => Request::Restart(ids),
        };
        match socket.ask(&request) {
            Ok(revived) => restarted.restarting.extend(revived),
            Err(error) if options.force && error.kind() == ErrorKind::UnexpectedEof => {
                restarted.failures.push(
                    "a host has a stub from before --force. Run 'lv2bridge sync', and restart the host."
                        .to_owned(),
                );
            }
            Err(error) => {
                (restarted.failures).push(format!("a host did not take the request: {error}."))
            }
        }
    }
    Ok(restarted)
}

/// Keeps the instances that the options pick. The error says why they pick none, or more than one id does.
fn narrow(instances: &mut Vec<(Socket, Instance)>, options: Options) -> Result<(), String> {
    let listed = |instances: &[(Socket, Instance)]| -> String {
        let line = |(_, one): &(_, Instance)| {
            let (name, host) = (printable(&one.name), printable(&one.host));
            format!(
                "\n  {name} in {host}: --id {} --host {}",
                one.id, one.host_pid
            )
        };
        instances.iter().map(line).collect()
    };
    let is_picked = |one: &Instance| {
        options.id.is_none_or(|id| id == one.id)
            && options.host_pid.is_none_or(|pid| pid == one.host_pid)
    };
    if !instances.is_empty() && !instances.iter().any(|(_, one)| is_picked(one)) {
        return Err(format!(
            "there is no such instance. These are running:{}",
            listed(instances)
        ));
    }
    instances.retain(|(_, one)| is_picked(one));
    match options.id {
        Some(id) if instances.len() > 1 => Err(format!(
            "more than one instance has the id {id}. Choose one of these:{}",
            listed(instances)
        )),
        _ => Ok(()),
    }
}
