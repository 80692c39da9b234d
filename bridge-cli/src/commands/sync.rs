//! `lv2bridge sync`.

use std::process::ExitCode;

use rayon::prelude::*;

use super::wrap::report_side_effects;
use crate::catalog::Catalog;
use crate::search_path;
use crate::stub::{Folder, Plan, Rebuilt};
use crate::terminal::{self, complain, count, say};

/// Rebuilds stubs after an upgrade, and removes those whose original is gone
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge sync
  lv2bridge sync --into ~/stubs")]
pub struct Arguments {
    #[command(flatten)]
    into: search_path::Into,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let path = arguments.into.folder()?;
    if !path.exists() {
        say(format!("Nothing is wrapped in {}.", path.display()));
        return Ok(ExitCode::SUCCESS);
    }
    let folder = Folder::open(&path)?;
    let catalog = Catalog::scan(&[], Some(&path));
    let plans = Plan::all(&catalog, &path, Vec::new());
    // A stub that cannot be read may be a later release's, so it is not taken for an empty one.
    let sync = |plan: &Plan| match plan.earlier.iter().find_map(|stub| stub.damage.as_ref()) {
        Some(damage) => Rebuilt {
            failure: Some(damage.trim_end_matches('.').to_owned()),
            ..Rebuilt::default()
        },
        None => plan.carry_out(&catalog, &folder),
    };
    let results: Vec<_> = plans.par_iter().map(sync).collect();
    let (mut changed, mut failed) = (0, 0);
    for (plan, rebuilt) in plans.iter().zip(&results) {
        if let Some(failure) = &rebuilt.failure {
            complain("error", format!("{failure}."));
        } else if rebuilt.changed && plan.kept().count() > rebuilt.orphans.len() {
            say(format!("Rebuilt {}", plan.folder.display()));
        }
        report_side_effects(rebuilt);
        changed += usize::from(rebuilt.changed);
        failed += usize::from(rebuilt.failure.is_some());
    }
    let checked = count(plans.len(), "stub bundle");
    say(format!(
        "Checked {checked} in {}: {changed} changed, {failed} failed.",
        path.display()
    ));
    Ok(terminal::exit_code(failed > 0, false))
}
