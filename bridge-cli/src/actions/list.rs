//! Lists the installed plugins, and which are wrapped.

use std::path::Path;

use rayon::prelude::*;
use serde::Serialize;
use shm_protocol::formats::description::Settings;
use shm_protocol::formats::machine::Machine;
use shm_protocol::formats::sharing::{self, Placement, Reason};

use crate::alongside::original_uri;
use crate::catalog::{Catalog, Original};
use crate::search_path::{self, flatpak};
use crate::stub_bundle::{Member, Stub};

/// What is installed.
pub struct Listing {
    /// The plugins, sorted by name.
    pub rows: Vec<Row>,
    /// A message for each bundle or stub that cannot be read.
    pub unreadable: Vec<String>,
}

/// One build of a plugin, or one stub alongside it.
#[derive(Serialize)]
pub struct Row {
    pub name: String,
    pub uri: String,
    pub bits: Option<u8>,
    pub machine: Option<Machine>,
    pub wrapped: bool,
    pub original_uri: String,
    pub bundle: Option<String>,
    /// Whether that bundle is part of a Flatpak extension.
    pub flatpak: bool,
    pub stub: Option<String>,
    pub host_bits: Option<u8>,
    #[serde(flatten)]
    pub settings: Option<Settings>,
    /// Which kind of server its next instance gets, if it is wrapped.
    pub placement: Option<Placement>,
    pub placement_reason: Option<Reason>,
    pub problem: Option<String>,
}

/// Lists the plugins that have `pattern` in their name or URI, in any case.
pub fn run(stub_folder: Option<&Path>, pattern: &str) -> Listing {
    let catalog = Catalog::scan(&[], stub_folder);
    let pattern = pattern.to_lowercase();
    let mut rows = rows(&catalog);
    rows.retain(|row| {
        [&row.name, &row.uri]
            .iter()
            .any(|text| text.to_lowercase().contains(&pattern))
    });
    rows.sort_by_cached_key(|row| (row.name.to_lowercase(), row.uri.clone()));
    let broken = catalog.broken.into_iter().map(|(_, cause)| cause);
    let damaged = catalog.stubs.into_iter().filter_map(|stub| stub.damage);
    Listing {
        rows,
        unreadable: broken.chain(damaged).collect(),
    }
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
                // In a Flatpak host, the stub bridges that host's own build.
                flatpak::holds(&build.bundle) || search_path::is_same(&plugin.bundle, &build.bundle)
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
    let machine = catalog.machine(build);
    Row {
        name: catalog.name(build),
        uri: build.uri.clone(),
        bits: machine.map(Machine::bits),
        machine,
        wrapped: false,
        original_uri: build.uri.clone(),
        bundle: Some(shown(&build.bundle)),
        flatpak: flatpak::holds(&build.bundle),
        stub: None,
        host_bits: None,
        settings: None,
        placement: None,
        placement_reason: None,
        problem: catalog.describe(build).err(),
    }
}

fn wrapped_row(stub: &Stub, member: &Member) -> Row {
    let plugin = member.plugin.as_ref();
    let problem = plugin
        .map_err(String::clone)
        .and_then(plugin_turtle::current_binary);
    let reason =
        (plugin.ok()).and_then(|plugin| sharing::reason(sharing::folder().as_deref(), plugin));
    let placement = |settings: &Settings| match () {
        () if reason.is_some() => Placement::Own,
        () if settings.group.is_some() => Placement::Group,
        () if settings.shares_automatically() => Placement::Shared,
        () => Placement::Own,
    };
    Row {
        name: member.name(),
        uri: member.entry.uri.clone(),
        bits: plugin.ok().map(|plugin| plugin.bits),
        machine: plugin.ok().map(|plugin| plugin.machine()),
        wrapped: true,
        original_uri: original_uri(&member.entry.uri).to_owned(),
        bundle: plugin.ok().map(|plugin| shown(&plugin.bundle)),
        flatpak: plugin.is_ok_and(|plugin| flatpak::holds(&plugin.bundle)),
        stub: Some(shown(&stub.folder)),
        host_bits: stub.host_machine().map(Machine::bits),
        settings: plugin.ok().map(|plugin| plugin.settings.clone()),
        placement: plugin.ok().map(|plugin| placement(&plugin.settings)),
        placement_reason: reason,
        problem: problem
            .err()
            .map(|problem| problem.trim_end_matches('.').to_owned()),
    }
}
