//! `lv2bridge list`.

use std::path::Path;
use std::process::ExitCode;

use rayon::prelude::*;
use serde::Serialize;
use shm_protocol::description::Settings;

use crate::catalog::{Catalog, Original};
use crate::stub::{self, Member, Stub};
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
    into: search_path::Into,
}

/// One build of a plugin, or one stub alongside it.
#[derive(Serialize)]
struct Row {
    name: String,
    uri: String,
    bits: Option<u8>,
    wrapped: bool,
    original_uri: String,
    bundle: Option<String>,
    stub: Option<String>,
    host_bits: Option<u8>,
    #[serde(flatten)]
    settings: Option<Settings>,
    problem: Option<String>,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let catalog = Catalog::scan(&[], arguments.into.folder().ok().as_deref());
    let pattern = arguments
        .pattern
        .as_deref()
        .unwrap_or_default()
        .to_lowercase();
    let mut rows = rows(&catalog);
    rows.retain(|row| {
        [&row.name, &row.uri]
            .iter()
            .any(|text| text.to_lowercase().contains(&pattern))
    });
    rows.sort_by_cached_key(|row| (row.name.to_lowercase(), row.uri.clone()));

    let damaged = catalog.stubs.iter().filter_map(|stub| stub.damage.as_ref());
    for cause in catalog.broken.iter().map(|(_, cause)| cause).chain(damaged) {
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
    let wrapped = match &row.settings {
        Some(settings) => format!("yes ({})", settings::summary(settings)),
        None => (if row.wrapped { "yes" } else { "no" }).to_owned(),
    };
    let bits = row.bits.map_or("?".to_owned(), |bits| bits.to_string());
    [row.name.clone(), bits, wrapped, row.uri.clone()]
}

fn rows(catalog: &Catalog) -> Vec<Row> {
    let members: Vec<_> = (catalog.stubs.iter())
        .flat_map(|stub| stub.members.iter().map(move |member| (stub, member)))
        .collect();
    let is_wrapped = |build: &Original| {
        let same = members
            .iter()
            .filter(|(_, member)| member.entry.uri == build.uri);
        same.into_iter().any(|(_, member)| {
            member.plugin.as_ref().map_or(true, |plugin| {
                search_path::is_same(&plugin.bundle, &build.bundle)
            })
        })
    };
    let builds: Vec<_> = catalog.uris().flat_map(|uri| catalog.builds(uri)).collect();
    let unwrapped = builds.par_iter().filter(|build| !is_wrapped(build));
    let wrapped = members
        .par_iter()
        .map(|(stub, member)| wrapped_row(stub, member));
    wrapped
        .chain(unwrapped.map(|build| original_row(catalog, build)))
        .collect()
}

fn shown(path: &Path) -> String {
    path.display().to_string()
}

fn original_row(catalog: &Catalog, build: &Original) -> Row {
    Row {
        name: catalog.name(build),
        uri: build.uri.clone(),
        bits: catalog.word_size(build),
        wrapped: false,
        original_uri: build.uri.clone(),
        bundle: Some(shown(&build.bundle)),
        stub: None,
        host_bits: None,
        settings: None,
        problem: catalog.describe(build).err(),
    }
}

fn wrapped_row(stub: &Stub, member: &Member) -> Row {
    let plugin = member.plugin.as_ref();
    let problem = plugin
        .map_err(String::clone)
        .and_then(plugin_turtle::current_binary);
    Row {
        name: member.name(),
        uri: member.entry.uri.clone(),
        bits: plugin.ok().map(|plugin| plugin.bits),
        wrapped: true,
        original_uri: stub::original_uri(&member.entry.uri).to_owned(),
        bundle: plugin.ok().map(|plugin| shown(&plugin.bundle)),
        stub: Some(shown(&stub.folder)),
        host_bits: stub.host_bits(),
        settings: plugin.ok().map(|plugin| plugin.settings.clone()),
        problem: problem
            .err()
            .map(|problem| problem.trim_end_matches('.').to_owned()),
    }
}
