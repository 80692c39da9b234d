//! Everything that the stub, the server and the command line must agree on.

pub mod description;
pub mod report;
pub mod status;
pub mod uris;
