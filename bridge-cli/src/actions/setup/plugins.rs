//! Decides which plugins `setup` wraps or adjusts, and has that done.

use std::collections::{HashMap, HashSet};
use std::path::Path;
use std::sync::Mutex;

use shm_protocol::formats::description::Settings;
use shm_protocol::lock;

use super::record::{Entry, Record, Store};
use super::{fingerprint, recommended};
use crate::actions::sync;
use crate::actions::wrap::Wrapping;
use crate::alongside::original_uri;
use crate::selection::{Selected, Selection};
use crate::stub::Rebuilt;

/// Which plugins may be changed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// Also those that the user has wrapped, which get the settings that they have made no choice about.
    All,
    /// Only those that are not wrapped.
    New,
}

/// Hears how far the wrapping has got.
pub trait Progress: Sync {
    fn begin(&self, plugins: usize);
    fn advance(&self, plugins: usize);
    fn end(&self);
}

/// How many plugins get which treatment.
#[derive(Default)]
pub struct Counts {
    pub new: usize,
    /// They are wrapped, and get settings that the user has made no choice about.
    pub adjusted: usize,
    /// They are wrapped, and stay as they are.
    pub kept: usize,
    /// The user has unwrapped them.
    pub declined: usize,
}

/// What has come of it.
#[derive(Default)]
pub struct Changes {
    pub counts: Counts,
    /// How many stub bundles were rebuilt for an upgrade, or removed.
    pub synced: usize,
    /// A message for each plugin or bundle that cannot be wrapped.
    pub skipped: Vec<String>,
    pub warnings: Vec<String>,
    /// A message for each stub bundle that could not be written.
    pub failures: Vec<String>,
}

fn every_plugin() -> Selection {
    Selection {
        all: true,
        ..Selection::default()
    }
}

/// Brings the record into line with what the user has done since, and gives the URIs to wrap.
fn decide(
    selected: &Selected,
    folder: &Path,
    record: &mut Record,
    scope: Scope,
) -> (HashSet<String>, Counts) {
    let (mut here, mut elsewhere) = (HashMap::<&str, Option<&Settings>>::new(), HashSet::new());
    for stub in &selected.catalog.stubs {
        for member in &stub.members {
            if stub.is_in(folder) && !member.is_alongside() {
                let settings = member.plugin.as_ref().ok().map(|plugin| &plugin.settings);
                here.insert(&member.entry.uri, settings);
            } else {
                elsewhere.insert(original_uri(&member.entry.uri));
            }
        }
    }
    let installed: HashSet<_> = selected
        .choices
        .iter()
        .map(|choice| &*choice.original.uri)
        .collect();
    // Whoever has unwrapped everything and runs `setup` again wants a fresh start.
    let is_fresh = scope == Scope::All && here.is_empty();
    (record.plugins).retain(|uri, entry| {
        !is_fresh
            && (*entry == Entry::Declined
                || installed.contains(&**uri)
                || here.contains_key(&**uri))
    });

    let (mut wanted, mut counts) = (HashSet::new(), Counts::default());
    for uri in installed {
        let entry = match (here.get(uri), record.plugins.get(uri).copied()) {
            (Some(settings), entry) => {
                let fill = settings.filter(|_| scope == Scope::All);
                let (shares, guards) = fill.map_or((false, false), |old| {
                    let new = recommended(old.clone());
                    (
                        new.auto_share != old.auto_share,
                        new.guard_output != old.guard_output,
                    )
                });
                if shares || guards {
                    wanted.insert(uri.to_owned());
                    counts.adjusted += 1;
                } else {
                    counts.kept += 1;
                }
                match entry {
                    Some(Entry::Wrapping | Entry::Wrapped) => Entry::Wrapped,
                    Some(Entry::Adjusted {
                        auto_share,
                        guard_output,
                    }) => Entry::Adjusted {
                        auto_share: auto_share || shares,
                        guard_output: guard_output || guards,
                    },
                    Some(Entry::Declined) | None => Entry::Adjusted {
                        auto_share: shares,
                        guard_output: guards,
                    },
                }
            }
            (None, None | Some(Entry::Wrapping)) if elsewhere.contains(uri) => {
                counts.kept += 1;
                continue;
            }
            (None, None | Some(Entry::Wrapping)) => {
                wanted.insert(uri.to_owned());
                counts.new += 1;
                Entry::Wrapping
            }
            (None, Some(_)) => {
                counts.declined += 1;
                Entry::Declined
            }
        };
        record.plugins.insert(uri.to_owned(), entry);
    }
    (wanted, counts)
}

/// What the user's own run of `setup` would do.
pub(super) fn count(folder: &Path, mut record: Record) -> Counts {
    decide(
        &every_plugin().resolve(Some(folder)),
        folder,
        &mut record,
        Scope::All,
    )
    .1
}

/// Syncs the stubs that there are, and wraps the other plugins.
pub(super) fn bring_up_to_date(
    store: &mut Store,
    scope: Scope,
    progress: &dyn Progress,
) -> anyhow::Result<Changes> {
    let (folder, fingerprint) = (store.folder(), fingerprint::take());
    let mut changes = Changes::default();
    let synced = match scope {
        Scope::All => sync::run(&folder)?,
        // Saving a preset is enough to start the service, perhaps while a host plays.
        Scope::New => sync::run_on_stale(&folder)?,
    };
    for synced in synced.unwrap_or_default() {
        changes.synced += usize::from(synced.rebuilt.changed);
        changes.note(&synced.rebuilt);
    }
    let wrapping = Wrapping::prepare(&folder, &every_plugin(), None)?;
    let selected = &wrapping.selected;
    let (wanted, counts) = decide(selected, &folder, &mut store.record, scope);
    changes.counts = counts;
    changes.skipped.clone_from(&selected.broken);
    store.save()?;

    let mut requests = wrapping.requests(false, |earlier| {
        Some(recommended(earlier.unwrap_or_default()))
    });
    requests.retain(|request| wanted.contains(&request.original.uri));
    progress.begin(requests.len());
    let shared = Mutex::new(&mut changes);
    let outcomes = wrapping.carry_out(requests, |rebuilt| {
        lock(&shared).note(rebuilt);
        progress.advance(rebuilt.outcomes.len());
    });
    progress.end();
    for outcome in outcomes {
        let original = &outcome.request.original;
        let entry = store.record.plugins.get_mut(&original.uri);
        let new = entry.filter(|entry| **entry == Entry::Wrapping);
        match outcome.result {
            Ok(_) => new.into_iter().for_each(|entry| *entry = Entry::Wrapped),
            Err(cause) => {
                match new {
                    Some(_) => changes.counts.new -= 1,
                    None => changes.counts.adjusted -= 1,
                }
                (changes.skipped).push(format!("{}: {cause}.", selected.catalog.name(original)));
            }
        }
    }
    store.record.fingerprint = changes.failures.is_empty().then_some(fingerprint);
    store.save()?;
    Ok(changes)
}

impl Changes {
    fn note(&mut self, rebuilt: &Rebuilt) {
        self.failures.extend(rebuilt.failure.clone());
        self.warnings.extend(rebuilt.warnings.iter().cloned());
    }
}
