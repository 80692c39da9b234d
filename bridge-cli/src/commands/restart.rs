//! `lv2bridge restart`.

use std::process::ExitCode;

use shm_protocol::rpc::status::Instance;

use crate::actions::restart::{self, Options, Wanted};
use crate::terminal::{self, complain, say};
use crate::text::{printable, word};

/// Revives a plugin that failed too often and was given up, or its frozen or switched-off editor
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge restart 'MDA Delay'
  lv2bridge restart --all
  lv2bridge restart --force 'MDA Delay' --id 2")]
pub struct Arguments {
    /// A running plugin's URI or name, for its instances in all hosts
    #[arg(value_name = "PLUGIN", required_unless_present = "all")]
    plugins: Vec<String>,
    /// Every instance that needs it
    #[arg(long, conflicts_with = "plugins")]
    all: bool,
    /// Also restart instances that seem well, with their state: after a rebuild, or when one has gone silent
    #[arg(long)]
    force: bool,
    /// Only the instance with this id, as 'status' shows it
    #[arg(long, conflicts_with = "all")]
    id: Option<u32>,
    /// Only instances in the host with this process id
    #[arg(long, value_name = "PID")]
    host: Option<u32>,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let wanted = match arguments.all {
        true => Wanted::All,
        false => Wanted::Named(&arguments.plugins),
    };
    let options = Options {
        force: arguments.force,
        id: arguments.id,
        host_pid: arguments.host,
    };
    let restarted = restart::run(&wanted, options)?;
    for message in &restarted.silent {
        complain("warning", message);
    }
    for message in &restarted.unmatched {
        complain("error", message);
    }
    for instance in &restarted.left_alone {
        let (whereabouts, state) = (whereabouts(instance), word(instance.state));
        say(format!("Left {whereabouts} alone: it is {state}."));
    }
    if arguments.all && restarted.restarting.is_empty() && restarted.failures.is_empty() {
        say(match arguments.force {
            true => "No wrapped plugin is running.",
            false => "No plugin has been given up.",
        });
    }
    for instance in &restarted.restarting {
        say(format!("Restarting {}.", whereabouts(instance)));
    }
    for message in &restarted.failures {
        complain("error", message);
    }
    Ok(terminal::exit_code(
        !restarted.failures.is_empty(),
        !restarted.unmatched.is_empty(),
    ))
}

fn whereabouts(instance: &Instance) -> String {
    printable(&format!(
        "{} in {} ({})",
        instance.name, instance.host, instance.host_pid
    ))
}
