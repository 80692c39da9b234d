//! The user's desktop session: its services and its notifications.

pub mod bus;
pub mod program;
pub mod service;
mod service_files;
