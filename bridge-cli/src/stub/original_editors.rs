//! What becomes of the originals' own editors, once a stub stands in their plugins' place.
//!
//! A stub's Turtle never links a wrapped plugin to one. But another bundle may, and so may what lilv
//! has left of the original's. lilv takes an editor's `lv2:binary` before its `ui:binary`, and skips
//! an editor whose binary is not a URI. So a stub states a blank one for each editor that only
//! wrapped plugins have. One that unwrapped plugins have too is loaded through the stub, which
//! refuses it to the wrapped ones.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use plugin_turtle::vocabulary::{lv2, rdf, rdfs, ui};
use plugin_turtle::{Graph, Node, PluginData, Writer, file_iri};
use shm_protocol::formats::description::{STUB_FILE, UnwrappedEditor};
use shm_protocol::formats::originals::EditorFile;

use super::declaration::Wrapped;
use super::displaced::Displaced;
use super::statements::{data_file, link};
use super::uis;
use crate::catalog::Catalog;

/// The editors of a stub bundle's wrapped plugins and siblings, by URI.
#[derive(Default)]
pub struct OriginalEditors(BTreeMap<String, OriginalEditor>);

struct OriginalEditor {
    graph: Graph,
    binary: PathBuf,
    /// The URIs of the wrapped plugins that have it.
    members: BTreeSet<String>,
    /// The URIs of the siblings that have it.
    siblings: BTreeSet<String>,
    /// Whether a bundle that is not displaced declares it.
    is_foreign: bool,
    /// Whether a plugin has it of which the stub knows nothing.
    has_other_plugins: bool,
}

impl OriginalEditor {
    fn read(
        catalog: &Catalog,
        displaced: &Displaced,
        data: &PluginData,
        uri: &str,
    ) -> Option<Self> {
        let (subject, graph) = (Node::named(uri), uis::graph(catalog, data, uri).ok()?);
        let binaries = [lv2::BINARY, ui::BINARY].map(|name| graph.object(&subject, name));
        let binary = file_iri::to_path(binaries.into_iter().flatten().next()?.iri()?)?;
        let is_foreign = catalog.library.bundles().iter().any(|bundle| {
            uis::is_editor(bundle.manifest.properties(&subject))
                && !displaced.has(bundle)
                && !bundle.declares(&data.uri)
        });
        Some(Self {
            graph,
            binary,
            members: BTreeSet::new(),
            siblings: BTreeSet::new(),
            is_foreign,
            has_other_plugins: false,
        })
    }

    /// Whether the stub's Turtle describes it in a way of its own, or not at all.
    fn is_taken_over(&self) -> bool {
        !self.is_foreign && !self.has_other_plugins
    }

    fn is_only_for_members(&self) -> bool {
        self.siblings.is_empty() && !self.has_other_plugins
    }

    fn goes_through_stub(&self) -> bool {
        !self.is_only_for_members() && (self.is_taken_over() || !self.members.is_empty())
    }
}

impl OriginalEditors {
    /// Finds them, and who else has them.
    pub fn find(catalog: &Catalog, members: &[Wrapped], displaced: &Displaced) -> Self {
        let mut editors = BTreeMap::new();
        let siblings = displaced.siblings.iter().map(|it| (&it.data, false));
        for (data, is_member) in siblings.chain(members.iter().map(|it| (&it.data, true))) {
            for uri in uis::of(catalog, data) {
                if !editors.contains_key(uri) {
                    let editor = OriginalEditor::read(catalog, displaced, data, uri);
                    editors.extend(editor.map(|editor| (uri.to_owned(), editor)));
                }
                match editors.get_mut(uri) {
                    Some(editor) if is_member => drop(editor.members.insert(data.uri.clone())),
                    Some(editor) => drop(editor.siblings.insert(data.uri.clone())),
                    None => {}
                }
            }
        }
        for (uri, editor) in &mut editors {
            let is_other = |plugin: &str| {
                !editor.members.contains(plugin) && !editor.siblings.contains(plugin)
            };
            let has_it = |plugin: &str| {
                let builds = catalog.builds(plugin);
                let mut data = builds.iter().filter_map(|build| catalog.data(build).ok());
                data.any(|data| data.objects(ui::UI).any(|it| it.iri() == Some(uri)))
            };
            let mut linked = (catalog.library.bundles().iter())
                .flat_map(|bundle| bundle.manifest.subjects_with(ui::UI, uri))
                .filter_map(Node::iri);
            // Only an editor in a bundle of its own is worth reading every plugin's files for.
            let has_other_plugins = linked.any(is_other)
                || (displaced.referred.iter()).any(|(_, plugin)| has_it(plugin))
                || (editor.is_foreign
                    && !editor.members.is_empty()
                    && catalog.uris().any(|it| is_other(it) && has_it(it)));
            editor.has_other_plugins = has_other_plugins;
        }
        Self(editors)
    }

    /// Whether what the original says of this subject is to be left out of the stub's Turtle.
    pub fn takes_over(&self, uri: &str) -> bool {
        self.0.get(uri).is_some_and(OriginalEditor::is_taken_over)
    }

    /// Keeps a wrapped plugin's editors out of the host, whoever links it to them.
    pub fn hide(&self, writer: &mut Writer, member: &str) {
        let editors = self.0.iter().filter(|(_, it)| it.members.contains(member));
        for (number, (uri, editor)) in editors.enumerate() {
            let (subject, nothing) = (Node::named(uri), Graph::default());
            if !editor.is_only_for_members() {
                writer.add(&subject, &[link(lv2::BINARY, STUB_FILE)], &nothing);
                continue;
            }
            let blank = |part: u32| Node::Blank(u32::MAX - 1 - part, number);
            writer.add(&subject, &[(lv2::BINARY.into(), blank(0))], &nothing);
            // Of several values, lilv 0.24 takes whichever has the lowest address. So an original's
            // `lv2:binary` can only be outnumbered, and its type too, for one blank among the two is enough.
            if editor.graph.object(&subject, lv2::BINARY).is_some() {
                for part in 1..=4 {
                    let (binary, class) = (blank(2 * part), blank(2 * part + 1));
                    let blanks = [
                        (lv2::BINARY.into(), binary),
                        (rdf::TYPE.into(), class.clone()),
                    ];
                    writer.add(&subject, &blanks, &nothing);
                    writer.add(&class, &[link(rdf::TYPE, rdfs::CLASS)], &nothing);
                }
            }
        }
    }

    /// Each editor that is described for siblings: its URI, theirs, and its Turtle.
    pub fn for_siblings(&self) -> impl Iterator<Item = (&str, &BTreeSet<String>, Vec<u8>)> {
        let is_needed =
            |editor: &OriginalEditor| editor.is_taken_over() && editor.goes_through_stub();
        let editors = self.0.iter().filter(move |(_, editor)| is_needed(editor));
        editors.map(|(uri, editor)| {
            let (subject, mut properties) = (Node::named(uri), Vec::new());
            for (predicate, object) in editor.graph.properties(&subject) {
                let property = match &**predicate {
                    lv2::BINARY | ui::BINARY => link(predicate, STUB_FILE),
                    rdfs::SEE_ALSO if data_file(object).is_some() => continue,
                    lv2::APPLIES_TO
                        if object.iri().is_some_and(|it| editor.members.contains(it)) =>
                    {
                        continue;
                    }
                    _ => (predicate.clone(), object.clone()),
                };
                if matches!(object, Node::Blank(..)) || !properties.contains(&property) {
                    properties.push(property);
                }
            }
            let mut writer = Writer::default();
            writer.add(&subject, &properties, &editor.graph);
            (uri.as_str(), &editor.siblings, writer.finish())
        })
    }

    /// Those that the stub library is to load.
    pub fn in_index(&self) -> Vec<UnwrappedEditor> {
        let editors = self.0.iter().filter(|(_, it)| it.goes_through_stub());
        let listed = editors.map(|(uri, editor)| UnwrappedEditor {
            file: EditorFile {
                uri: uri.clone(),
                binary: editor.binary.clone(),
            },
            plugins: editor.siblings.iter().cloned().collect(),
        });
        listed.collect()
    }
}
