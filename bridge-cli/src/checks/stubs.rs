//! Whether hosts can find the stubs, and the stubs their originals.

use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use plugin_turtle::{Bundle, Library};
use rayon::prelude::*;
use shm_protocol::formats::description::{Plugin, STARTER_FILE};

use super::finding::{Check, Finding, Level};
use crate::catalog::Catalog;
use crate::search_path::{self, flatpak};
use crate::settings::launch;
use crate::stub::{Plan, Request, probe};
use crate::stub_bundle::{Member, Stub};
use crate::text::count;

pub fn search_path(catalog: &Catalog, stub_folder: &Path) -> Finding {
    let shown = stub_folder.display();
    if search_path::contains(stub_folder) {
        return Check::SearchPath.ok(format!("{shown} is on LV2_PATH"));
    }
    let has_stubs = catalog.stubs.iter().any(|stub| stub.is_in(stub_folder));
    let folders = std::iter::once(stub_folder.to_owned()).chain(search_path::folders());
    Check::SearchPath.found(
        if has_stubs {
            Level::Problem
        } else {
            Level::Warning
        },
        format!("{shown} is not on LV2_PATH, so hosts see no stub in it"),
        format!(
            "Start hosts with LV2_PATH='{}'",
            search_path::shown(folders)
        ),
    )
}

/// The advice to run a command on the folder that holds a stub.
pub fn run_on(stub: &Stub, command: &str) -> String {
    let folder = stub.folder.parent().unwrap_or(&stub.folder);
    format!("Run \"lv2bridge {command} --into '{}'\"", folder.display())
}

pub fn freshness(catalog: &Catalog) -> Vec<Finding> {
    let found = catalog.stubs.par_iter().flat_map(|stub| {
        if let Some(damage) = &stub.damage {
            return vec![Check::Stubs.failed(Level::Problem, damage)];
        }
        let faults = stub
            .members
            .iter()
            .filter_map(|member| fault(catalog, member));
        let finding = |level, message| Check::Stubs.found(level, message, run_on(stub, "sync"));
        let mut found: Vec<_> = faults.map(|fault| finding(Level::Problem, fault)).collect();
        if found.is_empty() && !Plan::renewing(catalog, stub).is_current(catalog) {
            let mut message = format!(
                "{} is stale: a plugin or lv2bridge has changed since it was made",
                stub.folder.display()
            );
            if let [first, others @ ..] = &hidden(catalog, stub)[..] {
                message += &match others.len() {
                    0 => format!(". Hosts do not see <{first}>"),
                    more => format!(". Hosts do not see <{first}> and {}", count(more, "other")),
                };
            }
            found.push(finding(Level::Warning, message));
        }
        found
    });
    let checked = count(catalog.stubs.len(), "stub bundle");
    Check::Stubs.or_ok(
        found.collect(),
        format!("No stub is stale or orphaned ({checked})"),
    )
}

/// The plugins that have come into a bundle since a stub displaced it.
fn hidden<'a>(catalog: &'a Catalog, stub: &Stub) -> Vec<&'a String> {
    let mut own = Library::default();
    if own.add(&stub.folder).is_err() {
        return Vec::new();
    }
    let own = &own.bundles()[0];
    let is_displaced = |bundle: &Bundle| bundle.plugins.iter().any(|uri| own.declares(uri));
    let hidden: BTreeSet<_> = (catalog.library.bundles().iter())
        .filter(|bundle| catalog.is_seen_by_hosts(&bundle.folder) && is_displaced(bundle))
        .flat_map(|bundle| &bundle.plugins)
        .filter(|uri| !own.declares(uri) && catalog.declaring(uri).all(is_displaced))
        .collect();
    hidden.into_iter().collect()
}

/// Why a member cannot run until `sync`.
fn fault(catalog: &Catalog, member: &Member) -> Option<String> {
    let without_remedy = |error: &str| {
        error
            .rsplit_once(". ")
            .map_or(error, |(cause, _)| cause)
            .to_owned()
    };
    match (&member.plugin, Request::renewing(catalog, member)) {
        (_, Ok(None)) => Some(format!(
            "The stub of {} is orphaned: its original is gone",
            member.name()
        )),
        (Err(damage), _) => Some(without_remedy(damage)),
        (Ok(plugin), _) => (plugin_turtle::current_binary(plugin).err())
            .map(|change| format!("A stub is stale. {}", without_remedy(&change))),
    }
}

/// Has each stub's own server load each binary, as it would for a host.
pub fn libraries(catalog: &Catalog) -> Vec<Finding> {
    let mut by_binary = BTreeMap::<_, (&Stub, Vec<_>)>::new();
    for (stub, plugin) in catalog.wrapped() {
        // A stub that no longer fits its original has been reported.
        // A Flatpak build needs its runtime's libraries, which are not here.
        if let Ok(binary) = plugin_turtle::current_binary(plugin)
            && !flatpak::holds(&binary)
        {
            let plugin = Plugin {
                binary,
                ..plugin.clone()
            };
            let sharing = by_binary.entry((&stub.folder, probe::key(&plugin)));
            sharing.or_insert((stub, Vec::new())).1.push(plugin);
        }
    }
    let total = by_binary.values().map(|(_, plugins)| plugins.len()).sum();
    let failures: Vec<_> = (by_binary.par_iter())
        .flat_map(|(_, (stub, plugins))| load(stub, plugins))
        .collect();
    let mut by_cause = BTreeMap::<_, Vec<_>>::new();
    for (name, cause) in failures {
        by_cause.entry(cause).or_default().push(name);
    }
    let found = by_cause.iter().map(|(cause, names)| {
        let who = match names.len() - 1 {
            0 => format!("{} does", names[0]),
            others => format!("{} and {} do", names[0], count(others, "other")),
        };
        Check::Libraries.failed(Level::Problem, &format!("{who} not load: {cause}"))
    });
    let message = format!(
        "Every wrapped plugin loads with all its libraries ({})",
        count(total, "plugin")
    );
    Check::Libraries.or_ok(found.collect(), message)
}

/// The name of each plugin that does not load, with the cause and the remedy.
fn load<'a>(stub: &Stub, plugins: &'a [Plugin]) -> Vec<(&'a str, String)> {
    let server = stub.folder.join(plugins[0].machine().server_file());
    let starter = Some(stub.folder.join(STARTER_FILE)).filter(|file| file.exists());
    let mode = server.metadata().map(|file| file.permissions().mode());
    let answers = if mode.is_ok_and(|mode| mode & 0o111 == 0) {
        let shown = server.display();
        Err(format!(
            "{shown} is not executable. {}",
            run_on(stub, "sync")
        ))
    } else if server.exists() && crate::binary::machine(&server).is_err() {
        let shown = server.display();
        Err(format!("{shown} is damaged. {}", run_on(stub, "sync")))
    } else if server.exists() {
        (crate::binary::machine(&plugins[0].binary)).and_then(|_| {
            probe::run(
                &server,
                starter.as_deref(),
                &plugins.iter().collect::<Vec<_>>(),
            )
        })
    } else {
        Err(format!(
            "{} is missing. {}",
            server.display(),
            run_on(stub, "sync")
        ))
    };
    let is_short = |answers: &probe::Answers| answers.probes.len() < plugins.len();
    let answers = match answers {
        Ok(answers)
            if is_short(&answers) && !probe::starts(&server, starter.as_deref(), &plugins[0]) =>
        {
            Err(format!(
                "{} is damaged: it {}. {}",
                server.display(),
                answers.ending,
                run_on(stub, "sync")
            ))
        }
        answers => answers,
    };
    let failure = |plugin: &'a Plugin| {
        let launcher = plugin.settings.launcher.first();
        let cause = match &answers {
            _ if launcher.is_some_and(|it| !launch::is_installed(it)) => {
                format!(
                    "its launcher {} is not installed. Install it, or wrap the plugin with --no-launcher",
                    launcher?
                )
            }
            Ok(answers) => match answers.probes.iter().find(|probe| probe.uri == plugin.uri) {
                Some(probe) => probe.interfaces.clone().err()?,
                None => format!(
                    "its server {}. Reinstall the plugin, or tell its author",
                    answers.ending
                ),
            },
            Err(cause) => cause.clone(),
        };
        Some((&*plugin.name, cause))
    };
    plugins.iter().filter_map(failure).collect()
}
