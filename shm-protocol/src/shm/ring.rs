//! One instance's shared memory: a header, slots for [`block`](crate::shm::block)s, and a mailbox.
//!
//! The stub picks the lowest free slot for each request, so that a ring which keeps up touches only
//! its first pages. The mailbox carries a callback from the server's audio thread to the host's, and
//! the answer back. The [`Header`] says whose turn each of these is.

use std::io;
use std::os::fd::OwnedFd;

use crate::shm::layout::{Layout, MAX_WORK_SIZE};
use crate::shm::ring_header::{Corrupt, Header};
use crate::sys::memory::{Atomics, Cursor, Shared};
use crate::sys::prefetch::{self, Part};

/// The size of the mailbox.
pub const MAILBOX_SIZE: usize = MAX_WORK_SIZE + 64;
/// Where the first slot starts.
pub const HEADER_SIZE: usize = 128;
/// How much of a slot is prefetched at most.
const LONGEST_FETCH: usize = 1280;

// SAFETY: `Header` and its parts hold atomic integers alone.
unsafe impl Atomics for Header {}
const _: () = assert!(size_of::<Header>() == HEADER_SIZE);

/// Either side's view of a ring. Its sizes are private to that side.
#[derive(Clone)]
pub struct Ring {
    memory: Shared,
    slots: usize,
    slot_size: usize,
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
        ring.header().initialise();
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

    #[inline(always)]
    fn address(&self) -> usize {
        std::ptr::from_ref(self.header()).addr()
    }

    /// How far from its start a ring is fetched for a request of this size.
    #[inline(always)]
    fn extent(request_size: usize) -> usize {
        HEADER_SIZE + request_size.min(LONGEST_FETCH)
    }

    /// Stub: fetches the header, and the room for a request of this size in the first slot.
    #[inline(always)]
    pub fn fetch(&self, request_size: usize) {
        prefetch::bytes(self.address(), Self::extent(request_size));
    }

    /// Stub: the same lines, for an earlier instance to fetch.
    pub fn part(&self, request_size: usize) -> Part {
        Part::at(self.address(), Self::extent(request_size))
    }

    /// Server: fetches the same, but for the header's first line, which the stub may be watching.
    #[inline(always)]
    pub fn fetch_request(&self, request_size: usize) {
        prefetch::bytes(self.address() + 64, Self::extent(request_size) - 64);
    }

    /// Server: a line that puts the first page into the TLB, and that the stub is unlikely to be writing.
    pub fn unused_part(&self) -> Part {
        Part::at(self.address() + 4095, 1)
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

    /// Server: the slot of request `number`, the next in order, once it is there.
    #[inline(always)]
    pub fn request(&self, number: u32) -> Result<Option<u8>, Corrupt> {
        self.header().slot_of(number, self.slots)
    }
}
