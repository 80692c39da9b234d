//! What a stub says of one wrapped plugin.

use std::path::Path;

use plugin_turtle::vocabulary::{dct, doap, lv2, opts, rdf, rdfs};
use plugin_turtle::{Graph, Node, PluginData, Property, Writer, file_iri};
use shm_protocol::formats::description::{Interface, Plugin, PortKind, STUB_FILE};
use shm_protocol::lv2::uris;

use super::request::Request;
use super::statements::{data_file, is_listed, link};
use super::{appended, confinement, uis};
use crate::alongside::alongside_name;
use crate::catalog::Catalog;

/// Above any version that an original will reach, even a date such as 20261221, and even.
const BASE_VERSION: u32 = 1_000_000_000;

/// An original that the bridge can carry.
pub struct Wrapped {
    /// The URI that hosts see.
    pub stub_uri: String,
    /// What the original's Turtle says.
    pub data: PluginData,
    /// What stub and server are told.
    pub plugin: Plugin,
    /// What its binary offers, or until that has been asked, what its Turtle promises.
    pub interfaces: Vec<Interface>,
    /// Its editor if it has one, or why that cannot be carried.
    pub editor: Result<Option<uis::Editor>, String>,
}

fn interface(uri: &str) -> Option<Interface> {
    (Interface::ALL.into_iter()).find(|interface| is_listed(&[interface.uri()], uri))
}

/// The interfaces that a plugin's Turtle promises.
pub fn promised_interfaces(data: &PluginData) -> Vec<Interface> {
    let uris = data.objects(lv2::EXTENSION_DATA);
    uris.filter_map(|uri| interface(uri.iri()?)).collect()
}

fn version(minor: u32, micro: u32) -> [Property; 2] {
    [
        (lv2::MINOR_VERSION.into(), Node::literal(i64::from(minor))),
        (lv2::MICRO_VERSION.into(), Node::literal(i64::from(micro))),
    ]
}

/// The version of a plugin that a stub bundle only declares again: above any that an upgrade
/// brings, and below that of any stub. lilv 0.26.4 ignores a whole bundle for one version that is equal.
pub fn sibling_version() -> [Property; 2] {
    version(BASE_VERSION - 2, 0)
}

/// The same for one whose own files state its version too. Of two values lilv 0.24 takes the first as
/// text, and it must not pair this version's micro number with the original's minor one.
pub fn referred_version() -> [Property; 2] {
    version(BASE_VERSION - 2, BASE_VERSION - 2)
}

impl Wrapped {
    /// Reads an original. The error says why it cannot be wrapped.
    pub fn read(catalog: &Catalog, request: &Request) -> Result<Self, String> {
        let data = catalog.data(&request.original)?;
        let mut plugin = catalog.describe(&request.original)?;
        if plugin.binary.ends_with(STUB_FILE) {
            return Err("it is a stub whose description is missing. Delete its folder".to_owned());
        }
        let machine = plugin.machine();
        crate::payload::server(machine).map_err(|cause| format!("it is {machine}, but {cause}"))?;
        let carried = [uris::SUPPLIED_FEATURES, uris::RELAYED_FEATURES].concat();
        if let Some(feature) =
            (plugin.required_features.iter()).find(|uri| !is_listed(&carried, uri))
        {
            return Err(format!(
                "it requires the feature <{feature}>, which the bridge cannot carry. Use it unwrapped"
            ));
        }
        plugin.settings = request.settings.clone();
        plugin.is_pinned = Some(catalog.has_rival(&request.original, machine));
        appended::choose(&mut plugin);
        let editor = uis::choose(catalog, &data, machine);
        plugin.editor = (editor.iter().flatten().next()).map(|editor| editor.description.clone());
        confinement::prepare(catalog, &mut plugin)?;
        Ok(Self {
            stub_uri: request.stub_uri(),
            interfaces: promised_interfaces(&data),
            editor,
            data,
            plugin,
        })
    }

    /// Whether its stub has a URI of its own.
    pub fn is_alongside(&self) -> bool {
        self.stub_uri != self.plugin.uri
    }

    /// A warning, if hosts would load the original though the stub is at `folder`. lilv never drops
    /// what a dynamic manifest has declared, and of two binaries it takes the first by name.
    pub fn outranking(&self, catalog: &Catalog, folder: &Path) -> Option<String> {
        let bundle = catalog.bundle(&self.plugin.bundle)?;
        let declared = bundle.manifest.properties(&Node::named(&self.stub_uri));
        let (_, binary) = declared.iter().find(|(it, _)| **it == *lv2::BINARY)?;
        (self.plugin.generator.is_some()
            && catalog.is_on_path(&bundle.folder)
            && binary.iri()? < file_iri::from_path(&folder.join(STUB_FILE)).as_str())
        .then(|| {
            format!(
                "{} may run unprotected, since the library of its dynamic manifest comes before the stub by name. Wrap it with --alongside",
                self.plugin.name
            )
        })
    }

    /// What the manifest says of it, but for its data files.
    pub fn in_manifest(&self) -> Vec<Property> {
        let minor = self
            .plugin
            .version
            .map_or(0, |(minor, _)| minor.min(BASE_VERSION));
        let identity = [link(rdf::TYPE, lv2::PLUGIN), link(lv2::BINARY, STUB_FILE)];
        [
            identity,
            version(BASE_VERSION + minor.next_multiple_of(2), 0),
        ]
        .concat()
    }

    /// Its own data file.
    pub fn turtle(&self) -> Writer {
        let subject = Node::named(&self.stub_uri);
        let mut properties: Vec<_> = (self.data.properties.iter())
            .filter_map(|property| self.rewrite(property))
            .collect();
        // The added latency follows the period, and Carla tells only plugins that declare this.
        let hears_of_periods = link(lv2::EXTENSION_DATA, opts::INTERFACE);
        if self.plugin.may_add_latency() && !properties.contains(&hears_of_periods) {
            properties.push(hears_of_periods);
        }
        let mut writer = Writer::default();
        writer.add(&subject, &properties, &self.data.graph);
        // The bridge connects these itself if need be, and lv2apply refuses a plugin that needs one.
        for port in self.required_event_ports() {
            let optional = link(lv2::PORT_PROPERTY, lv2::CONNECTION_OPTIONAL);
            writer.add(port, &[optional], &Graph::default());
        }
        appended::declare(&mut writer, &subject, &self.plugin);
        if let Ok(Some(editor)) = &self.editor {
            editor.declare(&mut writer, &self.plugin.uri, &self.stub_uri);
        }
        writer
    }

    fn required_event_ports(&self) -> impl Iterator<Item = &Node> {
        self.data.objects(lv2::PORT).filter(|node| {
            let index = self.data.graph.object(node, lv2::INDEX);
            let port = index.and_then(|index| self.plugin.ports.get(index.parse::<usize>()?));
            port.is_some_and(|port| {
                !port.optional
                    && matches!(
                        port.kind,
                        PortKind::Sequence | PortKind::Atom | PortKind::Event
                    )
            })
        })
    }

    fn rewrite(&self, property: &Property) -> Option<Property> {
        let (predicate, object) = property;
        let iri = object.iri().unwrap_or_default();
        let moved_to = |predicate: &str| Some((predicate.into(), object.clone()));
        // The bridge meets these, and Ardour refuses a plugin that so much as mentions the first.
        let hidden = [uris::IN_PLACE_BROKEN, uris::FIXED_BLOCK_LENGTH];
        match (&**predicate, object) {
            _ if uis::links_to_editor(property) => None,
            (lv2::BINARY | lv2::MINOR_VERSION | lv2::MICRO_VERSION | lv2::PROTOTYPE, _) => None,
            (rdfs::SEE_ALSO, _) if data_file(object).is_some() => None,
            (lv2::REQUIRED_FEATURE | lv2::OPTIONAL_FEATURE, _) if is_listed(&hidden, iri) => None,
            (lv2::REQUIRED_FEATURE, _) if is_listed(uris::SUPPLIED_FEATURES, iri) => {
                moved_to(lv2::OPTIONAL_FEATURE)
            }
            (opts::REQUIRED_OPTION, _) if is_listed(uris::SUPPLIED_OPTIONS, iri) => {
                moved_to(opts::SUPPORTED_OPTION)
            }
            (lv2::EXTENSION_DATA, _) if interface(iri).is_none() => None,
            (dct::REPLACES, _) if self.is_alongside() => None,
            (doap::NAME, Node::Literal(name)) if self.is_alongside() => {
                let renamed = alongside_name(name.value());
                let literal = match name.language() {
                    Some(language) => {
                        plugin_turtle::Literal::new_language_tagged_literal_unchecked(
                            renamed, language,
                        )
                    }
                    None => renamed.into(),
                };
                Some((predicate.clone(), Node::literal(literal)))
            }
            _ => Some(property.clone()),
        }
    }
}
