//! What crosses sockets.

pub mod channel;
pub mod editor;
pub mod incident;
pub mod launch;
pub mod message;
pub mod status;
