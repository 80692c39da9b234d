//! `lv2bridge restart`.

use std::collections::{BTreeMap, HashSet};
use std::process::ExitCode;

use shm_protocol::status::{Instance, Request, State};

use crate::naming::{self, Candidate, Kind};
use crate::running::Running;
use crate::stub;
use crate::terminal::{self, complain, printable, say, word};

/// Revives a plugin that failed too often and was given up, or its frozen or switched-off editor
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge restart 'MDA Delay'
  lv2bridge restart --all")]
pub struct Arguments {
    /// A running plugin's URI or name, for its instances in all hosts
    #[arg(value_name = "PLUGIN", required_unless_present = "all")]
    plugins: Vec<String>,
    /// Every instance that needs it
    #[arg(long, conflicts_with = "plugins")]
    all: bool,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let running = Running::ask()?;
    for message in &running.silent {
        complain("warning", message);
    }
    let candidates: Vec<_> = (running.instances.iter())
        .map(|(_, instance)| Candidate::original(&instance.uri, &instance.name))
        .collect();
    let (mut named, mut unmatched) = (HashSet::new(), false);
    for argument in &arguments.plugins {
        match naming::find_original(argument, &candidates, Kind::Running) {
            Ok(uri) => drop(named.insert(uri)),
            Err(message) => {
                complain("error", message);
                unmatched = true;
            }
        }
    }
    let mut ids = BTreeMap::<_, Vec<_>>::new();
    for (socket, instance) in &running.instances {
        let is_named = named.contains(stub::original_uri(&instance.uri));
        let needs_it = instance.state == State::GivenUp || instance.editor.needs_restart();
        if needs_it && (is_named || arguments.all) {
            ids.entry(socket).or_default().push(instance.id);
        } else if is_named {
            say(format!(
                "Left {} alone: it is {}.",
                whereabouts(instance),
                word(instance.state)
            ));
        }
    }
    if arguments.all && ids.is_empty() {
        say("No plugin has been given up.");
    }
    let mut failed = false;
    for (socket, ids) in ids {
        match socket.ask(&Request::Restart(ids)) {
            Ok(revived) => {
                (revived.iter()).for_each(|one| say(format!("Restarting {}.", whereabouts(one))))
            }
            Err(error) => {
                complain(
                    "error",
                    format!("a host did not take the request: {error}."),
                );
                failed = true;
            }
        }
    }
    Ok(terminal::exit_code(failed, unmatched))
}

fn whereabouts(instance: &Instance) -> String {
    printable(&format!(
        "{} in {} ({})",
        instance.name, instance.host, instance.host_pid
    ))
}
