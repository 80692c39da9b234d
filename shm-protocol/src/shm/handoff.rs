//! How one side wakes the other.
//!
//! The stub wakes a server thread with a [`Bell`], and waits for it on a [`Baton`]. Waiting on the
//! baton's lock lends the server's thread the caller's priority for just as long as the caller waits.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use crate::sys::futex;

const AWAKE: u32 = 0;
const ASLEEP: u32 = 1;

/// Lets one thread sleep until there is something for it. Ringing costs a system call only if it sleeps.
#[repr(C)]
pub struct Bell(AtomicU32);

impl Bell {
    /// Sleeps unless `ready`, at most `until` a time of [`futex::now`]. It may return early.
    pub fn sleep(&self, until: Option<u64>, ready: impl FnOnce() -> bool) {
        self.0.store(ASLEEP, SeqCst);
        if !ready() {
            futex::wait(&self.0, ASLEEP, until);
        }
        self.0.store(AWAKE, SeqCst);
    }

    /// Wakes the sleeper. Call it after making the sleeper's condition true.
    #[inline(always)]
    pub fn ring(&self) {
        if self.0.load(SeqCst) != AWAKE {
            self.ring_regardless();
        }
    }

    /// Wakes the sleeper whatever the word says, which may have been overwritten.
    #[inline(always)]
    pub fn ring_regardless(&self) {
        self.0.store(AWAKE, SeqCst);
        futex::wake(&self.0);
    }
}

/// What the stub waits on while the server works.
#[repr(C)]
pub struct Baton {
    lock: AtomicU32,
    /// The plain way to wait, for where the lock is refused or no one thread is sure to do the work.
    pub bell: Bell,
}

impl Baton {
    /// Unless `ready`, waits for `thread` to [`Self::hand_back`], lending it the caller's priority.
    ///
    /// The caller names the lock's owner itself. That spares the server taking the lock before each
    /// block, and the caller releasing it after.
    #[inline(always)]
    pub fn lend(&self, thread: u32, until: u64, ready: impl FnOnce() -> bool) -> nix::Result<()> {
        self.lock.store(thread, SeqCst);
        if ready() {
            Ok(())
        } else {
            futex::lock(&self.lock, until)
        }
    }

    /// Releases the stub, however it waits. Call it from `thread`, after making the stub's condition
    /// true. It is safe in a signal handler.
    #[inline(always)]
    pub fn hand_back(&self, thread: u32) {
        let lock = self.lock.load(SeqCst);
        if lock & libc::FUTEX_TID_MASK == thread
            && (lock != thread
                || self
                    .lock
                    .compare_exchange(thread, 0, SeqCst, SeqCst)
                    .is_err())
        {
            let _ = futex::unlock(&self.lock);
        }
        self.bell.ring();
    }
}
