//! Bundles whose plugins are declared by a library that a host runs, and not by a file.
//!
//! This crate runs no such library. Its caller does, in a process that may crash.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use shm_protocol::formats::description::Source;
use shm_protocol::formats::originals::Generated;

use crate::vocabulary::{dman, lv2, rdf};
use crate::{Document, file_iri};

/// Runs the library of a dynamic manifest. The error says what became of it.
pub type Generate<'a> = &'a dyn Fn(&Path) -> Result<Generated, String>;

/// What a dynamic manifest says of one plugin.
#[derive(Clone, Debug)]
pub(crate) struct Dynamic {
    /// The library that said it.
    pub generator: PathBuf,
    pub data: Result<Arc<Document>, String>,
}

/// The libraries of the dynamic manifests that a manifest declares.
pub fn generators(manifest: &Document) -> Vec<PathBuf> {
    let binary = |subject| {
        let mut properties = manifest.properties(subject).iter();
        let (_, binary) = properties.find(|(predicate, _)| **predicate == *lv2::BINARY)?;
        file_iri::to_path(binary.iri()?)
    };
    let subjects = manifest.subjects_with(rdf::TYPE, dman::DYN_MANIFEST);
    subjects.filter_map(binary).collect()
}

fn parse(generator: &Path, folder: &Path, turtle: &str) -> Result<Document, String> {
    let source = Source::of(generator)
        .map_err(|error| format!("cannot read {}: {error}", generator.display()))?;
    Document::parse(source, &folder.join(""), turtle)
}

/// The plugins among the subjects that a generator has written.
pub fn generated_plugins(generator: &Path, subjects: &str) -> Result<Vec<String>, String> {
    let folder = generator.parent().unwrap_or(generator);
    Ok(parse(generator, folder, subjects)?.plugins())
}

/// Runs a bundle's generators. Gives its manifest with their subjects added, and their plugins.
pub(crate) fn expand(
    folder: &Path,
    manifest: &Document,
    generate: Generate,
) -> Result<(Document, HashMap<String, Dynamic>), String> {
    let (mut manifest, mut plugins) = (manifest.clone(), HashMap::new());
    for generator in generators(&manifest) {
        let generated = generate(&generator)
            .map_err(|cause| format!("the dynamic manifest of {} {cause}", folder.display()))?;
        manifest.append(&parse(&generator, folder, &generated.subjects)?);
        for (uri, turtle) in generated.data {
            let data = parse(&generator, folder, &turtle).map(Arc::new);
            let generator = generator.clone();
            plugins.insert(uri, Dynamic { generator, data });
        }
    }
    Ok((manifest, plugins))
}
