//! How the stub gets a server's thread to run a request, and how it waits for the reply.
//!
//! There are two ways.
//!
//! - **Lend.** The stub moves the instance's own thread in the server to the caller's core, wakes it
//!   through a [`Wakeup`], and waits in [`ReplyWait::lend_until`]. The kernel gives that thread the
//!   caller's priority for as long as the caller waits. It costs two context switches.
//! - **Spin.** A thread of the server is awake on another core and watches a [`Spinner`]. The stub
//!   claims it and watches the ring for the reply. It costs no system call.
//!
//! # Orderings and invariants
//!
//! - A waiter announces itself and then tests its condition. A waker makes the condition true and
//!   then looks for a waiter. Each has a sequentially consistent fence between its two steps, so at
//!   least one sees the other, and no wake-up is lost.
//! - A [`Wakeup`] has at most one waiter at a time.
//! - A spinner leaves its idle state by one compare-and-swap: either a stub's, which claims it, or
//!   its own, which sends it to sleep. So a claim that succeeds is always served.
//! - A claim releases the request that was written before it, and the spinner acquires that.
//!
//! `tests/tests/model.rs` checks these with loom.

use std::time::Duration;

use crate::sys::atomic::Ordering::{AcqRel, Acquire, Relaxed, Release, SeqCst};
use crate::sys::atomic::{AtomicU32, fence};
use crate::sys::futex;

/// The longest time from one block's start to the next in a burst, which a spinner might serve.
pub const LONGEST_INTERVAL: Duration = Duration::from_micros(150);

const AWAKE: u32 = 0;
const ASLEEP: u32 = 1;

/// Lets one thread sleep until there is something for it. Waking costs a system call only if it sleeps.
#[derive(Default)]
#[repr(C)]
pub struct Wakeup(AtomicU32);

impl Wakeup {
    /// Sleeps unless `ready`, at most `until` a time of the clock. It may return early.
    pub fn wait(&self, until: Option<Duration>, ready: impl FnOnce() -> bool) {
        self.0.swap(ASLEEP, Relaxed);
        fence(SeqCst);
        if !ready() {
            futex::wait(&self.0, ASLEEP, until);
        }
        self.0.swap(AWAKE, Relaxed);
    }

    /// Wakes the waiter. Call it after making the waiter's condition true.
    #[inline(always)]
    pub fn wake(&self) {
        fence(SeqCst);
        self.wake_after_fence();
    }

    #[inline(always)]
    fn wake_after_fence(&self) {
        if self.0.load(Relaxed) != AWAKE {
            self.force();
        }
    }

    /// Wakes the waiter whatever the word says, which a plugin may have overwritten.
    #[inline(always)]
    pub fn force(&self) {
        self.0.swap(AWAKE, SeqCst);
        futex::wake(&self.0);
    }
}

/// What the stub waits on while the server works.
#[derive(Default)]
#[repr(C)]
pub struct ReplyWait {
    /// A priority-inheriting futex, whose owner is the thread that has the request.
    pub(crate) lock: AtomicU32,
    /// The way to wait without lending priority.
    pub plain: Wakeup,
}

impl ReplyWait {
    /// Unless `ready`, waits for `thread` to [`Self::release`], lending it the caller's priority.
    ///
    /// The caller names the lock's owner itself. That spares the server taking the lock before each
    /// block, and the caller releasing it after.
    ///
    /// `thread` must be held to the caller's core. While a lock's owner runs on another core, the
    /// kernel spins in place of sleeping, and heeds neither `until` nor `RLIMIT_RTTIME`.
    #[inline(always)]
    pub fn lend_until(
        &self,
        thread: u32,
        until: Duration,
        ready: impl FnOnce() -> bool,
    ) -> nix::Result<()> {
        self.lock.swap(thread, Relaxed);
        fence(SeqCst);
        if ready() {
            Ok(())
        } else {
            futex::lock(&self.lock, until)
        }
    }

    /// Whether the stub may be waiting in the kernel, in [`Self::lend_until`].
    pub fn has_lender(&self) -> bool {
        self.lock.load(Relaxed) & libc::FUTEX_WAITERS != 0
    }

    /// Releases the stub, however it waits, and says whether it had turned to `thread`. Call it from
    /// `thread`, after making the stub's condition true. It is safe in a signal handler.
    #[inline(always)]
    pub fn release(&self, thread: u32) -> bool {
        fence(SeqCst);
        let lock = self.lock.load(Relaxed);
        let is_owner = lock & libc::FUTEX_TID_MASK == thread;
        // Any further bit says that the stub is in the kernel, which then has to do the unlocking.
        let unlock = || self.lock.compare_exchange(thread, 0, Release, Relaxed);
        if is_owner && (lock != thread || unlock().is_err()) {
            let _ = futex::unlock(&self.lock);
        }
        self.plain.wake_after_fence();
        is_owner
    }
}

const NOT_SPINNING: u32 = 0;
const IDLE: u32 = u32::MAX;

/// Where a spinning thread of the server offers itself. It has its cache line to itself.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Spinner {
    /// `NOT_SPINNING`, `IDLE`, or the id of the member that has claimed it.
    state: AtomicU32,
    core: AtomicU32,
    thread: AtomicU32,
}

impl Spinner {
    /// Stub: whether it is worth trying to claim for a caller on this core. One that shares the
    /// caller's core is not running, whatever it says.
    #[inline(always)]
    pub fn is_offered_to(&self, core: u32) -> bool {
        self.state.load(Relaxed) == IDLE && self.core.load(Relaxed) != core
    }

    /// Stub: claims it for the request that `member` has submitted, and says whether that worked.
    #[inline(always)]
    pub fn claim(&self, member: u32) -> bool {
        (self.state.compare_exchange(IDLE, member, AcqRel, Relaxed)).is_ok()
    }

    /// Stub: the thread that it says it is. A plugin may have overwritten this.
    pub fn thread(&self) -> u32 {
        self.thread.load(Relaxed)
    }

    /// Server: says that `thread` spins on `core`, and takes the next claim.
    #[inline(always)]
    pub fn offer(&self, thread: u32, core: u32) {
        self.thread.store(thread, Relaxed);
        self.core.store(core, Relaxed);
        self.state.store(IDLE, Release);
    }

    /// Server: the member that has claimed it since the last offer.
    #[inline(always)]
    pub fn claimant(&self) -> Option<u32> {
        Some(self.state.load(Acquire)).filter(|&state| state != IDLE)
    }

    /// Server: whether a member has claimed it, and so may hold its thread to the caller's core.
    pub fn is_claimed(&self) -> bool {
        !matches!(self.state.load(Relaxed), IDLE | NOT_SPINNING)
    }

    /// Server: takes the offer back. If a member has been quicker, gives that, which must be served.
    pub fn withdraw(&self) -> Option<u32> {
        (self
            .state
            .compare_exchange(IDLE, NOT_SPINNING, Relaxed, Acquire))
        .err()
    }
}
