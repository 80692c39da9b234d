//! What the Turtle says of one plugin.

use std::collections::HashSet;
use std::path::{Path, PathBuf};

use shm_protocol::formats::description::Plugin;

use crate::vocabulary::{doap, lv2, opts, state};
use crate::{Graph, Node, Property, default_state, file_iri, ports};

/// One plugin's statements, and the documents that they come from.
#[derive(Clone, Debug)]
pub struct PluginData {
    /// Its URI.
    pub uri: String,
    /// Its bundle folder.
    pub bundle: PathBuf,
    /// Its bundle's manifest, then every other file that has a say.
    pub graph: Graph,
    /// What is said of it, then of its prototypes, without repeats.
    pub properties: Vec<Property>,
    /// The library of the dynamic manifest that declares it, if one does.
    pub generator: Option<PathBuf>,
}

impl PluginData {
    pub(crate) fn new(uri: &str, bundle: &Path, graph: Graph, subjects: &[Node]) -> Self {
        let mut seen = HashSet::new();
        let properties = subjects
            .iter()
            .flat_map(|subject| graph.properties(subject))
            .filter(|&property| seen.insert(property))
            .cloned()
            .collect();
        Self {
            uri: uri.to_owned(),
            bundle: bundle.to_owned(),
            graph,
            properties,
            generator: None,
        }
    }

    /// Its values for one predicate.
    pub fn objects(&self, predicate: &'static str) -> impl Iterator<Item = &Node> {
        self.properties
            .iter()
            .filter(move |(p, _)| **p == *predicate)
            .map(|(_, object)| object)
    }

    fn iris(&self, predicate: &'static str) -> Vec<String> {
        self.objects(predicate)
            .filter_map(|object| Some(object.iri()?.to_owned()))
            .collect()
    }

    /// Its untranslated name, or else the English one, or else any, or else its URI.
    pub fn name(&self) -> &str {
        self.objects(doap::NAME)
            .filter_map(|name| match name {
                Node::Literal(literal) => Some(literal),
                _ => None,
            })
            .min_by_key(|name| name.language().map(|language| !language.starts_with("en")))
            .map_or(&self.uri, |name| name.value())
    }

    /// Its minor and micro version, if it states both.
    pub fn version(&self) -> Option<(u32, u32)> {
        let number = |predicate| self.objects(predicate).find_map(Node::parse);
        number(lv2::MINOR_VERSION).zip(number(lv2::MICRO_VERSION))
    }

    /// The path of its library, if it names one.
    pub fn binary(&self) -> Option<PathBuf> {
        self.objects(lv2::BINARY)
            .find_map(|binary| file_iri::to_path(binary.iri()?))
    }

    /// Its description, with default settings and a word size of zero: the binary is not opened.
    /// The error says what a host or the bridge could not work with.
    pub fn describe(&self) -> Result<Plugin, String> {
        let plugin = self.describe_any()?;
        ports::check_types(&self.graph, self.objects(lv2::PORT))?;
        Ok(plugin)
    }

    /// The same for a plugin that need not be bridged, and so may have ports of any type.
    pub fn describe_any(&self) -> Result<Plugin, String> {
        if self
            .objects(lv2::PORT)
            .chain(self.objects(doap::NAME))
            .next()
            .is_none()
        {
            return Err(format!(
                "the Turtle in {} gives it neither a name nor a port, as if a file were cut short",
                self.bundle.display()
            ));
        }
        let documents = self.graph.documents().iter();
        Ok(Plugin {
            uri: self.uri.clone(),
            name: self.name().to_owned(),
            version: self.version(),
            bundle: self.bundle.clone(),
            binary: self.binary().ok_or_else(|| {
                format!(
                    "the Turtle in {} names no lv2:binary",
                    self.bundle.display()
                )
            })?,
            generator: self.generator.clone(),
            sources: documents.map(|file| file.source.clone()).collect(),
            ports: ports::read(&self.graph, self.objects(lv2::PORT))?,
            required_features: self.iris(lv2::REQUIRED_FEATURE),
            optional_features: self.iris(lv2::OPTIONAL_FEATURE),
            required_options: self.iris(opts::REQUIRED_OPTION),
            default_state: match self.objects(state::STATE).next() {
                Some(state) => default_state::read(&self.graph, state)?,
                None => Vec::new(),
            },
            ..Plugin::default()
        })
    }
}
