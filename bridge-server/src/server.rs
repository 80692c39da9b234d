//! The process as a whole: its connections and instances, and its watch on the host and on memory.

pub mod connections;
pub mod instances;
pub mod member;
pub mod memory;
pub mod probe;
pub mod queries;
mod slowness;
pub mod watch;
