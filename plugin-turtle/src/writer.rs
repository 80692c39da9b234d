//! Writes statements as Turtle.
//!
//! A blank node is written between brackets where it is used. Labels would repeat from file to file,
//! and `lv2_validate`, which reads all files as one, would take equal labels for one node. Brackets are
//! also shorter, and hosts parse these files at every scan. oxttl's serializer cannot write them.

use std::collections::{HashMap, HashSet};
use std::fmt::Write;
use std::sync::Arc;

use crate::vocabulary::{PREFIXES, rdf, xsd};
use crate::{Graph, Literal, Node, Property};

/// A blank node deeper than this, as in a long list, gets a label. Parsers recurse into brackets.
const MAX_DEPTH: usize = 16;

/// One Turtle file in the making. The same statements always give the same bytes.
#[derive(Default)]
pub struct Writer {
    subjects: Vec<(Node, Vec<Property>)>,
    positions: HashMap<Node, usize>,
    /// How often each blank node is an object.
    uses: HashMap<Node, usize>,
}

impl Writer {
    /// States these properties of a subject, and all that `graph` says of the blank nodes that they
    /// lead to. An IRI that is only a file name stays relative to the file being written.
    pub fn add(&mut self, subject: &Node, properties: &[Property], graph: &Graph) {
        let mut pending = Vec::new();
        self.statements(subject, properties, &mut pending);
        while let Some(blank) = pending.pop() {
            self.statements(&blank, graph.properties(&blank), &mut pending);
        }
    }

    fn statements<'a>(
        &mut self,
        subject: &Node,
        properties: impl IntoIterator<Item = &'a Property>,
        pending: &mut Vec<Node>,
    ) {
        if matches!(subject, Node::Literal(_)) {
            return;
        }
        for property in properties {
            let position = *self.positions.entry(subject.clone()).or_insert_with(|| {
                self.subjects.push((subject.clone(), Vec::new()));
                self.subjects.len() - 1
            });
            self.subjects[position].1.push(property.clone());
            if let blank @ Node::Blank(..) = &property.1 {
                let uses = self.uses.entry(blank.clone()).or_default();
                *uses += 1;
                pending.extend((*uses == 1).then(|| blank.clone()));
            }
        }
    }

    /// Whether nothing has been stated.
    pub fn is_empty(&self) -> bool {
        self.subjects.is_empty()
    }

    /// The file's bytes.
    pub fn finish(self) -> Vec<u8> {
        let mut text = Text {
            writer: &self,
            body: String::new(),
            prefixes: [false; PREFIXES.len()],
            labels: HashMap::new(),
            label_start: self.digest(),
            written: HashSet::new(),
        };
        // The second round writes the blank nodes that have labels, and any that form a circle.
        for is_second_round in [false, true] {
            for (subject, _) in &self.subjects {
                if (is_second_round || !self.uses.contains_key(subject))
                    && text.written.insert(subject)
                {
                    text.node(subject);
                    text.properties(subject, 0);
                    text.body.push_str(" .\n");
                }
            }
        }
        let used = (PREFIXES.iter().zip(text.prefixes)).filter(|(_, is_used)| *is_used);
        let head = used.map(|((prefix, iri), _)| format!("@prefix {prefix}: <{iri}> .\n"));
        (head.collect::<String>() + &text.body).into_bytes()
    }

    /// FNV-1a of the statements, which keeps this file's labels apart from those of any other.
    fn digest(&self) -> u64 {
        let nodes = self.subjects.iter().flat_map(|(subject, properties)| {
            std::iter::once(subject).chain(properties.iter().map(|(_, object)| object))
        });
        let bytes = nodes.flat_map(|node| match node {
            Node::Iri(iri) => iri.bytes(),
            Node::Literal(literal) => literal.value().bytes(),
            Node::Blank(..) => "_".bytes(),
        });
        bytes.fold(0xcbf2_9ce4_8422_2325, |hash, byte| {
            (hash ^ u64::from(byte)).wrapping_mul(0x0100_0000_01b3)
        })
    }
}

/// The text of a [`Writer`]'s statements, as far as it has got.
struct Text<'a> {
    writer: &'a Writer,
    body: String,
    /// Which of [`PREFIXES`] it uses.
    prefixes: [bool; PREFIXES.len()],
    labels: HashMap<&'a Node, usize>,
    label_start: u64,
    written: HashSet<&'a Node>,
}

impl<'a> Text<'a> {
    fn properties(&mut self, subject: &Node, depth: usize) {
        let Some(&position) = self.writer.positions.get(subject) else {
            return;
        };
        let mut last: Option<&Arc<str>> = None;
        for (predicate, object) in &self.writer.subjects[position].1 {
            let is_repeated = last == Some(predicate);
            let is_nested = self.writer.uses.get(object) == Some(&1)
                && depth < MAX_DEPTH
                && self.written.insert(object);
            self.body.push_str(match (last, is_repeated, depth) {
                (None, ..) => " ",
                (_, true, 0) if is_nested => ",\n\t\t",
                (_, true, _) => ", ",
                (_, false, 0) => ";\n\t",
                (_, false, _) => "; ",
            });
            if !is_repeated {
                match &**predicate {
                    rdf::TYPE => self.body.push('a'),
                    other => self.iri(other),
                }
                self.body.push(' ');
            }
            if is_nested {
                self.body.push('[');
                self.properties(object, depth + 1);
                self.body.push_str(" ]");
            } else {
                self.node(object);
            }
            last = Some(predicate);
        }
    }

    fn node(&mut self, node: &'a Node) {
        match node {
            Node::Iri(iri) => self.iri(iri),
            Node::Literal(literal) if is_bare(literal) => self.body.push_str(literal.value()),
            Node::Literal(literal) => drop(write!(self.body, "{literal}")),
            Node::Blank(..) => {
                let next = self.labels.len();
                let number = self.labels.entry(node).or_insert(next);
                let _ = write!(self.body, "_:n{:x}n{number}", self.label_start);
            }
        }
    }

    fn iri(&mut self, iri: &str) {
        let is_plain = |name: &&str| {
            name.starts_with(|first: char| first.is_ascii_alphabetic())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric())
        };
        for (place, (prefix, namespace)) in PREFIXES.iter().enumerate() {
            if let Some(name) = iri.strip_prefix(namespace).filter(is_plain) {
                self.prefixes[place] = true;
                self.body.extend([prefix, ":", name]);
                return;
            }
        }
        self.body.extend(["<", iri, ">"]);
    }
}

/// Whether a literal reads the same without its quotes and its type.
fn is_bare(literal: &Literal) -> bool {
    let value = literal.value();
    let unsigned = value.strip_prefix(['+', '-']).unwrap_or(value);
    let is_digits = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    match literal.datatype().as_str() {
        xsd::INTEGER => is_digits(unsigned),
        xsd::DECIMAL => (unsigned.split_once('.'))
            .is_some_and(|(whole, fraction)| is_digits(whole) && is_digits(fraction)),
        xsd::BOOLEAN => matches!(value, "true" | "false"),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Document;

    fn read(turtle: &[u8]) -> Arc<Document> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, turtle).unwrap();
        Arc::new(Document::read(file.path()).unwrap())
    }

    fn rewrite(turtle: &str) -> String {
        let (document, mut graph) = (read(turtle.as_bytes()), Graph::default());
        graph.add(&document);
        let mut writer = Writer::default();
        for (subject, properties) in document.subjects() {
            if subject.iri().is_some() {
                writer.add(subject, properties, &graph);
            }
        }
        String::from_utf8(writer.finish()).unwrap()
    }

    fn statement_count(turtle: &str) -> usize {
        let document = read(turtle.as_bytes());
        let subjects = document.subjects().iter();
        subjects.map(|(_, properties)| properties.len()).sum()
    }

    #[test]
    fn shared_circular_and_deep_blank_nodes_keep_every_statement() {
        let list: String = (0..100).map(|item| format!("{item} ")).collect();
        for turtle in [
            "<a:s> <a:p> _:x, [ <a:p> _:x ], [] . _:x <a:p> 1 .",
            "<a:s> <a:p> _:x . _:x <a:p> _:y . _:y <a:p> _:x .",
            &format!("<a:s> <a:p> ( {list}) ."),
        ] {
            let written = rewrite(turtle);
            assert_eq!(statement_count(&written), statement_count(turtle));
            assert_eq!(rewrite(&written), rewrite(&rewrite(&written)));
        }
    }

    #[test]
    fn literals_keep_their_text_and_type() {
        let turtle = r#"<a:s> <a:p> -1, +2.50, .5, 1e3, true, "7", "a\"\n"@de,
            "x"^^<http://www.w3.org/2001/XMLSchema#integer> ."#;
        let [before, after] = [turtle, &rewrite(turtle)].map(|text| read(text.as_bytes()));
        assert_eq!(before.subjects(), after.subjects());
    }

    #[test]
    fn two_files_share_no_label() {
        let labels = ["<a:one>", "<a:two>"].map(|subject| {
            let written = rewrite(&format!("{subject} <a:p> _:x; <a:q> _:x . _:x <a:p> 1 ."));
            let label = written
                .split([' ', ';'])
                .find(|word| word.starts_with("_:"));
            label.unwrap().to_owned()
        });
        assert_ne!(labels[0], labels[1]);
    }
}
