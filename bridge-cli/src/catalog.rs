//! The plugins and stubs that are installed.

mod dynamic_manifest;

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use plugin_turtle::{Bundle, Library, MANIFEST, PluginData};
use rayon::prelude::*;
use shm_protocol::formats::description::{Plugin, Source};
use shm_protocol::formats::machine::Machine;

use crate::binary;
use crate::search_path::{self, flatpak};
use crate::stub_bundle::Stub;

/// One build of a plugin that is not a stub.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Original {
    /// Its URI.
    pub uri: String,
    /// The folder of its bundle.
    pub bundle: PathBuf,
}

/// The bundles on the search path and in Flatpak extensions, those that the user named, and those behind any stub.
#[derive(Default)]
pub struct Catalog {
    /// Every bundle that is not a stub, in the order of the search path.
    pub library: Library,
    /// The stubs on the search path and in the stub folder.
    pub stubs: Vec<Stub>,
    /// The bundles whose manifest could not be read, and why.
    pub broken: Vec<(PathBuf, String)>,
    /// How many of the library's bundles, from the first on, hosts can see.
    on_path: usize,
    /// For each plugin, the positions of the bundles that declare it.
    declared: BTreeMap<String, Vec<usize>>,
    seen: HashSet<PathBuf>,
}

impl Catalog {
    /// Reads the manifests on the search path and in `bundles`, and the stubs in `stub_folder`.
    pub fn scan(bundles: &[PathBuf], stub_folder: Option<&Path>) -> Self {
        let within = |folders: Vec<PathBuf>| -> Vec<_> {
            folders
                .iter()
                .flat_map(|folder| search_path::subfolders(folder))
                .collect()
        };
        let mut catalog = Self::default();
        let mut stubs = within(stub_folder.map(Path::to_owned).into_iter().collect());
        stubs.retain(|folder| Stub::is_at(folder));
        catalog.add(stubs);
        catalog.add(within(search_path::folders()));
        catalog.on_path = catalog.library.bundles().len();
        catalog.add(bundles.to_vec());
        let behind_stubs = (catalog.stubs.iter())
            .flat_map(|stub| &stub.members)
            .filter_map(|member| Some(member.plugin.as_ref().ok()?.bundle.clone()));
        catalog.add(behind_stubs.collect());
        catalog.add(within(search_path::other_folders()));
        catalog.add(within(flatpak::plugin_folders()));
        for (position, bundle) in catalog.library.bundles().iter().enumerate() {
            for uri in &bundle.plugins {
                catalog
                    .declared
                    .entry(uri.clone())
                    .or_default()
                    .push(position);
            }
        }
        catalog
    }

    fn add(&mut self, mut folders: Vec<PathBuf>) {
        folders.retain(|folder| fs::canonicalize(folder).is_ok_and(|real| self.seen.insert(real)));
        let (stubs, mut others): (Vec<_>, Vec<_>) =
            folders.into_iter().partition(|folder| Stub::is_at(folder));
        self.stubs
            .par_extend(stubs.par_iter().map(|folder| Stub::read(folder)));
        others.retain(|folder| !matches!(folder.join(MANIFEST).try_exists(), Ok(false)));
        // Parsed in parallel, then added in order.
        (others.par_iter()).for_each(|folder| drop(self.library.document(&folder.join(MANIFEST))));
        for folder in others {
            if let Err(cause) = self.library.add_with(&folder, &dynamic_manifest::generate) {
                self.broken.push((folder, cause));
            }
        }
    }

    /// The URI of every original, sorted.
    pub fn uris(&self) -> impl Iterator<Item = &str> {
        self.declared.keys().map(String::as_str)
    }

    /// Every wrapped plugin whose description can be read, with its stub.
    pub fn wrapped(&self) -> impl Iterator<Item = (&Stub, &Plugin)> {
        self.stubs.iter().flat_map(|stub| {
            let plugins = stub.members.iter().flat_map(|member| &member.plugin);
            plugins.map(move |plugin| (stub, plugin))
        })
    }

    /// The bundles that declare a plugin.
    pub fn declaring(&self, uri: &str) -> impl Iterator<Item = &Bundle> + use<'_> {
        let positions = self.declared.get(uri).into_iter().flatten();
        positions.map(|&position| &self.library.bundles()[position])
    }

    /// The bundle in this folder, by whichever path it was found.
    pub fn bundle(&self, folder: &Path) -> Option<&Bundle> {
        let bundles = self.library.bundles();
        (bundles.iter().find(|bundle| bundle.folder == folder)).or_else(|| {
            bundles
                .iter()
                .find(|bundle| search_path::is_same(folder, &bundle.folder))
        })
    }

    /// Why the manifest in this folder could not be read, if it could not.
    pub fn breakage(&self, folder: &Path) -> Option<&str> {
        let found = self
            .broken
            .iter()
            .find(|(broken, _)| search_path::is_same(broken, folder));
        found.map(|(_, cause)| cause.as_str())
    }

    /// Whether hosts see this bundle.
    pub fn is_on_path(&self, folder: &Path) -> bool {
        let visible = &self.library.bundles()[..self.on_path];
        visible.iter().any(|bundle| bundle.folder == folder)
    }

    /// Whether hosts see this bundle, or Flatpak hosts do.
    pub fn is_seen_by_hosts(&self, folder: &Path) -> bool {
        self.is_on_path(folder) || flatpak::holds(folder)
    }

    /// Every build of a plugin, in the order of the search path.
    pub fn builds(&self, uri: &str) -> Vec<Original> {
        let mut bundles: Vec<_> = self.declaring(uri).collect();
        if bundles.len() > 1
            && bundles
                .iter()
                .any(|bundle| self.library.has_build(bundle, uri))
        {
            bundles.retain(|bundle| self.library.has_build(bundle, uri));
        }
        let original = |bundle: &Bundle| Original {
            uri: uri.to_owned(),
            bundle: bundle.folder.clone(),
        };
        bundles.into_iter().map(original).collect()
    }

    /// The build that a host of this machine would use: the newest that it can see and load,
    /// and the first of equals. Failing that, the nearest thing.
    pub fn best(&self, mut builds: Vec<Original>, machine: Machine) -> Option<Original> {
        if builds.len() > 1 {
            builds.sort_by_cached_key(|build| {
                let found = self.machine(build);
                let visible = self.is_on_path(&build.bundle);
                Reverse((
                    found == Some(machine),
                    found.map(|it| it.is_arm() == machine.is_arm()),
                    visible,
                    self.version(build),
                ))
            });
        }
        builds.into_iter().next()
    }

    /// The build for this machine that hosts would load without a stub, if that is not `build`.
    fn rival(&self, build: &Original, machine: Machine) -> Option<Original> {
        let mut builds = self.builds(&build.uri);
        if builds.len() < 2 {
            return None;
        }
        builds.retain(|it| self.is_on_path(&it.bundle) && self.machine(it) == Some(machine));
        (self.best(builds, machine)).filter(|it| !search_path::is_same(&it.bundle, &build.bundle))
    }

    /// Whether hosts would load another build for this machine than this one, without a stub.
    pub fn has_rival(&self, build: &Original, machine: Machine) -> bool {
        self.rival(build, machine).is_some()
    }

    /// The build that takes the place of one that was wrapped earlier: the one that hosts would now
    /// load, unless the user chose the earlier one over theirs. The machine stays.
    pub fn successor(&self, earlier: &Plugin) -> Option<Original> {
        let (same, mut others): (Vec<_>, Vec<_>) = (self.builds(&earlier.uri).into_iter())
            .partition(|build| search_path::is_same(&build.bundle, &earlier.bundle));
        let Some(same) = same.into_iter().next() else {
            others.retain(|build| self.machine(build) == Some(earlier.machine()));
            return self.best(others, earlier.machine());
        };
        let takes_over = |rival: &Original| {
            let order = self.version(rival).cmp(&self.version(&same));
            let is_upgrade = order.is_gt() && self.is_on_path(&same.bundle);
            match earlier.is_pinned {
                Some(is_pinned) => !is_pinned || is_upgrade,
                // The user cannot have chosen against a build that was installed later.
                None => is_upgrade || (order.is_ge() && is_later(&rival.bundle, earlier)),
            }
        };
        Some((self.rival(&same, earlier.machine()).filter(takes_over)).unwrap_or(same))
    }

    /// What the Turtle says of a build.
    pub fn data(&self, original: &Original) -> Result<PluginData, String> {
        let bundle = (self.bundle(&original.bundle))
            .ok_or_else(|| format!("{} is not a bundle", original.bundle.display()))?;
        self.library.data(bundle, &original.uri)
    }

    /// A build's name, or its URI if its Turtle is broken.
    pub fn name(&self, original: &Original) -> String {
        (self.data(original)).map_or_else(|_| original.uri.clone(), |data| data.name().to_owned())
    }

    fn version(&self, original: &Original) -> Option<(u32, u32)> {
        self.data(original).ok()?.version()
    }

    /// The machine of a build that the bridge can run.
    pub fn machine(&self, original: &Original) -> Option<Machine> {
        binary::machine(&self.data(original).ok()?.binary()?).ok()
    }

    /// A build's description, with its machine and default settings.
    pub fn describe(&self, original: &Original) -> Result<Plugin, String> {
        let mut plugin = self.data(original)?.describe()?;
        plugin.set_machine(binary::machine(&plugin.binary)?);
        Ok(plugin)
    }
}

/// Whether a bundle came onto the disk after the files that `earlier` was read from.
fn is_later(bundle: &Path, earlier: &Plugin) -> bool {
    let is_last = |new: Source| earlier.sources.iter().all(|old| old.changed < new.changed);
    Source::of(&bundle.join(MANIFEST)).is_ok_and(is_last)
}
