//! `lv2bridge sync`.

use std::process::ExitCode;

use super::side_effects::report_side_effects;
use super::stub_folder::StubFolder;
use crate::actions::sync::{self, Synced};
use crate::terminal::{self, complain, say};
use crate::text::count;

/// Rebuilds stubs after an upgrade, and removes those whose original is gone
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge sync
  lv2bridge sync --into ~/stubs")]
pub struct Arguments {
    #[command(flatten)]
    into: StubFolder,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let path = arguments.into.folder()?;
    let Some(bundles) = sync::run(&path)? else {
        say(format!("Nothing is wrapped in {}.", path.display()));
        return Ok(ExitCode::SUCCESS);
    };
    let (mut changed, mut failed) = (0, 0);
    for Synced {
        folder,
        remains,
        rebuilt,
    } in &bundles
    {
        if let Some(failure) = &rebuilt.failure {
            complain("error", format!("{failure}."));
        } else if rebuilt.changed && *remains {
            say(format!("Rebuilt {}", folder.display()));
        }
        report_side_effects(rebuilt);
        changed += usize::from(rebuilt.changed);
        failed += usize::from(rebuilt.failure.is_some());
    }
    let checked = count(bundles.len(), "stub bundle");
    say(format!(
        "Checked {checked} in {}: {changed} changed, {failed} failed.",
        path.display()
    ));
    Ok(terminal::exit_code(failed > 0, false))
}
