//! Reads and makes single Turtle statements.

use std::ffi::CStr;
use std::path::PathBuf;

use plugin_turtle::{Node, Property, file_iri};

/// Whether this URI is in the list.
pub fn is_listed(list: &[&CStr], uri: &str) -> bool {
    list.iter()
        .any(|listed| listed.to_bytes() == uri.as_bytes())
}

/// A predicate with an IRI as its object.
pub fn link(predicate: &str, object: &str) -> Property {
    (predicate.into(), Node::named(object))
}

/// The Turtle file that a value of `rdfs:seeAlso` makes lilv load, if any.
pub fn data_file(object: &Node) -> Option<PathBuf> {
    file_iri::to_path(object.iri()?).filter(|path| path.extension().is_some_and(|end| end == "ttl"))
}
