//! Restarts running instances.

use std::collections::{BTreeMap, HashSet};

use shm_protocol::rpc::status::{Instance, Request, State};

use crate::alongside::original_uri;
use crate::naming::{self, Candidate, Kind};
use crate::running::Running;

/// Which instances are meant.
pub enum Wanted<'a> {
    /// Every one that needs it.
    All,
    /// Those of the plugins with these URIs or names, in all hosts.
    Named(&'a [String]),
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

/// Restarts the wanted instances that were given up, or whose editor needs it.
pub fn run(wanted: &Wanted) -> anyhow::Result<Restarted> {
    let Running { instances, silent } = Running::ask()?;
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
    let mut ids = BTreeMap::<_, Vec<_>>::new();
    for (socket, instance) in instances {
        let is_named = named.contains(original_uri(&instance.uri));
        let needs_it = instance.state == State::GivenUp || instance.editor.needs_restart();
        if needs_it && (is_named || matches!(wanted, Wanted::All)) {
            ids.entry(socket).or_default().push(instance.id);
        } else if is_named {
            restarted.left_alone.push(instance);
        }
    }
    for (socket, ids) in ids {
        match socket.ask(&Request::Restart(ids)) {
            Ok(revived) => restarted.restarting.extend(revived),
            Err(error) => {
                (restarted.failures).push(format!("a host did not take the request: {error}."))
            }
        }
    }
    Ok(restarted)
}
