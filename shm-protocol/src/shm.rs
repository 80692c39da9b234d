//! What is in shared memory, and how stub and server take turns with it.

pub mod block;
pub mod handed;
pub mod handoff;
pub mod lane;
pub mod layout;
pub mod ring;
pub mod ring_header;
pub mod server_page;
