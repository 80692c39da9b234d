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
mod editor;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod host;
mod instance;
mod lv2;
mod registry;
mod server;
mod supervisor;
mod sys;
