//! What the end-to-end tests share.
//!
//! A test makes a [`Sandbox`], wraps plugins into it with the real `lv2bridge`, and runs real hosts
//! there with [`Sandbox::command`]. A test that is itself the host runs its body through
//! [`in_child`], so that it has a process, an environment and children of its own.

mod child;
mod command;
mod corpus;
mod editor_desktop;
mod fixture;
mod jack;
pub mod pipewire;
pub mod process;
mod product;
mod sandbox;
mod wait;
mod xvfb;

pub use child::{ChildHost, in_child};
pub use command::{Background, Finished, Run};
pub use corpus::{CORPUS, HEAVY_CORPUS, LIGHT_CORPUS};
pub use editor_desktop::{Desktop, Picture, Window, plugin_code_in};
pub use fixture::{FIXTURE, Fixture, WIDE_CHANNELS, WIDE_CONTROLS};
pub use jack::Jack;
pub use product::{debian_root, i386_root, lv2bridge, target_dir, workspace};
pub use sandbox::{SYSTEM_PLUGINS, Sandbox};
pub use wait::{PATIENCE, wait_for, wait_until};
pub use xvfb::Xvfb;

/// The middle one of some measurements.
pub fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    values[values.len() / 2]
}
