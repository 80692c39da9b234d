//! One module for each command, with its arguments and its output.

pub mod list;
pub mod manual;
pub mod sync;
pub mod unwrap;
pub mod wrap;
