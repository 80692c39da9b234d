//! A set of bundles, and the files that describe each plugin in them.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, OnceLock, PoisonError};

use crate::dynamic_manifest::{self, Dynamic, Generate};
use crate::vocabulary::{lv2, rdfs};
use crate::{Document, Graph, Node, PluginData, file_iri};

/// The name of the file that makes a folder a bundle.
pub const MANIFEST: &str = "manifest.ttl";

/// A bundle whose manifest has been read.
#[derive(Clone, Debug)]
pub struct Bundle {
    /// Its absolute path.
    pub folder: PathBuf,
    /// Its manifest.
    pub manifest: Arc<Document>,
    /// The URIs of the plugins that its manifest declares.
    pub plugins: Vec<String>,
    /// Those of them that a dynamic manifest declares, by URI.
    dynamic: HashMap<String, Dynamic>,
}

impl Bundle {
    /// Whether its manifest declares this plugin.
    pub fn declares(&self, uri: &str) -> bool {
        self.plugins.iter().any(|plugin| plugin == uri)
    }
}

type Parsed = OnceLock<Result<Arc<Document>, String>>;

/// Bundles that may add to each other's data. Threads can share it, and no file is parsed twice.
#[derive(Debug, Default)]
pub struct Library {
    bundles: Vec<Bundle>,
    documents: Mutex<HashMap<PathBuf, Arc<Parsed>>>,
}

impl Library {
    /// Reads the manifest in a folder with an absolute path, and adds that bundle.
    pub fn add(&mut self, folder: &Path) -> Result<(), String> {
        let manifest = self.document(&folder.join(MANIFEST))?;
        self.bundles.push(Bundle {
            folder: folder.to_owned(),
            plugins: manifest.plugins(),
            manifest,
            dynamic: HashMap::new(),
        });
        Ok(())
    }

    /// Like [`Self::add`], but with the plugins of the bundle's dynamic manifests too.
    pub fn add_with(&mut self, folder: &Path, generate: Generate) -> Result<(), String> {
        let manifest = self.document(&folder.join(MANIFEST))?;
        if dynamic_manifest::generators(&manifest).is_empty() {
            return self.add(folder);
        }
        let (manifest, dynamic) = dynamic_manifest::expand(folder, &manifest, generate)?;
        self.bundles.push(Bundle {
            folder: folder.to_owned(),
            plugins: manifest.plugins(),
            manifest: Arc::new(manifest),
            dynamic,
        });
        Ok(())
    }

    /// Its bundles, in the order that they were added.
    pub fn bundles(&self) -> &[Bundle] {
        &self.bundles
    }

    /// Parses a file, or returns the earlier result.
    pub fn document(&self, path: &Path) -> Result<Arc<Document>, String> {
        let parsed = (self.documents.lock())
            .unwrap_or_else(PoisonError::into_inner)
            .entry(path.to_owned())
            .or_default()
            .clone();
        parsed
            .get_or_init(|| Document::read(path).map(Arc::new))
            .clone()
    }

    /// Gathers what is said of a plugin in its bundle and in the others. Another build of the same
    /// plugin has no say.
    pub fn data(&self, bundle: &Bundle, uri: &str) -> Result<PluginData, String> {
        let others: Vec<_> = (self.bundles.iter())
            .filter(|other| other.folder != bundle.folder && !self.has_build(other, uri))
            .collect();
        self.gather(bundle, &others, uri)
    }

    /// Whether a bundle has its own binary for a plugin. Some only add presets or ports to it.
    pub fn has_build(&self, bundle: &Bundle, uri: &str) -> bool {
        let is_build = |data: PluginData| {
            data.binary().is_some() || data.objects(lv2::PROTOTYPE).next().is_some()
        };
        let in_manifest = bundle.manifest.properties(&Node::named(uri));
        bundle.declares(uri)
            && (in_manifest.iter().any(|(p, _)| **p == *lv2::BINARY)
                || self.gather(bundle, &[], uri).map_or(true, is_build))
    }

    fn gather(&self, bundle: &Bundle, others: &[&Bundle], uri: &str) -> Result<PluginData, String> {
        let mut graph = Graph::default();
        graph.add(&bundle.manifest);
        let dynamic = bundle.dynamic.get(uri);
        if let Some(dynamic) = dynamic {
            graph.add(&dynamic.data.clone()?);
        }
        // The plugin, then its prototypes as they turn up.
        let mut subjects = vec![Node::named(uri)];
        let mut next = 0;
        while let Some(subject) = subjects.get(next).cloned() {
            next += 1;
            for other in others {
                if !other.manifest.properties(&subject).is_empty() {
                    graph.add(&other.manifest);
                }
            }
            // As in lilv, only manifests lead on to more files.
            let files: Vec<_> = std::iter::once(&bundle)
                .chain(others)
                .flat_map(|bundle| bundle.manifest.properties(&subject))
                .filter(|(predicate, _)| **predicate == *rdfs::SEE_ALSO)
                .filter_map(|(_, file)| file_iri::to_path(file.iri()?))
                .filter(|file| file.extension().is_some_and(|ending| ending == "ttl"))
                .collect();
            for file in files {
                graph.add(&self.document(&file)?);
            }
            for prototype in graph.objects(&subject, lv2::PROTOTYPE) {
                if !subjects.contains(prototype) {
                    subjects.push(prototype.clone());
                }
            }
        }
        Ok(PluginData {
            generator: dynamic.map(|dynamic| dynamic.generator.clone()),
            ..PluginData::new(uri, &bundle.folder, graph, &subjects)
        })
    }
}
