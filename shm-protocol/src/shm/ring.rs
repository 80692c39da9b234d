//! One instance's shared memory: a header, slots for [`block`](crate::shm::block)s, and a mailbox.
//!
//! Requests are numbered from zero and served in order. The stub picks the lowest free slot for
//! each, so that a ring which keeps up touches only its first pages. The mailbox carries a callback
//! from the server's audio thread to the host's, and the answer back.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, AtomicU64};

use crate::rpc::message::MAX_WORK_SIZE;
use crate::shm::handoff::{Baton, Bell};
use crate::shm::layout::Layout;
use crate::sys::memory::{self, Atomics, Cursor, Shared};

/// The most requests that can be under way.
pub const MAX_SLOTS: usize = 32;
/// The size of the mailbox.
pub const MAILBOX_SIZE: usize = MAX_WORK_SIZE + 64;
const HEADER_SIZE: usize = 64;
const CANARY: u32 = 0x5ca1_ab1e;

/// The start of a ring.
#[repr(C)]
pub struct Header {
    /// When the waiting stub wants its core back, as a time of [`now`](crate::sys::futex::now).
    pub wake_at: AtomicU64,
    /// Wakes the server's audio thread.
    pub bell: Bell,
    /// Wakes the stub.
    pub baton: Baton,
    /// The thread that is inside the plugin, or zero.
    pub running: AtomicU32,
    canary: AtomicU32,
    submitted: AtomicU8,
    completed: AtomicU8,
    asking: AtomicU8,
    dying: AtomicU8,
    queue: [AtomicU8; MAX_SLOTS],
}

// SAFETY: `Header`, `Bell` and `Baton` hold atomic integers alone.
unsafe impl Atomics for Header {}
const _: () = assert!(size_of::<Header>() == HEADER_SIZE);

/// The memory was overwritten.
#[derive(Debug, PartialEq, Eq)]
pub struct Corrupt;

/// Either side's view of a ring. Its sizes are private to that side.
#[derive(Clone)]
pub struct Ring {
    memory: Shared,
    slots: usize,
    slot_size: usize,
}

/// The header counts modulo 256, which is enough to tell [`MAX_SLOTS`] requests apart.
fn low(number: u32) -> u8 {
    number.to_le_bytes()[0]
}

impl Ring {
    fn size(layout: &Layout) -> usize {
        HEADER_SIZE + layout.slots as usize * layout.slot_size as usize + MAILBOX_SIZE
    }

    fn over(memory: Shared, layout: &Layout) -> Self {
        Self {
            memory,
            slots: layout.slots as usize,
            slot_size: layout.slot_size as usize,
        }
    }

    /// Stub: makes a ring, and the descriptor for the server.
    pub fn create(layout: &Layout) -> io::Result<(Self, OwnedFd)> {
        let (memory, fd) = Shared::create("lv2bridge-ring", Self::size(layout))?;
        let ring = Self::over(memory, layout);
        ring.header().canary.store(CANARY, Relaxed);
        Ok((ring, fd))
    }

    /// Server: maps the stub's ring.
    pub fn open(fd: OwnedFd, layout: &Layout) -> io::Result<Self> {
        Ok(Self::over(Shared::open(fd, Self::size(layout))?, layout))
    }

    /// The header.
    #[inline(always)]
    pub fn header(&self) -> &Header {
        self.memory.header()
    }

    /// Fetches the header and the start of the first slot, which is all that a short block uses.
    #[inline(always)]
    pub fn prefetch(&self) {
        memory::prefetch(self.header(), 8 * HEADER_SIZE);
    }

    /// The start of a slot.
    #[inline(always)]
    pub fn slot(&self, slot: u8) -> Cursor<'_> {
        self.memory.cursor(
            HEADER_SIZE + usize::from(slot) * self.slot_size,
            self.slot_size,
        )
    }

    /// The start of the mailbox.
    pub fn mailbox(&self) -> Cursor<'_> {
        self.memory
            .cursor(HEADER_SIZE + self.slots * self.slot_size, MAILBOX_SIZE)
    }

    /// Stub: publishes the request in `slot` as `number`, the next in order.
    #[inline(always)]
    pub fn submit(&self, number: u32, slot: u8) {
        self.header().queue[number as usize % MAX_SLOTS].store(slot, Relaxed);
        self.header()
            .submitted
            .store(low(number).wrapping_add(1), SeqCst);
    }

    /// Stub: whether the oldest of `under_way` requests, `number`, has its reply.
    #[inline(always)]
    pub fn is_complete(&self, number: u32, under_way: usize) -> Result<bool, Corrupt> {
        let done = usize::from(
            self.header()
                .completed
                .load(SeqCst)
                .wrapping_sub(low(number)),
        );
        if done > under_way || self.header().canary.load(Relaxed) != CANARY {
            return Err(Corrupt);
        }
        Ok(done > 0)
    }

    /// Whether a request awaits its reply.
    #[inline(always)]
    pub fn is_busy(&self) -> bool {
        self.header().submitted.load(SeqCst) != self.header().completed.load(SeqCst)
    }

    /// Server: the slot of request `number`, the next in order, once it is there.
    #[inline(always)]
    pub fn request(&self, number: u32) -> Result<Option<u8>, Corrupt> {
        let waiting = usize::from(
            self.header()
                .submitted
                .load(SeqCst)
                .wrapping_sub(low(number)),
        );
        let slot = self.header().queue[number as usize % MAX_SLOTS].load(Relaxed);
        if waiting > self.slots
            || usize::from(slot) >= self.slots
            || self.header().canary.load(Relaxed) != CANARY
        {
            return Err(Corrupt);
        }
        Ok((waiting > 0).then_some(slot))
    }

    /// Server: publishes the reply to request `number`.
    #[inline(always)]
    pub fn complete(&self, number: u32) {
        self.header()
            .completed
            .store(low(number).wrapping_add(1), SeqCst);
    }

    /// Server: says that the oldest request will never have a reply. It is safe in a signal handler.
    pub fn set_dying(&self) {
        self.header().dying.store(1, SeqCst);
    }

    /// Stub: whether there is a reason to look at the board.
    #[inline(always)]
    pub fn is_dying(&self) -> bool {
        self.header().dying.load(SeqCst) != 0
    }

    /// Whether the mailbox holds a callback that has no answer yet.
    #[inline(always)]
    pub fn is_asking(&self) -> bool {
        self.header().asking.load(SeqCst) != 0
    }

    /// Server: publishes a callback. Stub: publishes its answer, with `false`.
    pub fn set_asking(&self, asking: bool) {
        self.header().asking.store(asking.into(), SeqCst);
    }
}
