//! The stub as a shared library, which exports the entry points of `bridge-host`.
//!
//! It is a package of its own because Cargo does no link-time optimisation for one that also yields
//! a Rust library.

use lv2bridge_stub as _;
