//! Which editors a stub declares for a wrapped plugin: none.
//!
//! An original's editor would run in the host, and might take the stub's instance for its own.

use plugin_turtle::Property;
use plugin_turtle::vocabulary::{rdf, ui};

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
