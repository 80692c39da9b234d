//! `lv2bridge list`.

use std::process::ExitCode;

use super::stub_folder::StubFolder;
use crate::actions::list::{self, Listing, Row};
use crate::terminal::{self, complain, say};
use crate::{search_path, settings};

/// Shows the installed plugins, and which are wrapped
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge list
  lv2bridge list delay --json")]
pub struct Arguments {
    /// Show only plugins with this text in their name or URI, in any case
    pattern: Option<String>,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    into: StubFolder,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let pattern = arguments.pattern.as_deref().unwrap_or_default();
    let Listing { rows, unreadable } = list::run(arguments.into.folder().ok().as_deref(), pattern);
    for cause in unreadable {
        complain("warning", cause);
    }
    if arguments.json {
        terminal::say_json(&rows)?;
        return Ok(ExitCode::SUCCESS);
    }
    if rows.is_empty() {
        let folders = search_path::shown(search_path::folders());
        complain("note", format!("no such plugin is in {folders}."));
    } else {
        say(terminal::table(
            ["NAME", "BITS", "WRAPPED", "URI"],
            rows.iter().map(cells),
        ));
    }
    for row in &rows {
        if let Some(problem) = &row.problem {
            complain("warning", format!("{}: {problem}.", row.name));
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn cells(row: &Row) -> [String; 4] {
    let wrapped = match (&row.settings, row.placement) {
        (Some(settings), Some(placement))
            if settings.shares_automatically() || row.placement_reason.is_some() =>
        {
            format!(
                "yes ({}), {}",
                settings::summary(settings),
                settings::placement(placement, row.placement_reason, None)
            )
        }
        (Some(settings), _) => format!("yes ({})", settings::summary(settings)),
        (None, _) => (if row.wrapped { "yes" } else { "no" }).to_owned(),
    };
    let bits = (row.machine).map_or("?".to_owned(), |it| it.to_string().replace("-bit", ""));
    let origin = if row.flatpak { " (Flatpak)" } else { "" };
    [row.name.clone() + origin, bits, wrapped, row.uri.clone()]
}
