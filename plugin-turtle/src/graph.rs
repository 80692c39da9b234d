//! Several documents, queried as one.

use std::sync::Arc;

use crate::{Document, Node, Property};

/// The statements of some documents. Where they disagree, the first document counts.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    documents: Vec<Arc<Document>>,
}

impl Graph {
    /// Adds a document, unless it is there already.
    pub fn add(&mut self, document: &Arc<Document>) {
        let same = |known| Arc::ptr_eq(known, document);
        if !self.documents.iter().any(same) {
            self.documents.push(document.clone());
        }
    }

    /// Its documents, in the order that they were added.
    pub fn documents(&self) -> &[Arc<Document>] {
        &self.documents
    }

    /// Everything said of a subject.
    pub fn properties<'a>(
        &'a self,
        subject: &Node,
    ) -> impl Iterator<Item = &'a Property> + use<'a> {
        let subject = subject.clone();
        self.documents
            .iter()
            .flat_map(move |document| document.properties(&subject))
    }

    /// A subject's values for one predicate.
    pub fn objects<'a>(
        &'a self,
        subject: &Node,
        predicate: &'static str,
    ) -> impl Iterator<Item = &'a Node> + use<'a> {
        self.properties(subject)
            .filter(move |(p, _)| **p == *predicate)
            .map(|(_, object)| object)
    }

    /// The first of a subject's values for one predicate.
    pub fn object(&self, subject: &Node, predicate: &'static str) -> Option<&Node> {
        self.objects(subject, predicate).next()
    }

    /// Whether this statement is made.
    pub fn has(&self, subject: &Node, predicate: &'static str, iri: &str) -> bool {
        self.objects(subject, predicate)
            .any(|object| object.iri() == Some(iri))
    }
}
