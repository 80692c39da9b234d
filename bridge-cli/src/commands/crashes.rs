//! `lv2bridge crashes`.

use std::process::ExitCode;

use crate::actions::crashes::Reports;
use crate::terminal::{self, complain, say};
use crate::text::count;

/// Shows the reports of crashes and hangs, in a form that a plugin's author can use
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge crashes
  lv2bridge crashes synthv1 > for-the-author.txt
  lv2bridge crashes --clear")]
pub struct Arguments {
    /// Only the reports of the plugin with this URI or name
    plugin: Option<String>,
    /// Also show the reports that repeat a later one
    #[arg(long)]
    all: bool,
    /// Print every report as JSON
    #[arg(long)]
    json: bool,
    /// Delete the reports
    #[arg(long, conflicts_with_all = ["all", "json"])]
    clear: bool,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let mut reports = Reports::read()?;
    if arguments.clear && arguments.plugin.is_none() {
        return say_deleted(reports.delete()?);
    }
    for (_, message) in &reports.unreadable {
        complain("warning", message);
    }
    if let Some(Err(message)) = (arguments.plugin.as_ref()).map(|name| reports.keep_plugin(name)) {
        complain("error", message);
        return Ok(ExitCode::from(terminal::NO_MATCH));
    }
    if arguments.clear {
        return say_deleted(reports.delete()?);
    }
    let total = reports.stored.len();
    if !(arguments.all || arguments.json) {
        reports.drop_repeats();
    }
    for one in &mut reports.stored {
        one.name_frames();
    }
    if arguments.json {
        terminal::say_json(&reports.stored)?;
        return Ok(ExitCode::SUCCESS);
    }
    for one in &reports.stored {
        say(one.describe());
    }
    let summary = format!("{} in {}", count(total, "report"), reports.folder.display());
    say(match total - reports.stored.len() {
        _ if total == 0 => "No crashes have been reported.".to_owned(),
        0 => format!("{summary}."),
        repeats => format!(
            "{summary}; --all also shows the {}.",
            count(repeats, "repeat")
        ),
    });
    Ok(ExitCode::SUCCESS)
}

fn say_deleted(number: usize) -> anyhow::Result<ExitCode> {
    say(format!("Deleted {}.", count(number, "report")));
    Ok(ExitCode::SUCCESS)
}
