//! Writes statements as Turtle.

use std::collections::HashMap;

use oxrdf::{BlankNode, NamedNode, NamedNodeRef, NamedOrBlankNode, Term, TripleRef};
use oxttl::TurtleSerializer;
use oxttl::turtle::WriterTurtleSerializer;

use crate::vocabulary::PREFIXES;
use crate::{Graph, Node, Property};

/// One Turtle file in the making. The same statements always give the same bytes.
pub struct Writer {
    serializer: WriterTurtleSerializer<Vec<u8>>,
    labels: HashMap<Node, BlankNode>,
    is_empty: bool,
}

impl Default for Writer {
    fn default() -> Self {
        let serializer = PREFIXES
            .iter()
            .try_fold(TurtleSerializer::new(), |serializer, &(prefix, iri)| {
                serializer.with_prefix(prefix, iri)
            })
            .expect("the namespaces are valid IRIs");
        Self {
            serializer: serializer.for_writer(Vec::new()),
            labels: HashMap::new(),
            is_empty: true,
        }
    }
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
        let Ok(subject) = NamedOrBlankNode::try_from(self.term(subject, pending)) else {
            return;
        };
        let first_new = pending.len();
        for (predicate, object) in properties {
            let object = self.term(object, pending);
            let triple = TripleRef::new(&subject, NamedNodeRef::new_unchecked(predicate), &object);
            (self.serializer.serialize_triple(triple)).expect("writing to memory succeeds");
            self.is_empty = false;
        }
        pending[first_new..].reverse();
    }

    fn term(&mut self, node: &Node, pending: &mut Vec<Node>) -> Term {
        match node {
            Node::Iri(iri) => NamedNode::new_unchecked(&**iri).into(),
            Node::Literal(literal) => (**literal).clone().into(),
            Node::Blank(..) => {
                let number = self.labels.len();
                let label = self.labels.entry(node.clone()).or_insert_with(|| {
                    pending.push(node.clone());
                    // Padded, because lilv lists blank nodes in the order of their labels.
                    BlankNode::new_unchecked(format!("n{number:05}"))
                });
                label.clone().into()
            }
        }
    }

    /// Whether nothing has been stated.
    pub fn is_empty(&self) -> bool {
        self.is_empty
    }

    /// The file's bytes.
    pub fn finish(self) -> Vec<u8> {
        self.serializer
            .finish()
            .expect("writing to memory succeeds")
    }
}
