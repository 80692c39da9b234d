//! The user's desktop session: its services.

pub mod program;
pub mod service;
mod service_files;
