//! The Turtle of a stub bundle, and the links that keep the original's other plugins working.
//!
//! A host must never read what an original says of a wrapped plugin, or it would find two binaries,
//! two versions and the original's editor. So each of a wrapped plugin's data files is copied
//! without those statements. Everything else is referred to where it lies, and so follows upgrades.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use plugin_turtle::vocabulary::{lv2, pset, rdf, rdfs};
use plugin_turtle::{Bundle, Document, Graph, MANIFEST, Node, Property, Writer};
use rayon::prelude::*;

use super::contents::{Content, Contents, OWN_PREFIX, file_name};
use super::declaration::{Wrapped, sibling_version};
use super::statements::{data_file, link};
use super::uis;
use crate::catalog::Catalog;

/// Adds the Turtle for these plugins, which are all alongside their originals or all in their place.
pub fn add(contents: &mut Contents, catalog: &Catalog, members: &[Wrapped], host_bits: u8) {
    let mut rewriter = Rewriter::new(catalog, members);
    let copies = rewriter.copy_data_files(contents);
    let mut manifest = Writer::default();
    let files: Vec<_> = members.par_iter().map(Wrapped::turtle).collect();
    for (member, turtle) in members.iter().zip(files) {
        let own = file_name(&member.stub_uri, "ttl");
        let documents = member.data.graph.documents().iter();
        let shared = documents.filter_map(|document| copies.get(&document.source.path));
        let mut properties = member.in_manifest();
        properties.extend(
            [&own]
                .into_iter()
                .chain(shared)
                .map(|file| link(rdfs::SEE_ALSO, file)),
        );
        manifest.add(
            &Node::named(&member.stub_uri),
            &properties,
            &Graph::default(),
        );
        contents.insert(own, Content::Text(turtle));
    }
    for member in members.iter().filter(|member| member.is_alongside()) {
        share_presets(&mut manifest, catalog, member);
    }
    if members.iter().all(|member| !member.is_alongside()) {
        rewriter.declare_again(&mut manifest, contents, host_bits);
    }
    contents.insert(MANIFEST, Content::Text(manifest.finish()));
}

fn graph_of(document: &Arc<Document>) -> Graph {
    let mut graph = Graph::default();
    graph.add(document);
    graph
}

fn named_subjects(document: &Document) -> impl Iterator<Item = (&Node, &str, &[Property])> {
    let subjects = document.subjects().iter();
    subjects.filter_map(|(subject, properties)| Some((subject, subject.iri()?, &properties[..])))
}

/// Makes the original's presets, from any bundle, apply to the stub alongside it too.
fn share_presets(manifest: &mut Writer, catalog: &Catalog, member: &Wrapped) {
    let manifests = catalog
        .library
        .bundles()
        .iter()
        .map(|bundle| &bundle.manifest);
    let mut seen = HashSet::new();
    for document in manifests.chain(member.data.graph.documents()) {
        let graph = graph_of(document);
        for preset in document.subjects_with(lv2::APPLIES_TO, &member.plugin.uri) {
            if !graph.has(preset, rdf::TYPE, pset::PRESET) || !seen.insert(preset) {
                continue;
            }
            // Its own bundle may be one that hosts do not see.
            let needed = [rdf::TYPE, rdfs::LABEL, rdfs::SEE_ALSO];
            let mut properties = document.properties(preset).to_vec();
            properties.retain(|(predicate, _)| needed.contains(&&**predicate));
            properties.push(link(lv2::APPLIES_TO, &member.stub_uri));
            manifest.add(preset, &properties, &graph);
        }
    }
}

struct Rewriter<'a> {
    catalog: &'a Catalog,
    /// By the original's URI.
    members: BTreeMap<&'a str, &'a Wrapped>,
    /// The files that hosts must not read, and the copy to read instead, if anything was left.
    replaced: HashMap<PathBuf, Option<String>>,
}

impl<'a> Rewriter<'a> {
    fn new(catalog: &'a Catalog, members: &'a [Wrapped]) -> Self {
        Self {
            catalog,
            members: members
                .iter()
                .map(|member| (&*member.plugin.uri, member))
                .collect(),
            replaced: HashMap::new(),
        }
    }

    fn member(&self, node: &Node) -> Option<&'a Wrapped> {
        self.members.get(node.iri()?).copied()
    }

    /// Whether a data file's copy leaves this subject out. Beside the original, hosts would read
    /// the other plugins twice.
    fn leaves_out(&self, uri: &str) -> bool {
        self.members.contains_key(uri)
            || (self.members.values().any(|member| member.is_alongside())
                && self.catalog.declaring(uri).next().is_some())
    }

    /// Copies what the members' data files say of other things, such as parameters and port groups.
    /// Returns the name of each file's copy.
    fn copy_data_files(&mut self, contents: &mut Contents) -> HashMap<PathBuf, String> {
        let documents: BTreeMap<_, _> = (self.members.values())
            .flat_map(|member| member.data.graph.documents())
            .map(|document| (&document.source.path, document))
            .collect();
        let mut copies = HashMap::new();
        for (&path, document) in &documents {
            let has_rest = !path.ends_with(MANIFEST)
                && named_subjects(document).any(|(_, uri, _)| !self.leaves_out(uri));
            let copy = has_rest.then(|| file_name(&path.to_string_lossy(), "ttl"));
            if named_subjects(document).any(|(_, uri, _)| self.members.contains_key(uri)) {
                self.replaced.insert(path.clone(), copy.clone());
            }
            copies.extend(copy.map(|copy| (path.clone(), copy)));
        }
        for (path, copy) in &copies {
            let (mut writer, graph) = (Writer::default(), graph_of(documents[path]));
            for (subject, uri, properties) in named_subjects(documents[path]) {
                if !self.leaves_out(uri) {
                    self.restate(&mut writer, subject, properties, &graph);
                }
            }
            contents.insert(copy, Content::Text(writer.finish()));
        }
        copies
    }

    /// States again what an original says of something other than a wrapped plugin.
    fn restate(&self, writer: &mut Writer, subject: &Node, properties: &[Property], graph: &Graph) {
        let is_plugin =
            (subject.iri()).is_some_and(|uri| self.catalog.declaring(uri).next().is_some());
        let mut kept = Vec::new();
        for (predicate, object) in properties {
            match (&**predicate, self.member(object)) {
                (lv2::APPLIES_TO, Some(_)) if uis::is_editor(properties) => {}
                (lv2::MINOR_VERSION | lv2::MICRO_VERSION, _) if is_plugin => {}
                // It would inherit the stub's binary.
                (lv2::PROTOTYPE, Some(member)) => {
                    let mut inherited = member.data.properties.clone();
                    inherited.retain(|(predicate, _)| **predicate != *lv2::PROTOTYPE);
                    self.restate(writer, subject, &inherited, &member.data.graph);
                }
                (rdfs::SEE_ALSO, _) => match data_file(object)
                    .and_then(|file| self.replaced.get(&file))
                {
                    Some(copy) => kept.extend(copy.iter().map(|copy| link(rdfs::SEE_ALSO, copy))),
                    None => kept.push((predicate.clone(), object.clone())),
                },
                _ => kept.push((predicate.clone(), object.clone())),
            }
        }
        writer.add(subject, &kept, graph);
    }

    /// The bundles whose content hosts lose to this stub, or else the originals that they never saw.
    fn displaced(&self) -> Vec<&'a Bundle> {
        let mut bundles: Vec<&Bundle> = Vec::new();
        for (uri, member) in &self.members {
            let mut found: Vec<_> = self.catalog.declaring(uri).collect();
            found.retain(|bundle| self.catalog.is_on_path(&bundle.folder));
            if found.is_empty() {
                found.extend(self.catalog.bundle(&member.plugin.bundle));
            }
            found.retain(|bundle| bundles.iter().all(|known| known.folder != bundle.folder));
            bundles.extend(found);
        }
        bundles
    }

    /// Whether the stub declares a plugin that it does not wrap as this bundle does. Where hosts
    /// would choose another bundle's build, that might displace the stub.
    fn keeps_sibling(&self, bundle: &Bundle, uri: &str, host_bits: u8) -> bool {
        let builds = self.catalog.builds(uri);
        let is_build = builds.iter().any(|build| build.bundle == bundle.folder);
        let Some(best) = self.catalog.best(builds, host_bits) else {
            return false;
        };
        (!is_build || best.bundle == bundle.folder)
            && (self.catalog.is_on_path(&bundle.folder)
                || self.catalog.word_size(&best) == Some(host_bits))
    }

    /// Whether hosts get a sibling's version from no file of the original. A copy of it would fall
    /// behind at an upgrade, and lilv ignores a whole bundle for one plugin that is older.
    fn needs_version(&self, bundle: &Bundle, uri: &str) -> bool {
        let states_it = |document: &Arc<Document>| {
            let (path, said) = (
                &document.source.path,
                document.properties(&Node::named(uri)),
            );
            !path.ends_with(MANIFEST)
                && !self.replaced.contains_key(path)
                && said
                    .iter()
                    .any(|(predicate, _)| **predicate == *lv2::MINOR_VERSION)
        };
        let library = &self.catalog.library;
        library.has_build(bundle, uri)
            && !(library.data(bundle, uri))
                .is_ok_and(|data| data.graph.documents().iter().any(states_it))
    }

    /// Declares the other plugins, presets and editors of the displaced bundles.
    fn declare_again(&self, manifest: &mut Writer, contents: &mut Contents, host_bits: u8) {
        for bundle in self.displaced() {
            let graph = graph_of(&bundle.manifest);
            let mut has_sibling = false;
            for (subject, uri, properties) in named_subjects(&bundle.manifest) {
                let is_plugin = bundle.declares(uri);
                if self.members.contains_key(uri)
                    || (is_plugin && !self.keeps_sibling(bundle, uri, host_bits))
                {
                    continue;
                }
                has_sibling |= is_plugin;
                self.restate(manifest, subject, properties, &graph);
                if is_plugin && self.needs_version(bundle, uri) {
                    manifest.add(subject, &sibling_version(), &graph);
                }
            }
            if has_sibling {
                link_resources(contents, bundle);
            }
        }
    }
}

/// Hosts tell the plugins that stay in process that the stub is their bundle, so it needs their files.
fn link_resources(contents: &mut Contents, bundle: &Bundle) {
    for entry in fs::read_dir(&bundle.folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if name != MANIFEST
            && !name.as_bytes().starts_with(OWN_PREFIX.as_bytes())
            && !contents.has(&name)
        {
            contents.insert(name, Content::Link(entry.path()));
        }
    }
}
