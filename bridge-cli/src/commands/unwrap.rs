//! `lv2bridge unwrap`.

use std::collections::HashSet;
use std::process::ExitCode;

use rayon::prelude::*;

use super::wrap::report_side_effects;
use crate::catalog::Catalog;
use crate::naming::{self, Candidate, Kind};
use crate::stub::{self, Folder, Member, Plan, Stub};
use crate::terminal::{self, complain, printable, say};
use crate::{search_path, selection};

/// Removes stubs, so that hosts load the originals again
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge unwrap 'MDA Delay'
  lv2bridge unwrap --all")]
pub struct Arguments {
    /// A wrapped plugin's URI or name, or a bundle folder for all of its plugins
    #[arg(value_name = "PLUGIN", required_unless_present = "all")]
    plugins: Vec<String>,
    /// Every stub in the folder
    #[arg(long, conflicts_with = "plugins")]
    all: bool,
    #[command(flatten)]
    into: search_path::Into,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let path = arguments.into.folder()?;
    let folder = path.exists().then(|| Folder::open(&path)).transpose()?;
    let catalog = Catalog::scan(&[], Some(&path));
    let stubs: Vec<_> = catalog
        .stubs
        .iter()
        .filter(|stub| stub.is_in(&path))
        .collect();
    let (mut removals, mut unmatched) = (HashSet::new(), false);
    for argument in &arguments.plugins {
        match find(argument, &stubs) {
            Ok(uris) => removals.extend(uris),
            Err(message) => {
                complain("error", message);
                unmatched = true;
            }
        }
    }
    if arguments.all && stubs.is_empty() {
        say(format!("Nothing is wrapped in {}.", path.display()));
    }
    let unwrap = |stub: &&Stub| {
        let goes = |member: &&Member| arguments.all || removals.contains(&member.entry.uri);
        let going: Vec<_> = stub.members.iter().filter(goes).collect();
        let folder = folder
            .as_ref()
            .filter(|_| arguments.all || !going.is_empty())?;
        let mut plan = Plan::renewing(&catalog, stub);
        plan.removals = going
            .iter()
            .map(|member| member.entry.uri.clone())
            .collect();
        Some((
            going.into_iter().map(Member::candidate).collect::<Vec<_>>(),
            plan.carry_out(&catalog, folder),
        ))
    };
    let mut failed = false;
    for (gone, rebuilt) in stubs.par_iter().filter_map(unwrap).collect::<Vec<_>>() {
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
    Ok(terminal::exit_code(failed, unmatched))
}

/// The stub URIs that an argument names. An original's URI or name also covers a stub alongside it.
fn find(argument: &str, stubs: &[&Stub]) -> Result<Vec<String>, String> {
    let members = || {
        stubs
            .iter()
            .flat_map(|stub| stub.members.iter().map(move |member| (stub, member)))
    };
    let folder = selection::as_folder(argument);
    let is_named = |bundle: &std::path::Path| match &folder {
        Some(folder) => search_path::is_same(folder, bundle),
        None => argument.contains(".lv2") && bundle.ends_with(argument),
    };
    let in_bundle: Vec<_> = members()
        .filter(|(stub, member)| {
            is_named(&stub.folder)
                || member
                    .plugin
                    .as_ref()
                    .is_ok_and(|plugin| is_named(&plugin.bundle))
        })
        .map(|(_, member)| member.entry.uri.clone())
        .collect();
    if !in_bundle.is_empty() {
        return Ok(in_bundle);
    }
    let originals = members().filter_map(|(_, member)| member.plugin.as_ref().ok());
    let candidates: Vec<_> = (members().map(|(_, member)| member.candidate()))
        .chain(originals.map(|plugin| Candidate {
            uri: plugin.uri.clone(),
            name: plugin.name.clone(),
        }))
        .collect();
    let uri = naming::find(argument, &candidates, Kind::Wrapped)?;
    Ok(vec![uri.to_owned(), stub::stub_uri(uri, true)])
}
