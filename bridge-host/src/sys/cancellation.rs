//! Hosts that cancel their audio thread, as JACK 2 does when a client deactivates.
//!
//! The C library cancels a thread by unwinding it, and aborts the process if anything catches that,
//! as the stub's guard against panics would. So a cancellation has to wait until the call is over.

use std::ffi::c_int;

const DEFERRED: c_int = 0;
const DISABLED: c_int = 1;

// They unwind when they let a cancellation through.
unsafe extern "C-unwind" {
    fn pthread_setcancelstate(state: c_int, old: *mut c_int) -> c_int;
    fn pthread_setcanceltype(kind: c_int, old: *mut c_int) -> c_int;
}

/// Lets cancellation happen only at the C library's points of cancellation, and gives the type from
/// before. A cancellation's signal that is already on its way heeds only the type.
#[inline(always)]
pub fn defer() -> c_int {
    let mut kind = DEFERRED;
    // SAFETY: `kind` is writable.
    unsafe { pthread_setcanceltype(DEFERRED, &raw mut kind) };
    kind
}

/// Undoes [`defer`]. It does not return if the thread has been cancelled.
#[inline(always)]
pub fn resume(mut kind: c_int) {
    if kind != DEFERRED {
        // SAFETY: `kind` is writable, and the caller has nothing left to drop.
        unsafe { pthread_setcanceltype(kind, &raw mut kind) };
    }
}

/// Keeps deferred cancellation from its points too, while it lives.
pub struct Held(c_int);

impl Held {
    pub fn new() -> Self {
        let mut state = 0;
        // SAFETY: `state` is writable.
        unsafe { pthread_setcancelstate(DISABLED, &raw mut state) };
        Self(state)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        // SAFETY: the state is writable. With the type deferred, this is no point of cancellation.
        unsafe { pthread_setcancelstate(self.0, &raw mut self.0) };
    }
}

/// An entry point that calls `$function`, which must not be inlined, with cancellation deferred. Around
/// anything that may reach a point of cancellation, the function needs a [`Held`] too.
/// Its own frame has nothing to catch or drop, so it can be unwound at any instruction.
macro_rules! uninterrupted {
    ($function:ident $(::<$owner:ident: $bound:path>)? ($($argument:ident: $kind:ty),*) -> $result:ty) => {{
        #[unsafe(link_section = "block_code")]
        unsafe extern "C-unwind" fn entry $(<$owner: $bound>)? ($($argument: $kind),*) -> $result {
            let before = $crate::sys::cancellation::defer();
            // SAFETY: the host has made this very call.
            let result = unsafe { $function $(::<$owner>)? ($($argument),*) };
            $crate::sys::cancellation::resume(before);
            result
        }
        // SAFETY: the two differ only in whether Rust expects unwinding, and the caller is the host.
        unsafe {
            std::mem::transmute::<unsafe extern "C-unwind" fn($($kind),*) -> $result, unsafe extern "C" fn($($kind),*) -> $result>(entry $(::<$owner>)?)
        }
    }};
}
pub(crate) use uninterrupted;
