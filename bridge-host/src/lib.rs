//! The stub: the plugin that a host loads in place of a wrapped one.
//!
//! The host calls in through `entry` and one file for each LV2 extension. An `instance` forwards
//! those calls over a `link` to a `server` process, and its blocks through `audio`. It remembers
//! all that a new server would need, and its `supervisor` thread starts one when the old one fails.
//!
//! The stub lives in someone else's process. It trusts nothing that a server sends, lets no panic
//! out, and leaves no thread behind. Its threads come from `thread` and it uses no thread-local
//! destructor, since one of those would keep the library loaded for ever.

mod audio;
mod cancellation;
mod catalog;
mod checkpoint;
mod connect;
mod default_state;
mod editor;
mod entry;
mod failure;
mod features;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod group;
mod host;
mod inline_display;
mod instance;
mod launch;
mod lifecycle;
mod link;
mod log;
mod midnam;
mod options;
mod paths;
mod plan;
mod programs;
mod registry;
mod server;
mod startup;
mod state;
mod status;
mod stopwatch;
mod supervisor;
mod thread;
mod urid;
mod worker;
