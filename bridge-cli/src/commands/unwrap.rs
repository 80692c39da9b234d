//! `lv2bridge unwrap`.

use std::process::ExitCode;

use super::side_effects::report_side_effects;
use super::stub_folder::StubFolder;
use crate::actions::unwrap::{self, Wanted};
use crate::terminal::{self, complain, say};
use crate::text::printable;

/// Removes stubs, so that hosts load the originals again
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge unwrap 'MDA Delay'
  lv2bridge unwrap --all")]
pub struct Arguments {
    /// A wrapped plugin's URI or name, or a bundle folder for all of its plugins
    #[arg(value_name = "PLUGIN", required_unless_present = "all", value_parser = crate::selection::plugin())]
    plugins: Vec<String>,
    /// Every stub in the folder
    #[arg(long, conflicts_with = "plugins")]
    all: bool,
    #[command(flatten)]
    into: StubFolder,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let path = arguments.into.folder()?;
    let unwrapped = unwrap::run(
        &path,
        &match arguments.all {
            true => Wanted::All,
            false => Wanted::Named(&arguments.plugins),
        },
    )?;
    for message in &unwrapped.unmatched {
        complain("error", message);
    }
    if arguments.all && unwrapped.bundles.is_empty() {
        say(format!("Nothing is wrapped in {}.", path.display()));
    }
    let mut failed = false;
    for (gone, rebuilt) in unwrapped.bundles {
        match &rebuilt.failure {
            Some(failure) => complain("error", format!("{failure}.")),
            None => gone.iter().for_each(|plugin| {
                say(format!(
                    "Unwrapped {} <{}>",
                    printable(&plugin.name),
                    plugin.uri
                ))
            }),
        }
        failed |= rebuilt.failure.is_some();
        report_side_effects(&rebuilt);
    }
    Ok(terminal::exit_code(failed, !unwrapped.unmatched.is_empty()))
}
