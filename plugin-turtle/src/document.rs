//! One parsed Turtle file.

use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::{fs, io};

use oxrdf::{BlankNode, Term};
use oxttl::TurtleParser;
use shm_protocol::formats::description::Source;

use crate::file_iri;
use crate::vocabulary::{lv2, rdf};

/// A subject or an object.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Node {
    /// An absolute IRI.
    Iri(Arc<str>),
    /// A node without a name: the number of its document, and its number there.
    Blank(u32, usize),
    /// Text, a number or the like.
    Literal(Arc<Literal>),
}

pub use oxrdf::Literal;

/// A predicate and its object.
pub type Property = (Arc<str>, Node);

impl Node {
    /// The node with this IRI.
    pub fn named(iri: &str) -> Self {
        Self::Iri(iri.into())
    }

    /// A string, a number or the like.
    pub fn literal(value: impl Into<Literal>) -> Self {
        Self::Literal(Arc::new(value.into()))
    }

    /// Its IRI, if it has one.
    pub fn iri(&self) -> Option<&str> {
        match self {
            Self::Iri(iri) => Some(iri),
            _ => None,
        }
    }

    /// Its value, if it is a literal that reads as a `T`.
    pub fn parse<T: std::str::FromStr>(&self) -> Option<T> {
        match self {
            Self::Literal(literal) => literal.value().trim().parse().ok(),
            _ => None,
        }
    }
}

/// The statements of one file, by subject, in the file's order.
#[derive(Clone, Debug)]
pub struct Document {
    /// The file as it was when read.
    pub source: Source,
    subjects: Vec<(Node, Vec<Property>)>,
    positions: HashMap<Node, usize>,
}

impl Document {
    /// Parses the file at an absolute path. The error names the file, and the line if there is one.
    pub fn read(path: &Path) -> Result<Self, String> {
        let unreadable = |error| format!("cannot read {}: {error}", path.display());
        // Noted first, so that an edit during the read leaves the note out of date.
        let source = Source::of(path).map_err(unreadable)?;
        let text = read_text(path).map_err(unreadable)?;
        Self::parse(source, path, &text)
    }

    /// Parses text that comes from `source`. Relative IRIs start at `base`.
    pub(crate) fn parse(source: Source, base: &Path, text: &str) -> Result<Self, String> {
        let path = source.path.clone();
        let parser = TurtleParser::new()
            .lenient()
            .with_base_iri(file_iri::from_path(base))
            .map_err(|error| format!("cannot read {}: {error}", path.display()))?;
        let mut document = Self {
            source,
            subjects: Vec::new(),
            positions: HashMap::new(),
        };
        let mut nodes = Nodes::new();
        for triple in parser.for_slice(text.trim_start_matches('\u{feff}')) {
            let triple = triple.map_err(|error| {
                let line = error.location().start.line + 1;
                format!("{}:{line}: bad Turtle: {}", path.display(), error.message())
            })?;
            let subject = nodes.of(triple.subject.into());
            let predicate = nodes.iri(triple.predicate.into_string());
            document.add(subject, (predicate, nodes.of(triple.object)));
        }
        Ok(document)
    }

    fn add(&mut self, subject: Node, property: Property) {
        match self.subjects.last_mut() {
            Some((last, properties)) if *last == subject => properties.push(property),
            _ => {
                let position = *self.positions.entry(subject).or_insert_with_key(|subject| {
                    self.subjects.push((subject.clone(), Vec::new()));
                    self.subjects.len() - 1
                });
                self.subjects[position].1.push(property);
            }
        }
    }

    /// Adds the statements of another document.
    pub(crate) fn append(&mut self, other: &Self) {
        for (subject, properties) in &other.subjects {
            for property in properties {
                self.add(subject.clone(), property.clone());
            }
        }
    }

    /// The URIs of the plugins that it declares.
    pub(crate) fn plugins(&self) -> Vec<String> {
        (self.subjects_with(rdf::TYPE, lv2::PLUGIN))
            .filter_map(|plugin| Some(plugin.iri()?.to_owned()))
            .collect()
    }

    /// Every subject, with what the file says of it.
    pub fn subjects(&self) -> &[(Node, Vec<Property>)] {
        &self.subjects
    }

    /// What the file says of one subject.
    pub fn properties(&self, subject: &Node) -> &[Property] {
        self.positions
            .get(subject)
            .map_or(&[], |&position| &self.subjects[position].1)
    }

    /// The subjects that have this IRI as a value of this predicate.
    pub fn subjects_with<'a>(
        &'a self,
        predicate: &'a str,
        object: &'a str,
    ) -> impl Iterator<Item = &'a Node> {
        let matches = move |(p, o): &Property| **p == *predicate && o.iri() == Some(object);
        self.subjects
            .iter()
            .filter(move |(_, properties)| properties.iter().any(matches))
            .map(|(subject, _)| subject)
    }
}

fn read_text(path: &Path) -> io::Result<String> {
    // Opening a pipe would wait for ever.
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let bytes = fs::read(path)?;
    if bytes.iter().take(4).any(|&byte| byte == 0) {
        return Err(io::Error::other(
            "it is UTF-16 or binary, but LV2 hosts read only UTF-8. Save it as UTF-8",
        ));
    }
    // lilv too replaces the stray Latin-1 letters in authors' names.
    Ok(String::from_utf8(bytes)
        .unwrap_or_else(|error| String::from_utf8_lossy(error.as_bytes()).into_owned()))
}

/// Makes the nodes of one document, so that repeated IRIs share their text.
struct Nodes {
    document: u32,
    iris: HashMap<String, Arc<str>>,
    blanks: HashMap<BlankNode, usize>,
}

impl Nodes {
    fn new() -> Self {
        static DOCUMENTS: AtomicU32 = AtomicU32::new(1);
        Self {
            document: DOCUMENTS.fetch_add(1, Ordering::Relaxed),
            iris: HashMap::new(),
            blanks: HashMap::new(),
        }
    }

    fn iri(&mut self, iri: String) -> Arc<str> {
        self.iris
            .entry(iri)
            .or_insert_with_key(|iri| file_iri::escape(iri).into())
            .clone()
    }

    fn of(&mut self, term: Term) -> Node {
        match term {
            Term::NamedNode(iri) => Node::Iri(self.iri(iri.into_string())),
            Term::BlankNode(blank) => {
                let next = self.blanks.len();
                Node::Blank(self.document, *self.blanks.entry(blank).or_insert(next))
            }
            Term::Literal(literal) => Node::literal(literal),
        }
    }
}
