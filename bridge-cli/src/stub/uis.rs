//! Which of an original's editors the server is to run, and the editor that its stub declares instead.
//!
//! An original's editor must never reach a host: it would run there, and might take the stub's
//! instance for its own.

use std::ffi::CStr;

use plugin_turtle::vocabulary::{lv2, opts, rdf, rdfs, ui};
use plugin_turtle::{Graph, Node, PluginData, Property, Writer, file_iri};
use shm_protocol::formats::description::{Interface, STUB_FILE};
use shm_protocol::formats::machine::Machine;
use shm_protocol::rpc::editor::{
    self, Description, Kind, RELAYED_FEATURES, SUPPLIED_FEATURES, uris,
};

use super::statements::{data_file, is_listed, link};
use crate::binary;
use crate::catalog::Catalog;

/// Whether this property of an original gives it an editor, so that its stub must leave it out.
pub fn links_to_editor((predicate, _): &Property) -> bool {
    **predicate == *ui::UI
}

/// Whether a subject with these properties is an editor, which must not apply to a wrapped plugin.
pub fn is_editor(properties: &[Property]) -> bool {
    properties.iter().any(|(predicate, object)| {
        let class = object.iri().filter(|_| **predicate == *rdf::TYPE);
        **predicate == *ui::BINARY || class.is_some_and(|class| class.starts_with(ui::NAMESPACE))
    })
}

/// An original's editor that the bridge carries.
pub struct Editor {
    /// What stub and server are told.
    pub description: Description,
    /// The files that say something of it.
    graph: Graph,
}

/// The URIs of a plugin's editors, whichever bundle gives it them.
pub fn of<'a>(catalog: &'a Catalog, data: &'a PluginData) -> impl Iterator<Item = &'a str> {
    let manifests = (catalog.library.bundles().iter()).map(|bundle| &bundle.manifest);
    let applying = manifests
        .chain(data.graph.documents())
        .flat_map(|document| {
            let subjects = document.subjects_with(lv2::APPLIES_TO, &data.uri);
            subjects.filter(|subject| is_editor(document.properties(subject)))
        });
    data.objects(ui::UI).chain(applying).filter_map(Node::iri)
}

/// The files that say something of one of a plugin's editors.
pub fn graph(catalog: &Catalog, data: &PluginData, uri: &str) -> Result<Graph, String> {
    let (subject, mut graph) = (Node::named(uri), data.graph.clone());
    for bundle in catalog.library.bundles() {
        let is_other_build = || bundle.folder != data.bundle && bundle.declares(&data.uri);
        if !bundle.manifest.properties(&subject).is_empty() && !is_other_build() {
            graph.add(&bundle.manifest);
        }
    }
    let files = graph
        .objects(&subject, rdfs::SEE_ALSO)
        .filter_map(data_file);
    for file in files.collect::<Vec<_>>() {
        graph.add(&catalog.library.document(&file)?);
    }
    Ok(graph)
}

/// The best of a plugin's editors, if it has any. The error says why none of them can be carried.
pub fn choose(
    catalog: &Catalog,
    data: &PluginData,
    machine: Machine,
) -> Result<Option<Editor>, String> {
    let rank = |found: &Result<Editor, String>| match found {
        Ok(Editor { description, .. }) => Ok((description.kind, description.uri.clone())),
        Err(cause) => Err(cause.clone()),
    };
    let found = of(catalog, data).map(|uri| Editor::read(catalog, data, uri, machine));
    found.min_by_key(rank).transpose()
}

fn text(uri: &CStr) -> &str {
    uri.to_str().unwrap_or_default()
}

impl Editor {
    fn read(
        catalog: &Catalog,
        data: &PluginData,
        uri: &str,
        machine: Machine,
    ) -> Result<Self, String> {
        let (subject, graph) = (Node::named(uri), graph(catalog, data, uri)?);
        let iris = |predicate| {
            let mut iris: Vec<_> = (graph.objects(&subject, predicate))
                .filter_map(|object| Some(object.iri()?.to_owned()))
                .collect();
            iris.sort();
            iris.dedup();
            iris
        };
        let can_show = graph.has(&subject, lv2::EXTENSION_DATA, text(uris::SHOW_INTERFACE));
        let kind = (iris(rdf::TYPE).iter().filter_map(|class| kind(class)).min())
            .or(can_show.then_some(Kind::Shown))
            .ok_or_else(|| format!("<{uri}> is of a type that the bridge cannot show"))?;
        let binary = ([ui::BINARY, lv2::BINARY].into_iter().flat_map(&iris))
            .find_map(|binary| file_iri::to_path(&binary))
            .ok_or_else(|| format!("<{uri}> names no ui:binary"))?;
        if binary::machine(&binary)? != machine {
            return Err(format!(
                "{} is not {machine}, as its plugin is",
                binary.display()
            ));
        }
        let required_features = iris(lv2::REQUIRED_FEATURE);
        let carried = [SUPPLIED_FEATURES, RELAYED_FEATURES].concat();
        if let Some(feature) = required_features
            .iter()
            .find(|uri| !is_listed(&carried, uri))
        {
            return Err(format!(
                "<{uri}> requires <{feature}>, which the bridge cannot carry"
            ));
        }
        let description = Description {
            uri: uri.to_owned(),
            kind,
            bundle: binary.parent().unwrap_or(&data.bundle).to_owned(),
            binary,
            required_features,
            optional_features: iris(lv2::OPTIONAL_FEATURE),
        };
        Ok(Self { description, graph })
    }

    /// Declares the stub's editor for the plugin that hosts know as `stub_uri`.
    pub fn declare(&self, writer: &mut Writer, original_uri: &str, stub_uri: &str) {
        let (uri, nothing) = (editor::stub_uri(stub_uri), Graph::default());
        let (subject, original) = (Node::named(&uri), Node::named(&self.description.uri));
        writer.add(&Node::named(stub_uri), &[link(ui::UI, &uri)], &nothing);

        let mut properties = self.own_properties();
        let options = [opts::SUPPORTED_OPTION, opts::REQUIRED_OPTION];
        let copied = |(predicate, _): &&Property| options.contains(&&**predicate);
        properties.extend(self.graph.properties(&original).filter(copied).cloned());
        // One editor may serve many plugins, and ask for different ports of each.
        let notifications: Vec<_> = (self.graph.objects(&original, ui::PORT_NOTIFICATION))
            .filter(|wish| {
                self.graph.has(wish, ui::PLUGIN, original_uri)
                    || self.graph.object(wish, ui::PLUGIN).is_none()
            })
            .zip((1..).map(|number| Node::Blank(u32::MAX, number)))
            .collect();
        properties.extend(
            notifications
                .iter()
                .map(|(_, copy)| (ui::PORT_NOTIFICATION.into(), copy.clone())),
        );
        writer.add(&subject, &properties, &nothing);
        // `lv2_validate` knows only LV2's own vocabulary.
        for (term, predicate, class) in [
            (
                uris::PROGRAMS_INTERFACE,
                rdf::TYPE,
                lv2::EXTENSION_DATA_CLASS,
            ),
            (uris::EXTERNAL_HOST, rdf::TYPE, lv2::FEATURE),
            (uris::EXTERNAL_WIDGET, rdf::TYPE, rdfs::CLASS),
            (uris::EXTERNAL_WIDGET, rdfs::SUB_CLASS_OF, ui::UI_CLASS),
        ] {
            let term = Node::named(text(term));
            if properties.iter().any(|(_, object)| *object == term) {
                writer.add(&term, &[link(predicate, class)], &nothing);
            }
        }
        for (wish, copy) in notifications {
            let mut properties: Vec<_> = self.graph.properties(wish).cloned().collect();
            properties.retain(|(predicate, _)| **predicate != *ui::PLUGIN);
            properties.push(link(ui::PLUGIN, stub_uri));
            writer.add(&copy, &properties, &self.graph);
        }
    }

    fn own_properties(&self) -> Vec<Property> {
        let original = &self.description;
        let mut properties = vec![link(ui::BINARY, STUB_FILE)];
        let mut state = |predicate, uri| properties.push(link(predicate, text(uri)));
        for uri in [
            uris::IDLE_INTERFACE,
            uris::SHOW_INTERFACE,
            Interface::Options.uri(),
            uris::PROGRAMS_INTERFACE,
        ] {
            state(lv2::EXTENSION_DATA, uri);
        }
        state(lv2::OPTIONAL_FEATURE, shm_protocol::lv2::uris::URID_MAP);
        state(lv2::OPTIONAL_FEATURE, shm_protocol::lv2::uris::OPTIONS);
        // The stub finds its instance through instance-access, whether or not the original uses that.
        for &uri in RELAYED_FEATURES {
            if original.requires(uri) {
                state(lv2::REQUIRED_FEATURE, uri);
            } else if original.supports(uri) || uri == uris::INSTANCE_ACCESS {
                state(lv2::OPTIONAL_FEATURE, uri);
            }
        }
        if original.kind.is_embedded() {
            state(lv2::EXTENSION_DATA, uris::RESIZE);
            state(lv2::REQUIRED_FEATURE, uris::IDLE_INTERFACE);
            state(lv2::OPTIONAL_FEATURE, uris::PARENT);
            state(lv2::OPTIONAL_FEATURE, uris::RESIZE);
            properties.push(link(rdf::TYPE, ui::X11_UI));
        } else {
            state(lv2::OPTIONAL_FEATURE, uris::IDLE_INTERFACE);
            state(lv2::OPTIONAL_FEATURE, uris::EXTERNAL_HOST);
            state(rdf::TYPE, uris::EXTERNAL_WIDGET);
        }
        properties
    }
}

fn kind(class: &str) -> Option<Kind> {
    match class.strip_prefix(ui::NAMESPACE) {
        Some("X11UI") => Some(Kind::X11),
        Some("GtkUI") => Some(Kind::Gtk2),
        Some("Gtk3UI") => Some(Kind::Gtk3),
        Some("Qt5UI") => Some(Kind::Qt5),
        Some("Qt6UI") => Some(Kind::Qt6),
        _ => {
            is_listed(&[uris::EXTERNAL_WIDGET, uris::OLD_EXTERNAL], class).then_some(Kind::External)
        }
    }
}
