//! The plugins and stubs that are installed.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};
use std::fs;
use std::path::{Path, PathBuf};

use plugin_turtle::{Bundle, Library, MANIFEST, PluginData};
use rayon::prelude::*;
use shm_protocol::formats::description::Plugin;

use crate::stub_bundle::Stub;
use crate::{binary, search_path};

/// One build of a plugin that is not a stub.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Original {
    /// Its URI.
    pub uri: String,
    /// The folder of its bundle.
    pub bundle: PathBuf,
}

/// The bundles on the search path, those that the user named, and those behind any stub.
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
            if let Err(cause) = self.library.add(&folder) {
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

    /// The build that a host of this word size would use: the newest that it can see and load,
    /// and the first of equals. Failing that, the nearest thing.
    pub fn best(&self, mut builds: Vec<Original>, bits: u8) -> Option<Original> {
        if builds.len() > 1 {
            builds.sort_by_cached_key(|build| {
                let found = self.word_size(build);
                let visible = self.is_on_path(&build.bundle);
                Reverse((
                    found == Some(bits),
                    found.is_some(),
                    visible,
                    self.version(build),
                ))
            });
        }
        builds.into_iter().next()
    }

    /// The build that takes the place of one that was wrapped earlier: the same one, unless it is
    /// gone or hosts would now prefer a newer one. The word size stays.
    pub fn successor(&self, earlier: &Plugin) -> Option<Original> {
        let (same, mut others): (Vec<_>, Vec<_>) = (self.builds(&earlier.uri).into_iter())
            .partition(|build| search_path::is_same(&build.bundle, &earlier.bundle));
        others.retain(|build| self.word_size(build) == Some(earlier.bits));
        match (same.into_iter().next(), self.best(others, earlier.bits)) {
            (Some(same), Some(other))
                if self.is_on_path(&same.bundle)
                    && self.is_on_path(&other.bundle)
                    && self.version(&other) > self.version(&same) =>
            {
                Some(other)
            }
            (same, other) => same.or(other),
        }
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

    /// The word size of a build that this machine can run.
    pub fn word_size(&self, original: &Original) -> Option<u8> {
        binary::word_size(&self.data(original).ok()?.binary()?).ok()
    }

    /// A build's description, with its word size and default settings.
    pub fn describe(&self, original: &Original) -> Result<Plugin, String> {
        let mut plugin = self.data(original)?.describe()?;
        plugin.bits = binary::word_size(&plugin.binary)?;
        Ok(plugin)
    }
}
