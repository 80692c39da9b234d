//! Removes what `setup` has made, and nothing that the user has.

use std::collections::HashSet;
use std::fs;
use std::path::{Path, PathBuf};

use shm_protocol::formats::sharing;
use shm_protocol::rpc::incident;

use super::record::{self, Entry, Record, Store};
use crate::actions::notify::limit;
use crate::actions::unwrap::{self, Wanted};
use crate::actions::wrap::Wrapping;
use crate::catalog::Catalog;
use crate::desktop::service::{self, Service};
use crate::selection::Selection;

/// What has been taken back.
#[derive(Default)]
pub struct Undone {
    pub folder: PathBuf,
    pub unwrapped: usize,
    /// How many plugins that the user had wrapped have their earlier settings again.
    pub restored: usize,
    pub had_service: bool,
    /// A message for each stub bundle that could not be changed. The record then stays, for another try.
    pub failures: Vec<String>,
}

/// Undoes it all, if there is anything. It fails if a `folder` is given that is not the one which was set up.
pub fn run(folder: Option<&Path>) -> anyhow::Result<Option<Undone>> {
    if let (Some(record), Some(folder)) = (record::read()?, folder) {
        super::check_folder(&record, folder)?;
    }
    // The service goes first, since it may be holding the record.
    let mut undone = Undone::default();
    for service in Service::ALL {
        undone.had_service |= service.remove()?;
    }
    for file in [incident::notifier(), limit::file()].into_iter().flatten() {
        service::remove_file(&file)?;
    }
    let Some(store) = Store::open()? else {
        return Ok(None);
    };
    undone.folder = store.folder();
    if undone.folder.exists() {
        unwrap_plugins(&store.record, &mut undone)?;
        restore_settings(&store.record, &mut undone)?;
    }
    if undone.failures.is_empty() {
        forget_who_needs_a_server(&undone.folder);
        store.delete()?;
    }
    Ok(Some(undone))
}

fn unwrap_plugins(record: &Record, undone: &mut Undone) -> anyhow::Result<()> {
    let made: HashSet<_> = (record.plugins.iter())
        .filter(|(_, entry)| matches!(entry, Entry::Wrapping | Entry::Wrapped))
        .map(|(uri, _)| uri.clone())
        .collect();
    for (gone, rebuilt) in unwrap::run(&undone.folder, &Wanted::Stubs(&made))?.bundles {
        match rebuilt.failure {
            Some(failure) => undone.failures.push(failure),
            None => undone.unwrapped += gone.len(),
        }
    }
    Ok(())
}

fn restore_settings(record: &Record, undone: &mut Undone) -> anyhow::Result<()> {
    let selection = Selection {
        all: true,
        ..Selection::default()
    };
    let wrapping = Wrapping::prepare(&undone.folder, &selection, None)?;
    let mut requests = wrapping.requests(false, |earlier| earlier);
    requests.retain_mut(|request| {
        let Some(&Entry::Adjusted {
            auto_share,
            guard_output,
        }) = record.plugins.get(&request.original.uri)
        else {
            return false;
        };
        // A setting that the user has turned off since stays so.
        let clear = |setting: &mut Option<bool>, was_filled: bool| {
            setting.take_if(|is_on| was_filled && *is_on).is_some()
        };
        let settings = &mut request.settings;
        clear(&mut settings.auto_share, auto_share)
            | clear(&mut settings.guard_output, guard_output)
    });
    for outcome in wrapping.carry_out(requests, |_| {}) {
        match outcome.result {
            Ok(_) => undone.restored += 1,
            Err(cause) => {
                (undone.failures).push(format!("{}: {cause}", outcome.request.original.uri))
            }
        }
    }
    Ok(())
}

fn forget_who_needs_a_server(folder: &Path) {
    let catalog = Catalog::scan(&[], Some(folder));
    let is_needed = (catalog.wrapped()).any(|(_, plugin)| plugin.settings.shares_automatically());
    if let Some(records) = sharing::folder().filter(|_| !is_needed) {
        let _ = fs::remove_dir_all(records);
    }
}
