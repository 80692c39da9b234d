//! LV2's URIs, C structures, atoms and options.

pub mod abi;
pub mod atom;
pub mod editor_uris;
pub mod options;
pub mod uris;
