//! LV2's URIs, C structures, atoms and options.

pub mod abi;
pub mod atom;
pub mod options;
pub mod uris;
