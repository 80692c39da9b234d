//! Removes stubs, so that hosts load the originals again.

use std::collections::HashSet;
use std::path::Path;

use rayon::prelude::*;

use crate::alongside::stub_uri;
use crate::catalog::Catalog;
use crate::naming::{self, Candidate, Kind};
use crate::stub::{Folder, Plan, Rebuilt};
use crate::stub_bundle::{Member, Stub};
use crate::{search_path, selection};

/// Which stubs are to go.
pub enum Wanted<'a> {
    /// Every stub in the folder.
    All,
    /// Those of the plugins with these URIs or names, or in these bundles.
    Named(&'a [String]),
    /// Those that have these URIs themselves, if they are there.
    Stubs(&'a HashSet<String>),
}

/// What came of unwrapping.
pub struct Unwrapped {
    /// For each stub bundle that was to change, the plugins that were to go and what became of it.
    pub bundles: Vec<(Vec<Candidate>, Rebuilt)>,
    /// A message for each name that fits no one wrapped plugin.
    pub unmatched: Vec<String>,
}

/// Unwraps plugins in the stub folder at `path`.
pub fn run(path: &Path, wanted: &Wanted) -> anyhow::Result<Unwrapped> {
    let folder = path.exists().then(|| Folder::open(path)).transpose()?;
    let catalog = Catalog::scan(&[], Some(path));
    let stubs: Vec<_> = (catalog.stubs.iter())
        .filter(|stub| stub.is_in(path))
        .collect();
    let (mut removals, mut unmatched) = (HashSet::new(), Vec::new());
    if let Wanted::Stubs(uris) = wanted {
        removals.clone_from(uris);
    }
    if let Wanted::Named(names) = wanted {
        for name in *names {
            match find(name, &stubs) {
                Ok(uris) => removals.extend(uris),
                Err(message) => unmatched.push(message),
            }
        }
    }
    let all = matches!(wanted, Wanted::All);
    let unwrap = |stub: &&Stub| {
        let goes = |member: &&Member| all || removals.contains(&member.entry.uri);
        let going: Vec<_> = stub.members.iter().filter(goes).collect();
        let folder = folder.as_ref().filter(|_| all || !going.is_empty())?;
        let mut plan = Plan::renewing(&catalog, stub);
        plan.removals = going
            .iter()
            .map(|member| member.entry.uri.clone())
            .collect();
        Some((
            going.into_iter().map(Member::candidate).collect(),
            plan.carry_out(&catalog, folder),
        ))
    };
    Ok(Unwrapped {
        bundles: stubs.par_iter().filter_map(unwrap).collect(),
        unmatched,
    })
}

/// The stub URIs that an argument names. An original's URI or name also covers a stub alongside it.
fn find(argument: &str, stubs: &[&Stub]) -> Result<Vec<String>, String> {
    let members = || {
        stubs
            .iter()
            .flat_map(|stub| stub.members.iter().map(move |member| (stub, member)))
    };
    let folder = selection::as_folder(argument);
    let is_named = |bundle: &Path| match &folder {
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
    Ok(vec![uri.to_owned(), stub_uri(uri, true)])
}
