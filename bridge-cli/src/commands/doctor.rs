//! `lv2bridge doctor`.

use std::process::ExitCode;

use super::stub_folder::StubFolder;
use crate::actions::doctor;
use crate::checks::{Finding, Level};
use crate::terminal::{self, say};
use crate::text::{count, printable, word};

/// Checks what makes bridges fail in practice, and prints the remedy for each
#[derive(clap::Args)]
#[command(after_help = "\
A problem keeps a wrapped plugin from running, or from running protected, and gives exit code 1.
A warning does not.

Examples:
  lv2bridge doctor
  LV2_PATH=~/stubs:/usr/lib/lv2 lv2bridge doctor --into ~/stubs")]
pub struct Arguments {
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    into: StubFolder,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let diagnosis = doctor::run(&arguments.into.folder()?);
    let number = |level| diagnosis.count(level);
    if arguments.json {
        terminal::say_json(&diagnosis.findings)?;
    } else {
        diagnosis.findings.iter().for_each(say_finding);
        let problems = count(number(Level::Problem), "problem");
        say(format!(
            "\n{problems}, {}.",
            count(number(Level::Warning), "warning")
        ));
    }
    Ok(terminal::exit_code(number(Level::Problem) > 0, false))
}

/// Prints a finding, with its remedy.
pub fn say_finding(finding: &Finding) {
    say(format!(
        "{:<9}{}.",
        word(finding.level),
        printable(&finding.message)
    ));
    if let Some(remedy) = &finding.remedy {
        say(format!("{:<9}Remedy: {}.", "", printable(remedy)));
    }
}
