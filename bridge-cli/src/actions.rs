//! What the program does, apart from any front end. An action reads no arguments and prints
//! nothing: it returns what happened.

pub mod crashes;
pub mod doctor;
pub mod list;
pub mod notify;
pub mod restart;
pub mod setup;
pub mod status;
pub mod sync;
pub mod unwrap;
pub mod wrap;
