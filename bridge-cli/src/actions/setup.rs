//! Sets lv2bridge up for a user, keeps that up to date, and takes it back.
//!
//! The [`record`] says what `setup` has made, so that [`undo`] removes exactly that, and so that a plugin
//! which the user has unwrapped stays unwrapped. [`plugins`] does the wrapping, for the user's own runs and
//! for the service's [`update`].

mod fingerprint;
pub mod plugins;
mod record;
pub mod undo;
pub mod update;

use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{env, fs};

use anyhow::{Context, bail};
use shm_protocol::formats::description::Settings;
use shm_protocol::rpc::incident;

use self::plugins::{Changes, Progress, Scope};
use self::record::{Record, Store};
use super::doctor::{self, Diagnosis};
use crate::checks::lilv;
use crate::desktop::program;
use crate::desktop::service::{self, Service};
use crate::search_path;

/// What `setup` is about to do. Making it changes nothing.
pub struct Plan {
    pub folder: PathBuf,
    pub counts: plugins::Counts,
    /// How new and upgraded plugins will be noticed, if they will.
    pub service: Option<Service>,
}

/// What `setup` has done.
pub struct Done {
    pub changes: Changes,
    pub service: Option<Service>,
    pub warnings: Vec<String>,
    pub diagnosis: Diagnosis,
}

/// The stub folder that has been set up, if one has.
pub fn folder() -> anyhow::Result<Option<PathBuf>> {
    Ok(record::read()?.map(|record| record.folder.into()))
}

/// Fills in what `setup` chooses, where the user has made no choice.
pub fn recommended(settings: Settings) -> Settings {
    Settings {
        auto_share: (settings.auto_share).or(settings.group.is_none().then_some(true)),
        guard_output: settings.guard_output.or(Some(true)),
        ..settings
    }
}

/// Fails if another folder than this has been set up.
fn check_folder(record: &Record, folder: &Path) -> anyhow::Result<()> {
    let earlier = PathBuf::from(record.folder.clone());
    if !search_path::is_same(&earlier, folder) {
        bail!(
            "lv2bridge is set up in {}, not in {}. Leave --into out, or run 'lv2bridge setup --undo' first",
            earlier.display(),
            folder.display()
        );
    }
    Ok(())
}

impl Plan {
    pub fn make(folder: PathBuf, wants_service: bool) -> anyhow::Result<Self> {
        if lilv::is_broken() {
            bail!("{}", lilv::BROKEN_MESSAGE);
        }
        let record = record::read()?.unwrap_or_else(|| Record::new(&folder));
        check_folder(&record, &folder)?;
        Ok(Self {
            counts: plugins::count(&folder, record),
            service: wants_service.then(Service::available),
            folder,
        })
    }

    /// Does it all. The record is written ahead of each step, so that an interrupted run can be undone.
    pub fn carry_out(&self, progress: &dyn Progress) -> anyhow::Result<Done> {
        let (program, mut store) = (
            program::lasting_path()?,
            Store::open_or_begin(&self.folder)?,
        );
        check_folder(&store.record, &self.folder)?;
        store.record.lv2_path = env::var_os("LV2_PATH").map(|path| PathBuf::from(path).into());
        let changes = plugins::bring_up_to_date(&mut store, Scope::All, progress)?;
        link_notifier(&mut store, &program)?;
        let mut warnings = Vec::new();
        let service = self.install_service(&mut store, &program, &mut warnings)?;
        drop(store);
        Ok(Done {
            changes,
            service,
            warnings,
            diagnosis: doctor::run(&self.folder),
        })
    }

    fn install_service(
        &self,
        store: &mut Store,
        program: &Path,
        warnings: &mut Vec<String>,
    ) -> anyhow::Result<Option<Service>> {
        let mut install = |service: Service| {
            for file in service.files()? {
                store.note_missing_folders(file.parent())?;
            }
            service.install(program, &fingerprint::folders())
        };
        let mut installed = self.service;
        match self.service.map(&mut install).transpose() {
            Ok(said) => warnings.extend(said.into_iter().flatten()),
            Err(error) if self.service == Some(Service::Systemd) => {
                warnings.push(format!("{error:#}. An autostart entry is used instead"));
                install(*installed.insert(Service::Autostart))?;
            }
            Err(error) => return Err(error),
        }
        for other in Service::ALL
            .into_iter()
            .filter(|&other| Some(other) != installed)
        {
            other.remove()?;
        }
        Ok(installed)
    }
}

fn link_notifier(store: &mut Store, program: &Path) -> anyhow::Result<()> {
    let link = incident::notifier().context("there is no home folder. Set HOME")?;
    store.note_missing_folders(link.parent())?;
    service::remove_file(&link)?;
    (link.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| symlink(program, &link))
        .with_context(|| format!("cannot make {}", link.display()))
}
