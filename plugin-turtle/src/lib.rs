//! Reads LV2 plugin descriptions from Turtle, as lilv would, but without it.
//!
//! A [`Library`] holds the manifests of some bundles and reads their other files on demand, each
//! once. [`Library::data`] gathers what those files say of one plugin, and [`PluginData::describe`]
//! reduces that to the description that stub and server work from. The server calls
//! [`current_build`], which finds the original as it is now.

mod default_state;
mod document;
mod dynamic_manifest;
pub mod file_iri;
mod graph;
mod library;
mod plugin;
mod port_map;
mod ports;
pub mod search_path;
mod upgrade;
pub mod vocabulary;
mod writer;

pub use document::{Document, Literal, Node, Property};
pub use dynamic_manifest::{Generate, generated_plugins, generators};
pub use graph::Graph;
pub use library::{Bundle, Library, MANIFEST};
pub use plugin::PluginData;
pub use port_map::PortMap;
pub use upgrade::{Build, current_binary, current_build};
pub use writer::Writer;
