//! Makes and removes stub bundles.
//!
//! lilv drops a whole bundle when another has a higher version of one of its plugins. One stub
//! bundle therefore stands in for a whole original bundle, and is rebuilt whenever one of its
//! plugins is wrapped or unwrapped. A [`Plan`] says which plugins it wraps, [`compose`] turns that
//! into files, and a [`Folder`] puts them in place.

mod appended;
mod compose;
mod confinement;
mod contents;
mod declaration;
mod displaced;
mod folder;
mod original_editors;
mod plan;
pub mod probe;
mod rebuild;
mod request;
mod statements;
mod turtle;
mod uis;

pub use folder::Folder;
pub use plan::Plan;
pub use rebuild::{Outcome, Rebuilt, wrap};
pub use request::Request;
