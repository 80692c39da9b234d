//! `lv2bridge status`.

use std::io::{self, IsTerminal, Write};
use std::process::ExitCode;
use std::thread;
use std::time::Duration;

use indicatif::BinaryBytes;
use shm_protocol::formats::sharing::Placement;
use shm_protocol::rpc::status::State;

use crate::actions::status::{self, Row, Status};
use crate::terminal::{self, complain};
use crate::text::{printable, word};

const REFRESH: Duration = Duration::from_secs(1);
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

/// Shows the wrapped plugins that are running in your hosts
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge status --watch
  lv2bridge status --json | jq '.[] | select(.restarts > 0) | .name'")]
pub struct Arguments {
    /// Show it again every second, until interrupted
    #[arg(long)]
    watch: bool,
    /// Print JSON; with --watch, one line each time
    #[arg(long)]
    json: bool,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    loop {
        let Status { rows, silent } = status::run()?;
        let text = match (arguments.json, arguments.watch) {
            (true, true) => serde_json::to_string(&rows)?,
            (true, false) => serde_json::to_string_pretty(&rows)?,
            (false, true) if io::stdout().is_terminal() => CLEAR_SCREEN.to_owned() + &page(&rows),
            (false, true) => page(&rows) + "\n",
            (false, false) => page(&rows),
        };
        let has_reader = writeln!(io::stdout(), "{text}").is_ok();
        for message in &silent {
            complain("warning", message);
        }
        if !(arguments.watch && has_reader) {
            return Ok(ExitCode::SUCCESS);
        }
        thread::sleep(REFRESH);
    }
}

fn page(rows: &[Row]) -> String {
    if rows.is_empty() {
        return "No wrapped plugin is running.".to_owned();
    }
    let heading = [
        "PLUGIN",
        "HOST",
        "SERVER",
        "STATE",
        "MODE",
        "RESTARTS",
        "MISSED",
        "LOAD",
        "MEMORY",
        "ID",
        "WAIT",
        "SPIN/LEND",
    ];
    let mut page = terminal::table(heading, rows.iter().map(cells));
    for Row { instance, .. } in rows {
        if let Some(reason) = instance.placement_reason {
            let (name, host, reason) = (&instance.name, &instance.host, reason.text());
            let line = format!("{name} in {host} has a server of its own: {reason}.");
            page += &format!("\n{}", printable(&line));
        }
        if let Some(failure) = &instance.last_failure {
            let (name, host) = (&instance.name, &instance.host);
            let mut line = format!(
                "{name} in {host}, last failure: {}.",
                failure.trim_end_matches('.')
            );
            if instance.state == State::GivenUp {
                line += &format!(" To try again, run: lv2bridge restart '{}'", instance.uri);
            }
            page += &format!("\n{}", printable(&line));
        }
        if instance.editor.needs_restart() {
            let (name, host, uri) = (&instance.name, &instance.host, &instance.uri);
            let state = word(instance.editor);
            let line = format!(
                "{name} in {host}: its editor is {state}. To try again, run: lv2bridge restart '{uri}'"
            );
            page += &format!("\n{}", printable(&line));
        }
    }
    page
}

fn cells(Row { instance, memory }: &Row) -> [String; 12] {
    let (spin, lend) = (instance.handoffs.spin as f64, instance.handoffs.lend as f64);
    let share = |blocks: f64| 100.0 * blocks / (spin + lend);
    let or_dash = |text: Option<String>| text.unwrap_or_else(|| "-".to_owned());
    [
        instance.name.clone(),
        format!("{} ({})", instance.host, instance.host_pid),
        or_dash(instance.server_pid.map(|pid| pid.to_string())),
        word(instance.state),
        match &instance.group {
            Some(group) => format!("{}, group {group}", word(instance.mode)),
            None if instance.placement == Placement::Shared => {
                format!("{}, shared", word(instance.mode))
            }
            None => word(instance.mode),
        },
        instance.restarts.to_string(),
        instance.missed_blocks.to_string(),
        format!("{:.1}%", 100.0 * instance.load),
        or_dash(memory.map(|bytes| BinaryBytes(bytes).to_string())),
        instance.id.to_string(),
        word(instance.wait),
        or_dash((spin + lend > 0.0).then(|| format!("{:.0}%/{:.0}%", share(spin), share(lend)))),
    ]
}
