//! The Turtle of a stub bundle.
//!
//! A host must never read what an original says of a wrapped plugin, or it would find two binaries,
//! two versions and the original's editor. And a sandboxed host cannot read the original's files at
//! all. So the bundle holds its own description of each plugin that it declares, and a copy of all
//! else that the displaced bundles say, such as presets.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use plugin_turtle::vocabulary::{dman, lv2, pset, rdf, rdfs};
use plugin_turtle::{Bundle, Document, Graph, MANIFEST, Node, PluginData, Property, Writer};
use rayon::prelude::*;

use super::contents::{Content, Contents, OWN_PREFIX, file_name};
use super::declaration::{Wrapped, referred_version};
use super::displaced::Displaced;
use super::original_editors::OriginalEditors;
use super::statements::{data_file, link};
use super::uis;
use crate::catalog::Catalog;
use crate::search_path::{self, flatpak};

/// All that a stub bundle is to declare. Its members are all alongside their originals, and then
/// displace nothing, or all in their place.
pub struct Declared<'a> {
    /// Where it goes.
    pub folder: &'a Path,
    pub members: &'a [Wrapped],
    pub displaced: &'a Displaced<'a>,
    pub editors: &'a OriginalEditors,
}

/// Adds the Turtle files, and the links to the originals' other files.
pub fn add(contents: &mut Contents, catalog: &Catalog, declared: &Declared) {
    let mut rewriter = Rewriter::new(catalog, declared);
    rewriter.copy_data_files(contents);
    let mut editor_files = HashMap::<_, Vec<_>>::new();
    for (uri, siblings, turtle) in declared.editors.for_siblings() {
        let file = file_name(uri, "ui.ttl");
        for sibling in siblings {
            (editor_files.entry(sibling.as_str()).or_default()).push(file.clone());
        }
        contents.insert(file, Content::Text(turtle));
    }
    let members = declared.members.par_iter().map(|member| {
        let mut turtle = member.turtle();
        declared.editors.hide(&mut turtle, &member.plugin.uri);
        let in_manifest = member.in_manifest();
        (&member.stub_uri, &member.data, in_manifest, turtle.finish())
    });
    let siblings = declared.displaced.siblings.par_iter().map(|sibling| {
        let (data, turtle) = (&sibling.data, sibling.turtle().finish());
        (&data.uri, data, sibling.in_manifest(), turtle)
    });
    let mut manifest = Writer::default();
    for (uri, data, mut properties, turtle) in members.chain(siblings).collect::<Vec<_>>() {
        let own = file_name(uri, "ttl");
        let documents = data.graph.documents().iter();
        let shared = documents.filter_map(|document| rewriter.copies.get(&identity(document)));
        let editors = editor_files.get(uri.as_str()).into_iter().flatten();
        let files = [&own].into_iter().chain(shared.flatten()).chain(editors);
        properties.extend(files.map(|file| link(rdfs::SEE_ALSO, file)));
        manifest.add(&Node::named(uri), &properties, &Graph::default());
        contents.insert(own, Content::Text(turtle));
    }
    for member in declared.members.iter().filter(|it| it.is_alongside()) {
        share_presets(&mut manifest, catalog, member);
    }
    rewriter.declare_again(&mut manifest, contents);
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

/// A data file's path. The documents of a dynamic manifest share one, so theirs get a suffix.
fn identity(document: &Document) -> PathBuf {
    let mut path = document.source.path.clone();
    if path.extension().is_none_or(|ending| ending != "ttl") {
        named_subjects(document).for_each(|(_, uri, _)| path.as_mut_os_string().push(uri));
    }
    path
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
    declared: &'a Declared<'a>,
    /// The plugins that the stub describes itself, by the original's URI, and whether it wraps them.
    described: BTreeMap<&'a str, (&'a PluginData, bool)>,
    /// The files that hosts are not to read, and the copy to read instead, if anything was left.
    copies: HashMap<PathBuf, Option<String>>,
}

impl<'a> Rewriter<'a> {
    fn new(catalog: &'a Catalog, declared: &'a Declared<'a>) -> Self {
        let members = declared.members.iter().map(|it| (&it.data, true));
        let siblings = (declared.displaced.siblings.iter()).map(|it| (&it.data, false));
        let described = members.chain(siblings).map(|it| (it.0.uri.as_str(), it));
        Self {
            catalog,
            declared,
            described: described.collect(),
            copies: HashMap::new(),
        }
    }

    fn is_plugin(&self, uri: &str) -> bool {
        self.catalog.declaring(uri).next().is_some()
    }

    /// Whether a copy leaves this subject out. Beside the original, hosts would read the other
    /// plugins twice.
    fn leaves_out(&self, uri: &str) -> bool {
        self.described.contains_key(uri)
            || self.declared.editors.takes_over(uri)
            || (self.declared.displaced.bundles.is_empty() && self.is_plugin(uri))
    }

    /// The readable files of displaced bundles to which a document refers for presets and the like.
    fn further_files(&self, document: &Document) -> Vec<Arc<Document>> {
        let bundles = &self.declared.displaced.bundles;
        (named_subjects(document))
            .filter(|(_, uri, said)| {
                !self.leaves_out(uri) && !self.is_plugin(uri) && !self.is_for_others(uri, said)
            })
            .flat_map(|(.., properties)| properties)
            .filter(|(predicate, _)| **predicate == *rdfs::SEE_ALSO)
            .filter_map(|(_, object)| data_file(object))
            .filter(|file| bundles.iter().any(|it| file.starts_with(&it.folder)))
            .filter_map(|file| self.catalog.library.document(&file).ok())
            .collect()
    }

    /// Whether this is a Flatpak bundle's file for a plugin whose description comes from another
    /// build. That build's bundle has the same preset under another name.
    fn is_for_others(&self, uri: &str, properties: &[Property]) -> bool {
        let Some(file) = plugin_turtle::file_iri::to_path(uri).filter(|it| flatpak::holds(it))
        else {
            return false;
        };
        let plugins = properties.iter().filter(|(it, _)| **it == *lv2::APPLIES_TO);
        (plugins.filter_map(|(_, plugin)| self.described.get(plugin.iri()?)))
            .any(|(data, _)| !file.starts_with(&data.bundle))
    }

    /// Copies what data files say of other things than the described plugins, such as parameters,
    /// port groups and presets.
    fn copy_data_files(&mut self, contents: &mut Contents) {
        let manifests = self.declared.displaced.bundles.iter();
        let mut pending: Vec<_> = (self.described.values())
            .flat_map(|(data, _)| data.graph.documents().iter().cloned())
            .chain(manifests.flat_map(|bundle| self.further_files(&bundle.manifest)))
            .collect();
        let mut copied = Vec::new();
        while let Some(document) = pending.pop() {
            let path = identity(&document);
            if path.ends_with(MANIFEST) || self.copies.contains_key(&path) {
                continue;
            }
            let has_rest = named_subjects(&document).any(|(_, uri, _)| !self.leaves_out(uri));
            let copy = has_rest.then(|| file_name(&path.to_string_lossy(), "ttl"));
            pending.extend(self.further_files(&document));
            copied.extend(copy.clone().map(|copy| (copy, document)));
            self.copies.insert(path, copy);
        }
        for (copy, document) in copied {
            let (mut writer, graph) = (Writer::default(), graph_of(&document));
            for (subject, uri, properties) in named_subjects(&document) {
                if !self.leaves_out(uri) {
                    self.restate(&mut writer, subject, properties, &graph);
                }
            }
            contents.insert(copy, Content::Text(writer.finish()));
        }
    }

    /// States again what an original says of something other than a described plugin.
    fn restate(&self, writer: &mut Writer, subject: &Node, properties: &[Property], graph: &Graph) {
        let is_plugin = subject.iri().is_some_and(|uri| self.is_plugin(uri));
        let mut kept = Vec::new();
        for (predicate, object) in properties {
            match (
                &**predicate,
                object.iri().and_then(|it| self.described.get(it)),
            ) {
                (lv2::APPLIES_TO, Some((_, true))) if uis::is_editor(properties) => {}
                (lv2::MINOR_VERSION | lv2::MICRO_VERSION, _) if is_plugin => {}
                // It would inherit the stub's binary.
                (lv2::PROTOTYPE, Some((data, _))) => {
                    let mut inherited = data.properties.clone();
                    inherited.retain(|(predicate, _)| **predicate != *lv2::PROTOTYPE);
                    self.restate(writer, subject, &inherited, &data.graph);
                }
                (rdfs::SEE_ALSO, _) => {
                    match data_file(object).and_then(|it| self.copies.get(&it)) {
                        Some(copy) => {
                            kept.extend(copy.iter().map(|copy| link(rdfs::SEE_ALSO, copy)))
                        }
                        None => kept.push((predicate.clone(), object.clone())),
                    }
                }
                _ => kept.push((predicate.clone(), object.clone())),
            }
        }
        writer.add(subject, &kept, graph);
    }

    /// Declares the presets, and all else in the displaced bundles' manifests.
    fn declare_again(&self, manifest: &mut Writer, contents: &mut Contents) {
        let (displaced, mut stated) = (self.declared.displaced, HashSet::new());
        for &bundle in &displaced.bundles {
            let (graph, is_flatpak) = (graph_of(&bundle.manifest), flatpak::holds(&bundle.folder));
            let is_referred = |uri: &str| {
                let mut referred = displaced.referred.iter();
                referred.any(|(own, plugin)| own.folder == bundle.folder && *plugin == uri)
            };
            for (subject, uri, properties) in named_subjects(&bundle.manifest) {
                let is_repeated = !stated.insert(uri) && is_flatpak;
                if self.leaves_out(uri)
                    || (bundle.declares(uri) && !is_referred(uri))
                    || graph.has(subject, rdf::TYPE, dman::DYN_MANIFEST)
                    || is_repeated
                    || self.is_for_others(uri, properties)
                {
                    continue;
                }
                self.restate(manifest, subject, properties, &graph);
                if bundle.declares(uri) && self.catalog.library.has_build(bundle, uri) {
                    manifest.add(subject, &referred_version(), &graph);
                }
            }
            let has_referred = bundle.plugins.iter().any(|uri| is_referred(uri));
            if has_referred || (displaced.siblings.iter()).any(|it| it.data.bundle == bundle.folder)
            {
                link_resources(contents, bundle, has_referred);
            }
            self.drop_twice(manifest, bundle);
        }
    }

    /// Has lilv drop a bundle twice, if it loads that before the stub.
    ///
    /// sord stops erasing a graph early when its B-tree fills the hole of a statement with the one
    /// before it. What is left of the original's manifest then leads lilv to the original's
    /// description. lilv drops a bundle once for each replaced plugin, and before that drops each graph
    /// that the plugin has as `rdfs:seeAlso`. The bundle's URI is the name of its graph.
    fn drop_twice(&self, manifest: &mut Writer, bundle: &Bundle) {
        if let [only] = &bundle.plugins[..]
            && self.described.contains_key(only.as_str())
            && search_path::comes_before(&bundle.folder, self.declared.folder)
        {
            let graph = plugin_turtle::file_iri::from_path(&bundle.folder.join(""));
            let properties = [link(rdfs::SEE_ALSO, &graph)];
            manifest.add(&Node::named(only), &properties, &Graph::default());
        }
    }
}

/// A plugin that is only referred to is told that the stub is its bundle, and needs its files there.
/// So were all siblings of a stub in format 1, and their saved states may name such a link.
fn link_resources(contents: &mut Contents, bundle: &Bundle, with_turtle: bool) {
    for entry in fs::read_dir(&bundle.folder).into_iter().flatten().flatten() {
        let name = entry.file_name();
        if name != MANIFEST
            && (with_turtle || !name.as_bytes().ends_with(b".ttl"))
            && !name.as_bytes().starts_with(OWN_PREFIX.as_bytes())
            && !contents.has(&name)
        {
            contents.insert(name, Content::Link(entry.path()));
        }
    }
}
