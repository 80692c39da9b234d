//! The functions that a host calls. They convert their arguments, keep panics from the host, and
//! call the layers below.

mod bridged;
mod catalog;
mod early_copies;
mod editor;
mod entry;
mod original;
mod unwrapped;
