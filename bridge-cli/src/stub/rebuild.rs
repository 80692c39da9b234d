//! Carries out a [`Plan`].

use std::collections::BTreeMap;
use std::path::PathBuf;

use rayon::prelude::*;
use shm_protocol::formats::machine::Machine;
use shm_protocol::rpc::launch::Launch;

use super::contents::Program;
use super::declaration::Wrapped;
use super::folder::{self, Folder};
use super::plan::Plan;
use super::request::Request;
use super::{compose, confinement, probe};
use crate::catalog::Catalog;
use crate::search_path::flatpak;
use crate::stub_bundle::Member;

/// What became of one [`Request`].
#[derive(Clone, Debug)]
pub struct Outcome {
    /// What was asked.
    pub request: Request,
    /// The stub bundle, or why the plugin is not in it.
    pub result: Result<PathBuf, String>,
}

/// What became of one [`Plan`].
#[derive(Debug, Default)]
pub struct Rebuilt {
    /// One for each request.
    pub outcomes: Vec<Outcome>,
    /// Why the bundle was left as it was.
    pub failure: Option<String>,
    /// Whether anything on disk changed.
    pub changed: bool,
    /// The names of the members that were dropped because their original is gone.
    pub orphans: Vec<String>,
    /// What else the user should know.
    pub warnings: Vec<String>,
}

/// Wraps plugins into `folder`, which `catalog` must have scanned since it was opened. `progress`
/// hears of each stub bundle when it is done.
pub fn wrap(
    catalog: &Catalog,
    folder: &Folder,
    requests: Vec<Request>,
    host_machine: Option<Machine>,
    progress: impl Fn(&Rebuilt) + Sync,
) -> Vec<Outcome> {
    let mut plans = Plan::all(catalog, folder.path(), requests);
    plans.retain(|plan| !plan.requests.is_empty());
    let outcomes = plans.into_par_iter().flat_map(|mut plan| {
        plan.host_machine = host_machine;
        let rebuilt = plan.carry_out(catalog, folder);
        progress(&rebuilt);
        rebuilt.outcomes
    });
    outcomes.collect()
}

impl Plan<'_> {
    /// Writes, replaces or removes the stub bundle. A request that fails does not stop the others.
    pub fn carry_out(&self, catalog: &Catalog, folder: &Folder) -> Rebuilt {
        let mut rebuilt = Rebuilt::default();
        let mut members = Vec::new();
        let examined = examine(catalog, folder, &self.requests, &mut rebuilt.warnings);
        for (request, wrapped) in self.requests.iter().zip(examined) {
            rebuilt.outcomes.push(Outcome {
                request: request.clone(),
                result: wrapped
                    .map(|wrapped| members.push(wrapped))
                    .map(|()| self.folder.clone()),
            });
        }
        if members.is_empty() && !self.requests.is_empty() {
            return rebuilt;
        }
        if let Err(failure) = self.replace(catalog, folder, members, &mut rebuilt) {
            for outcome in rebuilt
                .outcomes
                .iter_mut()
                .filter(|outcome| outcome.result.is_ok())
            {
                outcome.result = Err(failure.clone());
            }
            rebuilt.orphans.clear();
            rebuilt.failure = Some(failure);
        }
        rebuilt
    }

    fn replace(
        &self,
        catalog: &Catalog,
        folder: &Folder,
        mut members: Vec<Wrapped>,
        rebuilt: &mut Rebuilt,
    ) -> Result<(), String> {
        let mut kept = BTreeMap::new();
        for member in self.kept() {
            if members.iter().all(|new| new.stub_uri != member.entry.uri) {
                kept.entry(&member.entry.uri).or_insert(member);
            }
        }
        let host_machine = self
            .host_machine
            .or(self.earlier_host_machine())
            .unwrap_or(Machine::OWN);
        if let (Some(member), Some(earlier)) = (kept.values().next(), self.earlier_host_machine())
            && earlier != host_machine
        {
            return Err(format!(
                "{} of the same bundle is wrapped here for {earlier} hosts. Choose another folder with --into",
                member.name()
            ));
        }
        let renewed = renew(catalog, folder, kept.into_values(), rebuilt);
        members.extend(renewed.map_err(|obstacles| self.way_out(&obstacles, folder))?);
        members.sort_by(|first, second| first.stub_uri.cmp(&second.stub_uri));

        let unwritable = |error| folder::unchangeable(&self.folder, &error);
        let outranked = members
            .iter()
            .filter_map(|it| it.outranking(catalog, &self.folder));
        rebuilt.warnings.extend(outranked);
        let plugins: Vec<_> = members.iter().map(|it| &it.plugin).collect();
        rebuilt
            .warnings
            .extend(confinement::warnings(catalog, &plugins));
        if !members.is_empty() {
            let contents = compose::bundle(catalog, &self.folder, &members, host_machine)?;
            if !contents.are_at(&self.folder) {
                folder
                    .install(&self.folder, &contents)
                    .map_err(unwritable)?;
                rebuilt.changed = true;
            }
        }
        for stub in &self.earlier {
            if let Some(damage) = stub.damage.as_ref().filter(|_| !members.is_empty()) {
                rebuilt
                    .warnings
                    .push(format!("replaced a stub that could not be read: {damage}"));
            }
            if members.is_empty() || stub.folder != self.folder {
                rebuilt.changed = true;
                if folder.remove(&stub.folder).map_err(unwritable)? {
                    let shown = stub.folder.display();
                    rebuilt.warnings.push(format!(
                        "{shown} stays, for files that lv2bridge did not make"
                    ));
                }
            }
        }
        Ok(())
    }

    /// Names the first obstacle, and the one command that gets past them all.
    fn way_out(&self, obstacles: &[Obstacle], folder: &Folder) -> String {
        let Obstacle { name, cause, .. } = &obstacles[0];
        let members = self.earlier.iter().flat_map(|stub| &stub.members);
        let uris: String = (members.map(|member| &member.entry.uri))
            .filter(|&uri| {
                self.removals.contains(uri) || obstacles.iter().any(|one| one.uri == *uri)
            })
            .map(|uri| format!(" '{uri}'"))
            .collect();
        format!(
            "the stub of {name} cannot be rebuilt: {cause}. To go on without what is broken, run \"lv2bridge unwrap{uris} --into '{}'\"",
            folder.path().display()
        )
    }

    /// Whether `sync` would leave the stub's files as they are, judged without running anything.
    pub fn is_current(&self, catalog: &Catalog) -> bool {
        let renewed = |member: &Member| {
            let request = Request::renewing(catalog, member).ok()??;
            let mut wrapped = Wrapped::read(catalog, &request).ok()?;
            wrapped.interfaces.clone_from(&member.entry.interfaces);
            Some(wrapped)
        };
        let members: Option<Vec<_>> = self.kept().map(renewed).collect();
        let host_machine = self.earlier_host_machine().unwrap_or(Machine::OWN);
        members
            .and_then(|members| compose::bundle(catalog, &self.folder, &members, host_machine).ok())
            .is_some_and(|contents| contents.are_at(&self.folder))
    }
}

/// An earlier member that cannot be wrapped again.
struct Obstacle {
    name: String,
    uri: String,
    cause: String,
}

/// Reads the originals of earlier members again. One that is broken fails them all: dropping it
/// would lose its settings, and leave it to run unprotected once it is mended.
fn renew<'a>(
    catalog: &Catalog,
    folder: &Folder,
    members: impl Iterator<Item = &'a Member>,
    rebuilt: &mut Rebuilt,
) -> Result<Vec<Wrapped>, Vec<Obstacle>> {
    let (mut renewed, mut obstacles) = (Vec::new(), Vec::new());
    let mut note = |member: &Member, cause| {
        obstacles.push(Obstacle {
            name: member.name(),
            uri: member.entry.uri.clone(),
            cause,
        })
    };
    let (mut living, mut requests) = (Vec::new(), Vec::new());
    for member in members {
        if let Err(damage) = &member.plugin {
            rebuilt.warnings.push(format!(
                "{} is back to its default settings: {damage}",
                member.name()
            ));
        }
        match Request::renewing(catalog, member) {
            Ok(Some(request)) => {
                living.push(member);
                requests.push(request);
            }
            Ok(None) => rebuilt.orphans.push(member.name()),
            Err(cause) => note(member, cause),
        }
    }
    let examined = examine(catalog, folder, &requests, &mut rebuilt.warnings);
    for (member, wrapped) in living.into_iter().zip(examined) {
        match wrapped {
            Ok(wrapped) => renewed.push(wrapped),
            Err(cause) => note(member, cause),
        }
    }
    if obstacles.is_empty() {
        Ok(renewed)
    } else {
        Err(obstacles)
    }
}

/// Reads each original's Turtle, and loads each binary once.
fn examine(
    catalog: &Catalog,
    folder: &Folder,
    requests: &[Request],
    warnings: &mut Vec<String>,
) -> Vec<Result<Wrapped, String>> {
    let mut results: Vec<_> = requests
        .par_iter()
        .map(|request| Wrapped::read(catalog, request))
        .collect();
    let mut by_binary = BTreeMap::<_, Vec<_>>::new();
    for result in &mut results {
        if let Ok(Wrapped { plugin, .. }) = result {
            by_binary
                .entry(probe::key(plugin))
                .or_default()
                .push(result);
        }
    }
    for sharing in by_binary.into_values() {
        let plugins: Vec<_> = sharing
            .iter()
            .flat_map(|result| &**result)
            .map(|wrapped| &wrapped.plugin)
            .collect();
        let programs = || {
            let starter = Launch::is_needed(plugins[0], Machine::OWN)
                .then(|| folder.runnable(Program::Starter(Machine::OWN)));
            Ok((
                folder.runnable(Program::Server(plugins[0].machine()))?,
                starter.transpose()?,
            ))
        };
        let answers = programs()
            .and_then(|(server, starter)| probe::run(&server, starter.as_deref(), &plugins));
        for result in sharing {
            let Ok(wrapped) = result else { continue };
            match answers
                .as_ref()
                .map(|answers| accept(wrapped, answers, warnings))
            {
                Ok(Ok(())) => {}
                Ok(Err(cause)) => *result = Err(cause),
                Err(cause) => *result = Err(cause.clone()),
            }
        }
    }
    results
}

fn accept(
    wrapped: &mut Wrapped,
    answers: &probe::Answers,
    warnings: &mut Vec<String>,
) -> Result<(), String> {
    match answers
        .probes
        .iter()
        .find(|probe| probe.uri == wrapped.plugin.uri)
    {
        Some(probe) => match &probe.interfaces {
            Ok(interfaces) => wrapped.interfaces.clone_from(interfaces),
            // It is built for the libraries of a runtime, which are not here.
            Err(_) if flatpak::holds(&wrapped.plugin.bundle) => warnings.push(format!(
                "{} does not load outside Flatpak, so only Flatpak hosts can use its stub",
                wrapped.plugin.name
            )),
            Err(cause) => return Err(cause.clone()),
        },
        // A plugin that crashes is the very one to wrap.
        None => warnings.push(format!(
            "the process that loaded {} {}. Its stub has the interfaces that its Turtle declares",
            wrapped.plugin.name, answers.ending
        )),
    }
    if let Err(cause) = &wrapped.editor {
        let name = &wrapped.plugin.name;
        warnings.push(format!("{name} is wrapped without its editor: {cause}"));
    }
    Ok(())
}
