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

/// Holds cancellation off, and gives the thread's type and state from before.
#[inline]
pub fn postpone() -> [c_int; 2] {
    let [mut kind, mut state] = [0; 2];
    // SAFETY: both places are writable. The type comes first, since a cancellation's signal that is
    // already on its way heeds only that.
    unsafe {
        pthread_setcanceltype(DEFERRED, &raw mut kind);
        pthread_setcancelstate(DISABLED, &raw mut state);
    }
    [kind, state]
}

/// Undoes [`postpone`]. It does not return if the thread has been cancelled.
#[inline]
pub fn resume([mut kind, mut state]: [c_int; 2]) {
    // SAFETY: both places are writable, and the caller has nothing left to drop.
    unsafe {
        pthread_setcancelstate(state, &raw mut state);
        pthread_setcanceltype(kind, &raw mut kind);
    }
}

/// An entry point that calls `$function`, which must not be inlined, with cancellation held off.
/// Its own frame has nothing to catch or drop, so it can be unwound at any instruction.
macro_rules! uninterrupted {
    ($function:ident($($argument:ident: $kind:ty),*) -> $result:ty) => {{
        unsafe extern "C-unwind" fn entry($($argument: $kind),*) -> $result {
            let before = $crate::cancellation::postpone();
            // SAFETY: the host has made this very call.
            let result = unsafe { $function($($argument),*) };
            $crate::cancellation::resume(before);
            result
        }
        // SAFETY: the two differ only in whether Rust expects unwinding, and the caller is the host.
        unsafe {
            std::mem::transmute::<unsafe extern "C-unwind" fn($($kind),*) -> $result, unsafe extern "C" fn($($kind),*) -> $result>(entry)
        }
    }};
}
pub(crate) use uninterrupted;
