//! The start of a ring: whose turn each request is.
//!
//! Requests are numbered from zero and served in order. The stub writes one into a free slot, notes
//! the slot in `queue`, and raises `submitted`. The server overwrites the slot with the reply, and
//! raises `completed`.
//!
//! # Orderings and invariants
//!
//! - Only the stub writes `submitted` and `queue`, and only the server writes `completed`.
//! - A slot belongs to the server from its request's submission to its completion, and otherwise to
//!   the stub. Each counter is stored with release and loaded with acquire, which passes the slot's
//!   bytes from one owner to the other. `asking` does the same for the mailbox.
//! - `completed <= submitted <= completed + slots`. Each side keeps its own count privately, and takes
//!   a header that breaks this for overwritten.
//! - A request that is marked for a spinner is left alone by the instance's own thread. So the stub
//!   always knows which thread has its request, and can lend that one its priority.
//!
//! `tests/tests/model.rs` checks these with loom.

use crate::shm::handoff::{ReplyWait, Wakeup};
use crate::sys::atomic::Ordering::{Acquire, Relaxed, Release};
use crate::sys::atomic::{AtomicU8, AtomicU32, AtomicU64};

/// The most requests that can be under way.
pub const MAX_SLOTS: usize = 32;
const CANARY: u32 = 0x5ca1_ab1e;
/// The mark, in an entry of the queue, of a request for a spinner.
const FOR_SPINNER: u8 = 0x80;

/// The memory was overwritten.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

/// The start of a ring. Its first cache line is all that a caller watches while it spins.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Header {
    /// When the waiting stub wants its core back, in the clock's nanoseconds.
    pub wake_at: AtomicU64,
    /// Wakes the instance's own thread for a request.
    pub request: Wakeup,
    /// Wakes the stub.
    pub reply: ReplyWait,
    /// Wakes the thread that waits for the answer to a callback.
    pub answer: Wakeup,
    canary: AtomicU32,
    submitted: AtomicU8,
    completed: AtomicU8,
    asking: AtomicU8,
    dying: AtomicU8,
    queue: [AtomicU8; MAX_SLOTS],
    /// The thread that is inside the plugin, or zero.
    pub running: AtomicU32,
    /// Not zero while that thread does a worker's job in line, which may rightly take long.
    pub working: AtomicU32,
    /// Tells apart the host's threads that lend a block for which a spinner was wanted.
    pub caller: AtomicU32,
}

/// The header counts modulo 256, which is enough to tell [`MAX_SLOTS`] requests apart.
fn low(number: u32) -> u8 {
    number.to_le_bytes()[0]
}

impl Header {
    /// Stub: readies a header of zeros.
    pub fn initialise(&self) {
        self.canary.store(CANARY, Relaxed);
    }

    #[inline(always)]
    fn entry(&self, number: u32) -> &AtomicU8 {
        &self.queue[number as usize % MAX_SLOTS]
    }

    /// Stub: publishes the request in `slot` as `number`, the next in order.
    #[inline(always)]
    pub fn submit(&self, number: u32, slot: u8, is_for_spinner: bool) {
        let mark = if is_for_spinner { FOR_SPINNER } else { 0 };
        self.entry(number).store(slot | mark, Relaxed);
        self.submitted.store(low(number).wrapping_add(1), Release);
    }

    /// Stub: leaves a request to the instance's own thread after all, as no spinner was to be had.
    pub fn reassign(&self, number: u32, slot: u8) {
        self.entry(number).store(slot, Release);
    }

    /// Stub: whether the oldest of `under_way` requests, `number`, has its reply.
    #[inline(always)]
    pub fn is_complete(&self, number: u32, under_way: usize) -> Result<bool, Corrupt> {
        let done = usize::from(self.completed.load(Acquire).wrapping_sub(low(number)));
        if done > under_way || self.canary.load(Relaxed) != CANARY {
            return Err(Corrupt);
        }
        Ok(done > 0)
    }

    /// How many requests have been submitted and how many completed, modulo 256.
    #[inline(always)]
    pub fn counts(&self) -> (u8, u8) {
        (self.submitted.load(Acquire), self.completed.load(Acquire))
    }

    /// Whether a request awaits its reply.
    #[inline(always)]
    pub fn is_busy(&self) -> bool {
        let (submitted, completed) = self.counts();
        submitted != completed
    }

    /// Server: whether the oldest request is for the instance's own thread. It must hold of no other.
    #[inline(always)]
    pub fn awaits_own_thread(&self) -> bool {
        let (submitted, completed) = self.counts();
        submitted != completed
            && self.entry(completed.into()).load(Acquire) & FOR_SPINNER == 0
            // The two counts are read one after the other, and a spinner may have got in between.
            && self.counts() == (submitted, completed)
    }

    /// Server: the slot of request `number`, the next in order, once it is there.
    #[inline(always)]
    pub fn slot_of(&self, number: u32, slots: usize) -> Result<Option<u8>, Corrupt> {
        let waiting = usize::from(self.submitted.load(Acquire).wrapping_sub(low(number)));
        let slot = self.entry(number).load(Relaxed) & !FOR_SPINNER;
        if waiting > slots || usize::from(slot) >= slots || self.canary.load(Relaxed) != CANARY {
            return Err(Corrupt);
        }
        Ok((waiting > 0).then_some(slot))
    }

    /// Server: publishes the reply to request `number`.
    #[inline(always)]
    pub fn complete(&self, number: u32) {
        self.completed.store(low(number).wrapping_add(1), Release);
    }

    /// Server: says that the oldest request will never have a reply. It is safe in a signal handler.
    pub fn set_dying(&self) {
        self.dying.store(1, Release);
    }

    /// Stub: whether there is a reason to look at the server's page.
    #[inline(always)]
    pub fn is_dying(&self) -> bool {
        self.dying.load(Acquire) != 0
    }

    /// Whether the mailbox holds a callback that has no answer yet.
    #[inline(always)]
    pub fn is_asking(&self) -> bool {
        self.asking.load(Acquire) != 0
    }

    /// Server: publishes a callback. Stub: publishes its answer, with `false`.
    pub fn set_asking(&self, asking: bool) {
        self.asking.store(asking.into(), Release);
    }
}
