//! Turns `PLUGIN... | --all` into originals.

use std::cell::LazyCell;
use std::path::{Path, PathBuf};

use clap::builder::{OsStringValueParser, PossibleValuesParser, TypedValueParser};
use plugin_turtle::{MANIFEST, file_iri};
use rayon::prelude::*;
use shm_protocol::formats::machine::Machine;

use crate::alongside::original_uri;
use crate::catalog::{Catalog, Original};
use crate::naming::{self, Candidate, Kind};
use crate::search_path;
use crate::settings::one_of;
use crate::stub_bundle::{Member, Stub};

/// Which plugins a command is about.
#[derive(clap::Args, Clone, Debug, Default)]
pub struct Selection {
    /// A plugin's URI or name, or a bundle folder for all of its plugins
    #[arg(value_name = "PLUGIN", required_unless_present = "all", value_parser = plugin())]
    pub plugins: Vec<String>,
    /// Every installed plugin
    #[arg(long, conflicts_with = "plugins")]
    pub all: bool,
    /// Use the build of this word size, where both are installed
    #[arg(long, value_name = "BITS", value_parser = word_size())]
    pub plugin_bits: Option<u8>,
    /// Use the build for this machine, where several are installed
    #[arg(long, value_name = "MACHINE", value_parser = one_of(&Machine::ALL), conflicts_with = "plugin_bits")]
    pub plugin_machine: Option<Machine>,
}

/// Parses a `PLUGIN`. One that is not UTF-8 can only be a path, and becomes its `file:` IRI.
pub fn plugin() -> impl TypedValueParser<Value = String> {
    OsStringValueParser::new().map(|argument| {
        (argument.into_string())
            .unwrap_or_else(|path| file_iri::from_path(&search_path::absolute(path.as_ref())))
    })
}

/// Parses a word size.
pub fn word_size() -> impl TypedValueParser<Value = u8> {
    PossibleValuesParser::new(["32", "64"]).try_map(|bits| bits.parse::<u8>())
}

/// One selected plugin.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Choice {
    /// The plugin itself, also where the user named its stub.
    pub original: Original,
    /// Whether the user named a stub that stands alongside it.
    pub alongside: bool,
}

/// What a [`Selection`] came to.
pub struct Selected {
    /// All that is installed.
    pub catalog: Catalog,
    /// The plugins, each once.
    pub choices: Vec<Choice>,
    /// For each argument that names no one plugin, a message for the user.
    pub unmatched: Vec<String>,
    /// A message for each broken bundle that was asked for, or that may hide a plugin that was.
    pub broken: Vec<String>,
}

/// The folder that an argument names, if it is a path and not a URI or a name.
pub fn as_folder(argument: &str) -> Option<PathBuf> {
    let path = &*file_iri::to_path(argument).unwrap_or_else(|| argument.into());
    let folder = match path.parent() {
        Some(parent) if path.is_file() && parent.join(MANIFEST).exists() => parent,
        _ => path,
    };
    (folder.join(MANIFEST).exists() || (argument.contains('/') && folder.is_dir()))
        .then(|| search_path::absolute(&folder.join(".")))
}

impl Selection {
    /// Finds the plugins. One that is wrapped in `stub_folder` keeps the build that it has there,
    /// unless the user asks for another.
    pub fn resolve(&self, stub_folder: Option<&Path>) -> Selected {
        let folders: Vec<_> = self
            .plugins
            .iter()
            .filter_map(|plugin| as_folder(plugin))
            .collect();
        let catalog = Catalog::scan(&folders, stub_folder);
        let (mut choices, mut unmatched, mut broken) = (Vec::new(), Vec::new(), Vec::new());
        let finder = Finder {
            catalog: &catalog,
            bits: self.plugin_bits,
            machine: self.plugin_machine,
            stub_folder,
        };
        if self.all {
            choices.extend(catalog.uris().filter_map(|uri| finder.choose(uri).ok()));
        }
        // Names are in the plugins' own files, which a URI or a folder spares reading.
        let candidates = LazyCell::new(|| finder.candidates());
        for argument in &self.plugins {
            let folder = as_folder(argument).or_else(|| finder.bundle_named(argument));
            if let Some(cause) = folder.as_ref().and_then(|folder| catalog.breakage(folder)) {
                broken.push(cause.to_owned());
                continue;
            }
            let found = match folder {
                _ if finder.knows(argument) => finder.choose(argument).map(|choice| vec![choice]),
                Some(folder) => finder.in_folder(&folder),
                None if argument.starts_with(['/', '.']) && !Path::new(argument).exists() => {
                    Err(format!("{argument} does not exist."))
                }
                None => naming::find(argument, &candidates, Kind::Installed)
                    .and_then(|uri| Ok(vec![finder.choose(uri)?])),
            };
            match found {
                Ok(found) => choices.extend(found),
                Err(message) => unmatched.push(message),
            }
        }
        drop(candidates);
        if self.all || !unmatched.is_empty() {
            broken = catalog
                .broken
                .iter()
                .map(|(_, cause)| cause.clone())
                .collect();
        }
        let mut seen = std::collections::HashSet::new();
        choices.retain(|choice| seen.insert((choice.original.uri.clone(), choice.alongside)));
        Selected {
            catalog,
            choices,
            unmatched,
            broken,
        }
    }
}

struct Finder<'a> {
    catalog: &'a Catalog,
    bits: Option<u8>,
    machine: Option<Machine>,
    stub_folder: Option<&'a Path>,
}

impl Finder<'_> {
    fn knows(&self, uri: &str) -> bool {
        self.catalog.declaring(original_uri(uri)).next().is_some()
    }

    fn candidates(&self) -> Vec<Candidate> {
        let builds: Vec<_> = self
            .catalog
            .uris()
            .flat_map(|uri| self.catalog.builds(uri))
            .collect();
        let originals = builds.into_par_iter().map(|build| Candidate {
            name: self.catalog.name(&build),
            uri: build.uri,
        });
        let mut candidates: Vec<_> = originals.collect();
        let members = self.catalog.stubs.iter().flat_map(|stub| &stub.members);
        candidates.extend(
            members
                .filter(|member| member.is_alongside())
                .map(Member::candidate),
        );
        candidates
    }

    fn bundle_named(&self, name: &str) -> Option<PathBuf> {
        let readable = self
            .catalog
            .library
            .bundles()
            .iter()
            .map(|bundle| &bundle.folder);
        let mut folders = readable.chain(self.catalog.broken.iter().map(|(folder, _)| folder));
        let name = name.trim_end_matches('/');
        let is_named = |folder: &&PathBuf| folder.file_name().is_some_and(|found| found == name);
        folders
            .find(is_named)
            .filter(|_| name.ends_with(".lv2"))
            .cloned()
    }

    fn choose(&self, named: &str) -> Result<Choice, String> {
        let uri = original_uri(named);
        let earlier = (self.catalog.stubs.iter())
            .filter(|stub| self.stub_folder.is_some_and(|folder| stub.is_in(folder)))
            .flat_map(|stub| &stub.members)
            .filter_map(|member| {
                member
                    .plugin
                    .as_ref()
                    .ok()
                    .filter(|_| member.entry.uri == named)
            })
            .find(|plugin| self.fits(plugin.machine()));
        let original = (earlier.and_then(|plugin| self.catalog.successor(plugin)))
            .or_else(|| {
                self.catalog
                    .best(self.fitting(self.catalog.builds(uri)), Machine::OWN)
            })
            .ok_or_else(|| match self.wanted() {
                Some(wanted) => format!(
                    "no {wanted} build of {uri} is on LV2_PATH. Name its bundle folder instead."
                ),
                None => format!("{uri} is no longer installed. Run 'lv2bridge sync'."),
            })?;
        Ok(Choice {
            original,
            alongside: uri != named,
        })
    }

    /// The kind of build that the user asks for, in words.
    fn wanted(&self) -> Option<String> {
        (self.machine.map(|it| it.to_string())).or(self.bits.map(|bits| format!("{bits}-bit")))
    }

    fn fits(&self, machine: Machine) -> bool {
        self.bits.is_none_or(|bits| bits == machine.bits())
            && self.machine.is_none_or(|it| it == machine)
    }

    fn fitting(&self, mut builds: Vec<Original>) -> Vec<Original> {
        if self.wanted().is_some() {
            builds.retain(|build| self.catalog.machine(build).is_some_and(|it| self.fits(it)));
        }
        builds
    }

    fn in_folder(&self, folder: &Path) -> Result<Vec<Choice>, String> {
        let shown = folder.display();
        if Stub::is_at(folder) {
            let stub = Stub::read(folder);
            return match stub.damage {
                Some(damage) => Err(damage),
                None => stub
                    .members
                    .iter()
                    .map(|member| self.choose(&member.entry.uri))
                    .collect(),
            };
        }
        let bundle = (self.catalog.bundle(folder))
            .ok_or_else(|| format!("{shown} is not an LV2 bundle: it has no {MANIFEST}."))?;
        let originals = bundle.plugins.iter().map(|uri| Original {
            uri: uri.clone(),
            bundle: bundle.folder.clone(),
        });
        let choices: Vec<_> = (self.fitting(originals.collect()).into_iter())
            .map(|original| Choice {
                original,
                alongside: false,
            })
            .collect();
        match self.wanted() {
            _ if !choices.is_empty() => Ok(choices),
            Some(wanted) => Err(format!("{shown} has no {wanted} plugin.")),
            None => Err(format!("{shown} declares no plugin.")),
        }
    }
}
