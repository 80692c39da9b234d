//! The panel: a page for the user's browser, and the server behind it.
//!
//! The [`server`] speaks HTTP on loopback, and [`admission`] decides whom it answers. The [`api`] calls the
//! same actions as the commands do. The page itself is in `panel/page`: plain JavaScript modules with JSDoc
//! types, which [`assets`] embeds as they are.

mod admission;
mod api;
mod assets;
mod plugins;
mod server;
mod verification;

pub use server::Server;
