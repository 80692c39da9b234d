//! The stub: the plugin that a host loads in place of a wrapped one.
//!
//! It forwards the host's calls to a server process, remembers all that a new server would need, and
//! starts one when the old one fails. Each module imports only from those above it:
//!
//! | Module | Job |
//! |---|---|
//! | `sys` | Threads, processes and the environment, behind safe interfaces |
//! | `host` | The real host as a safe object: its features, URIDs, log and port buffers |
//! | `server` | A server process, the connection to it, and one instance's link over that |
//! | `audio` | One block, from the host's buffers to the ring and back |
//! | `life` | Which link an instance has now, and when it is restarted |
//! | `extensions` | LV2's extensions, one file each |
//! | `instance` | What the host's handle points to: all of the above for one plugin |
//! | `supervisor` | Starting, watching, restarting and closing an instance |
//! | `registry` | This library's instances, and the status socket |
//! | `editor` | The stand-in editor and its window |
//! | `lv2` | The library's descriptors and entry points |
//!
//! The stub lives in someone else's process. It trusts nothing that a server sends, lets no panic
//! out, and leaves no thread behind. Its threads come from `sys::thread` and it uses no thread-local
//! destructor, since one of those would keep the library loaded for ever.

mod audio;
mod editor;
mod extensions;
#[cfg(any(test, feature = "fuzzing"))]
pub mod fuzzing;
mod host;
mod instance;
mod life;
mod lv2;
mod registry;
mod server;
mod supervisor;
mod sys;
