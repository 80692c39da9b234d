//! The part of the API that lists, wraps and unwraps plugins.

use std::collections::{BTreeMap, HashSet};
use std::path::PathBuf;
use std::sync::Mutex;

use anyhow::{anyhow, ensure};
use clap::{Args, FromArgMatches};
use serde::Deserialize;
use serde_json::{Value, json};
use shm_protocol::formats::description::Settings;
use shm_protocol::formats::machine::Machine;
use shm_protocol::lock;

use crate::actions::unwrap::{self, Wanted};
use crate::actions::wrap::Wrapping;
use crate::actions::{list, setup, sync};
use crate::search_path;
use crate::selection::Selection;
use crate::settings::{self, SettingFlags};
use crate::stub::Rebuilt;

/// One row of the list.
#[derive(Deserialize)]
struct Build {
    uri: String,
    machine: Option<Machine>,
}

#[derive(Deserialize)]
pub struct Wrap {
    plugins: Vec<Build>,
    /// Flags of `lv2bridge wrap`, each in one piece, as in `--mode=direct`.
    #[serde(default)]
    settings: Vec<String>,
    #[serde(default)]
    alongside: bool,
}

#[derive(Deserialize)]
pub struct Unwrap {
    uris: HashSet<String>,
}

pub struct Plugins {
    folder: PathBuf,
    /// How many plugins the latest wrapping has dealt with, and how many it is about.
    progress: Mutex<(usize, usize)>,
}

fn parse_flags(flags: &[String]) -> anyhow::Result<SettingFlags> {
    let command = clap::Command::new("wrap")
        .no_binary_name(true)
        .disable_help_flag(true);
    let parsed = SettingFlags::augment_args(command).try_get_matches_from(flags);
    parsed
        .and_then(|matches| SettingFlags::from_arg_matches(&matches))
        .map_err(|error| {
            let text = error.to_string();
            anyhow!(
                "{}",
                text.lines()
                    .next()
                    .unwrap_or_default()
                    .trim_start_matches("error: ")
            )
        })
}

fn problems_of(rebuilt: &Rebuilt) -> impl Iterator<Item = String> {
    rebuilt.failure.iter().chain(&rebuilt.warnings).cloned()
}

impl Plugins {
    pub fn new(folder: PathBuf) -> Self {
        Self {
            folder,
            progress: Mutex::default(),
        }
    }

    /// The settings that a plugin starts with: those of `setup` in its folder, and otherwise those of `wrap`.
    fn defaults(&self) -> Settings {
        match setup::folder() {
            Ok(Some(folder)) if search_path::is_same(&folder, &self.folder) => {
                setup::recommended(Settings::default())
            }
            _ => Settings::default(),
        }
    }

    pub fn list(&self) -> Value {
        let listing = list::run(Some(&self.folder), "");
        let describe = |row: &list::Row| {
            let server = (row.settings.as_ref().zip(row.placement)).map(|(chosen, placement)| {
                settings::placement(placement, row.placement_reason, chosen.group.as_deref())
            });
            json!({
                "name": row.name, "uri": row.uri, "bits": row.bits, "machine": row.machine,
                "machine_note": row.machine.filter(|&it| it != Machine::OWN).map(|it| it.to_string()), "wrapped": row.wrapped,
                "settings": row.settings, "placement": row.placement, "server": server, "problem": row.problem,
            })
        };
        json!({
            "rows": Value::from_iter(listing.rows.iter().map(describe)),
            "warnings": listing.unreadable,
            "defaults": self.defaults(),
        })
    }

    pub fn progress(&self) -> Value {
        let (done, total) = *lock(&self.progress);
        json!({ "done": done, "total": total })
    }

    pub fn wrap(&self, request: &Wrap) -> anyhow::Result<Value> {
        let (flags, defaults) = (parse_flags(&request.settings)?, self.defaults());
        // Whoever gets at the page would otherwise run any command with the next host.
        ensure!(
            flags.launch.launcher.is_none(),
            "a launcher is set only with 'lv2bridge wrap --launcher'"
        );
        let mut by_machine = BTreeMap::<_, Vec<_>>::new();
        for Build { uri, machine } in &request.plugins {
            // Of two builds of one plugin the later stays, and that is this machine's.
            by_machine
                .entry((*machine == Some(Machine::OWN), *machine))
                .or_default()
                .push(uri.clone());
        }
        *lock(&self.progress) = (0, request.plugins.len());
        let (mut done, problems) = (0, Mutex::new(Vec::new()));
        for ((_, plugin_machine), plugins) in by_machine {
            let selection = Selection {
                plugins,
                plugin_machine,
                ..Selection::default()
            };
            let wrapping = Wrapping::prepare(&self.folder, &selection, None)?;
            let selected = &wrapping.selected;
            lock(&problems).extend(selected.unmatched.iter().chain(&selected.broken).cloned());
            let requests = wrapping.requests(request.alongside, |earlier| {
                Some(flags.apply(earlier.unwrap_or_else(|| defaults.clone())))
            });
            let outcomes = wrapping.carry_out(requests, |rebuilt| {
                lock(&self.progress).0 += rebuilt.outcomes.len();
                lock(&problems).extend(rebuilt.warnings.iter().cloned());
            });
            for outcome in outcomes {
                let name = || selected.catalog.name(&outcome.request.original);
                match &outcome.result {
                    Ok(_) => done += 1,
                    Err(cause) => lock(&problems).push(format!("{}: {cause}.", name())),
                }
            }
        }
        Ok(json!({ "done": done, "problems": *lock(&problems) }))
    }

    pub fn unwrap(&self, request: &Unwrap) -> anyhow::Result<Value> {
        let (mut done, mut problems) = (0, Vec::new());
        let mut absent = request.uris.clone();
        for (gone, rebuilt) in unwrap::run(&self.folder, &Wanted::Stubs(&request.uris))?.bundles {
            done += if rebuilt.failure.is_none() {
                gone.len()
            } else {
                0
            };
            problems.extend(problems_of(&rebuilt));
            for plugin in gone {
                absent.remove(&plugin.uri);
            }
        }
        let folder = self.folder.display();
        problems.extend(
            absent
                .iter()
                .map(|uri| format!("<{uri}> has no stub in {folder}.")),
        );
        Ok(json!({ "done": done, "problems": problems }))
    }

    pub fn sync(&self) -> anyhow::Result<Value> {
        let bundles = sync::run(&self.folder)?.unwrap_or_default();
        let rebuilt = || bundles.iter().map(|synced| &synced.rebuilt);
        Ok(json!({
            "done": rebuilt().filter(|rebuilt| rebuilt.changed).count(),
            "problems": Value::from_iter(rebuilt().flat_map(problems_of)),
        }))
    }
}
