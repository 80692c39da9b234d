//! Reads LV2 plugin descriptions from Turtle, as lilv would, but without it.
//!
//! A [`Library`] holds the manifests of some bundles and reads their other files on demand, each
//! once. [`Library::data`] gathers what those files say of one plugin, and [`PluginData::describe`]
//! reduces that to the description that stub and server work from. The server calls only
//! [`current_binary`].

mod default_state;
mod document;
pub mod file_iri;
mod graph;
mod library;
mod plugin;
mod ports;
mod upgrade;
pub mod vocabulary;
mod writer;

pub use document::{Document, Literal, Node, Property};
pub use graph::Graph;
pub use library::{Bundle, Library, MANIFEST};
pub use plugin::PluginData;
pub use upgrade::current_binary;
pub use writer::Writer;
