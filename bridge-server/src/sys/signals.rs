//! Signal handlers, and timers that signal one thread.

use std::ptr;
use std::time::Duration;

use nix::sys::signal::{SaFlags, SigSet};
use shm_protocol::sys::clock::timespec;

/// Handles `signal` on the thread's alternate stack, without blocking it meanwhile.
///
/// # Safety
/// `handler` does only what is safe in a signal handler.
pub unsafe fn handle(signal: libc::c_int, handler: extern "C" fn(libc::c_int)) {
    // SAFETY: an all-zero `sigaction` is valid, and the caller vouches for the handler.
    unsafe {
        let mut action: libc::sigaction = std::mem::zeroed();
        action.sa_sigaction = handler as usize;
        action.sa_mask = *SigSet::empty().as_ref();
        action.sa_flags = (SaFlags::SA_ONSTACK | SaFlags::SA_RESTART | SaFlags::SA_NODEFER).bits();
        libc::sigaction(signal, &action, ptr::null_mut());
    }
}

/// Runs a handler's body and leaves `errno` as the interrupted code had it.
pub fn preserving_errno(body: impl FnOnce()) {
    let errno = nix::errno::Errno::last_raw();
    body();
    nix::errno::Errno::set_raw(errno);
}

/// A timer that sends a signal to the thread that made it.
pub struct Timer(libc::timer_t);

// SAFETY: a timer's id is valid in the whole process.
unsafe impl Send for Timer {}
// SAFETY: as above, and the kernel serialises its use.
unsafe impl Sync for Timer {}

impl Timer {
    pub fn new(clock: libc::clockid_t, signal: libc::c_int) -> Option<Self> {
        let mut id = ptr::null_mut();
        // SAFETY: an all-zero `sigevent` is valid, and both pointers outlive the call.
        let made = unsafe {
            let mut event: libc::sigevent = std::mem::zeroed();
            event.sigev_notify = libc::SIGEV_THREAD_ID;
            event.sigev_signo = signal;
            event.sigev_notify_thread_id = libc::gettid();
            libc::timer_create(clock, &mut event, &mut id) == 0
        };
        made.then(|| Self(id))
    }

    /// Fires after `delay`, and then at each `interval`. Zero means never.
    pub fn set(&self, delay: Duration, interval: Duration) {
        let times = libc::itimerspec {
            it_value: timespec(delay),
            it_interval: timespec(interval),
        };
        // SAFETY: the timer exists, and `times` outlives the call.
        unsafe { libc::timer_settime(self.0, 0, &times, ptr::null_mut()) };
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        // SAFETY: the timer is ours.
        unsafe { libc::timer_delete(self.0) };
    }
}
