//! What an extension is handed beside its own state, and how its entry points get both from a handle.

use std::ffi::c_void;

use shm_protocol::formats::description::Plugin;

use crate::audio::Audio;
use crate::host::Host;
use crate::life::Life;
use crate::sys::thread::guard;

#[derive(Clone, Copy)]
pub struct Context<'a> {
    pub plugin: &'a Plugin,
    pub host: &'a Host,
    pub audio: &'a Audio,
    pub life: &'a Life,
}

impl Context<'_> {
    /// Tells the host's log something that follows the plugin's name.
    pub fn complain(&self, text: &str) {
        self.host.complain(&format!("{} {text}", self.plugin.name));
    }
}

/// What holds the state `E` of an extension.
pub trait Has<E> {
    fn get(&self) -> (&E, Context<'_>);
}

/// Runs `body` for the instance behind a handle, and gives `otherwise` if that is null or `body` panics.
///
/// # Safety
/// `handle` is null or points to an `I`.
#[inline(always)]
pub unsafe fn with<I: Has<E>, E, T>(
    handle: *mut c_void,
    otherwise: T,
    body: impl FnOnce(&E, Context) -> T,
) -> T {
    // SAFETY: the caller vouches for the handle.
    match unsafe { handle.cast::<I>().as_ref() }.map(I::get) {
        Some((extension, context)) => guard(otherwise, || body(extension, context)),
        None => otherwise,
    }
}
