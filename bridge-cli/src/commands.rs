//! One module for each command, with its arguments and its output.

pub mod crashes;
pub mod doctor;
pub mod list;
pub mod manual;
pub mod notify;
pub mod panel;
pub mod restart;
pub mod setup;
mod side_effects;
pub mod status;
mod stub_folder;
pub mod sync;
pub mod unwrap;
pub mod wrap;
