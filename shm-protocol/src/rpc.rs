//! What crosses sockets.

pub mod channel;
pub mod editor;
pub mod message;
pub mod status;
