//! A small LV2 host that can behave like any other, for verifying, timing and testing plugins.
//!
//! A [`Target`] says which plugin to load, and a [`Host`] says how to treat it: which features and
//! options it is offered, where its work runs, and how its buffers are wired. Together they give an
//! [`Instance`], which belongs to the audio thread. Calls that LV2 allows beside audio are on its
//! [`Remote`], which other threads may hold too.
//!
//! ```no_run
//! use probe_host::{Host, Target};
//!
//! let stub = Target::stub("/tmp/stubs/eg-amp.lv2".as_ref(), "http://lv2plug.in/plugins/eg-amp")?;
//! let mut amp = Host::full().instantiate(&stub)?;
//! amp.set_control("gain", -6.0);
//! amp.activate();
//! amp.audio_mut("in")[..64].fill(1.0);
//! amp.run(64);
//! assert!(amp.audio("out")[0] < 0.6);
//! # Ok::<(), probe_host::Error>(())
//! ```
//!
//! The interface is safe on the assumption that every host makes: that the plugin is sound. It
//! needs no lilv, so that it builds for 32-bit x86 with nothing but a C compiler.

pub mod atom;
mod buffer;
mod callbacks;
mod extensions;
mod feature;
mod host;
mod instance;
mod library;
mod log;
mod notices;
mod option_calls;
mod options;
mod pace;
mod paths;
mod ports;
mod remote;
mod resize;
mod signal;
mod state;
pub mod status;
pub mod trial;
pub mod urid;
mod wiring;
mod worker;

pub use atom::{Atom, Event};
pub use extensions::{Image, Midnam, Program};
pub use feature::Feature;
pub use host::Host;
pub use instance::Instance;
pub use library::{EntryPoint, Error, Library, Target};
pub use log::LogLine;
pub use notices::Notices;
pub use options::Opt;
pub use pace::Pacer;
pub use ports::PortName;
pub use remote::Remote;
pub use signal::Random;
pub use state::{Property, State, StateError};
pub use wiring::{AtomWiring, AudioWiring, Wiring};
pub use worker::Worker;

/// Locks a mutex even after a panic elsewhere: a second panic inside a plugin's callback would abort.
fn lock<T>(mutex: &std::sync::Mutex<T>) -> std::sync::MutexGuard<'_, T> {
    mutex
        .lock()
        .unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// A size or index as LV2 states it.
fn narrow(value: usize) -> u32 {
    u32::try_from(value).expect("LV2 sizes fit 32 bits")
}

/// A copy of a C string, or `None` for NULL.
///
/// # Safety
/// `text` is NULL or a valid C string.
unsafe fn owned_text(text: *const std::ffi::c_char) -> Option<String> {
    // SAFETY: the caller's promise.
    let text = (!text.is_null()).then(|| unsafe { std::ffi::CStr::from_ptr(text) })?;
    Some(text.to_string_lossy().into_owned())
}

/// A copy of `size` bytes, or nothing for NULL.
///
/// # Safety
/// `data` is NULL or valid for `size` bytes.
unsafe fn owned_bytes(data: *const std::ffi::c_void, size: usize) -> Vec<u8> {
    if data.is_null() {
        return Vec::new();
    }
    // SAFETY: the caller's promise.
    unsafe { std::slice::from_raw_parts(data.cast(), size) }.to_vec()
}

/// A reference as the opaque handle of a callback.
fn handle_of<T>(value: &T) -> *mut std::ffi::c_void {
    std::ptr::from_ref(value).cast_mut().cast()
}
