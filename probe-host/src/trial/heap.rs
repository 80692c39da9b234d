//! The runner's `malloc`, which can show that a plugin uses memory that it does not own.
//!
//! What lies beside a heap block, or in a freed one, is the same in every native run and differs in
//! a server. Repeating a run therefore does not reveal a plugin that reads there. For
//! [`Heap::Spaced`] and [`Heap::Fenced`], each block gets pages of its own that are never used again.
//! For any other heap, and once those pages run out, every call goes to the C library.

use std::ffi::c_void;
use std::ops::Range;
use std::sync::{Mutex, OnceLock};
use std::{io, ptr, slice};

use libc::{MAP_ANONYMOUS, MAP_NORESERVE, MAP_PRIVATE, PROT_NONE, PROT_READ, PROT_WRITE};

use super::Heap;
use crate::lock;

/// The alignment of every block.
pub const ALIGNMENT: usize = 16;
/// A 32-bit process has to find this much room too.
const ARENA_BYTES: usize = 1 << 30;
/// A fenced block takes two of the 65,530 mappings that Linux allows a process.
const MOST_BLOCKS: usize = 24_000;
/// The room on either side of a block is the block's own size, within these limits.
const MARGIN: Range<usize> = 1 << 10..1 << 16;

unsafe extern "C" {
    fn __libc_calloc(count: usize, size: usize) -> *mut c_void;
    fn __libc_memalign(alignment: usize, size: usize) -> *mut c_void;
    fn __libc_realloc(block: *mut c_void, size: usize) -> *mut c_void;
    fn __libc_free(block: *mut c_void);
}

static ARENA: OnceLock<Arena> = OnceLock::new();

struct Arena {
    addresses: Range<usize>,
    page: usize,
    /// The byte in margins and in freed blocks.
    pattern: u8,
    is_fenced: bool,
    /// In the order of their addresses. It never grows past its capacity, since that would allocate.
    blocks: Mutex<Vec<Block>>,
}

struct Block {
    /// Its pages, margins included.
    pages: Range<usize>,
    /// What was asked for. It is empty once the block is freed.
    owned: Range<usize>,
}

/// Serves all further allocations as `heap` asks, in a program that defines `malloc` with this module.
pub(super) fn switch_to(heap: Heap) -> io::Result<()> {
    let (pattern, is_fenced, protection) = match heap {
        Heap::Spaced(pattern) => (pattern, false, PROT_READ | PROT_WRITE),
        Heap::Fenced => (0, true, PROT_NONE),
        _ => return Ok(()),
    };
    let flags = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
    // SAFETY: a new anonymous mapping overlaps nothing.
    let start = unsafe { libc::mmap(ptr::null_mut(), ARENA_BYTES, protection, flags, -1, 0) };
    if start == libc::MAP_FAILED {
        return Err(io::Error::last_os_error());
    }
    let start = start.expose_provenance();
    // SAFETY: it only reads a constant of the system.
    let page = unsafe { libc::sysconf(libc::_SC_PAGESIZE) };
    let arena = Arena {
        addresses: start..start + ARENA_BYTES,
        page: page.try_into().map_err(io::Error::other)?,
        pattern,
        is_fenced,
        blocks: Mutex::new(Vec::with_capacity(MOST_BLOCKS)),
    };
    ARENA.get_or_init(|| arena);
    Ok(())
}

/// Whether anything has written beside a spaced block, or into a freed one.
pub(super) fn is_damaged() -> bool {
    let Some(arena) = ARENA.get().filter(|arena| !arena.is_fenced) else {
        return false;
    };
    let is_written = |range: Range<usize>| {
        // SAFETY: the arena stays mapped, and nobody owns these bytes.
        let bytes = unsafe { slice::from_raw_parts(pointer(range.start).cast(), range.len()) };
        bytes.iter().any(|byte: &u8| *byte != arena.pattern)
    };
    lock(&arena.blocks).iter().any(|Block { pages, owned }| {
        // The C library rounds sizes up in this way, so a write that stays within does no harm.
        let word = size_of::<usize>();
        let usable = (owned.len() + word).next_multiple_of(ALIGNMENT) - word;
        is_written(pages.start..owned.start) || is_written(owned.start + usable..pages.end)
    })
}

fn pointer(address: usize) -> *mut c_void {
    ptr::with_exposed_provenance_mut(address)
}

impl Arena {
    /// The arena, if `block` came from it.
    fn of(block: *mut c_void) -> Option<&'static Self> {
        ARENA
            .get()
            .filter(|arena| arena.addresses.contains(&block.addr()))
    }

    /// A block of zeros, unless there is no room.
    fn allocate(&self, alignment: usize, size: usize) -> Option<*mut c_void> {
        if size.max(alignment) > ARENA_BYTES / 4 || !alignment.is_power_of_two() {
            return None;
        }
        let mut blocks = lock(&self.blocks);
        let used = blocks.last().map(|block| block.pages.end);
        let start = used.unwrap_or(self.addresses.start) + usize::from(self.is_fenced) * self.page;
        let alignment = alignment.max(ALIGNMENT);
        let before = size.clamp(MARGIN.start, MARGIN.end);
        let after = if self.is_fenced { 0 } else { before };
        let length = (before + alignment + size + after).next_multiple_of(self.page);
        if blocks.len() == MOST_BLOCKS || length + 2 * self.page > self.addresses.end - start {
            return None;
        }
        let pages = start..start + length;
        let first = (pages.end - after - size.max(1)) & !(alignment - 1);
        let owned = first..first + size;
        if self.is_fenced {
            self.protect(&pages, PROT_READ | PROT_WRITE)?;
        }
        self.fill(pages.start..owned.start);
        self.fill(owned.end..pages.end);
        blocks.push(Block { pages, owned });
        Some(pointer(first))
    }

    fn with_block<T>(&self, block: *mut c_void, action: impl FnOnce(&mut Block) -> T) -> T {
        let mut blocks = lock(&self.blocks);
        let index = blocks.partition_point(|known| known.pages.end <= block.addr());
        action(&mut blocks[index])
    }

    fn size_of(&self, block: *mut c_void) -> usize {
        self.with_block(block, |block| block.owned.len())
    }

    fn free(&self, block: *mut c_void) {
        self.with_block(block, |block| {
            match self.is_fenced {
                true => drop(self.protect(&block.pages, PROT_NONE)),
                false => self.fill(block.owned.clone()),
            }
            block.owned.end = block.owned.start;
        });
    }

    fn fill(&self, range: Range<usize>) {
        let start = pointer(range.start).cast::<u8>();
        // SAFETY: callers pass writable bytes of the arena that hold nothing which is still needed.
        unsafe { start.write_bytes(self.pattern, range.len()) };
    }

    fn protect(&self, pages: &Range<usize>, protection: i32) -> Option<()> {
        // SAFETY: these pages of the arena belong to one block, which is new or has been freed.
        (unsafe { libc::mprotect(pointer(pages.start), pages.len(), protection) } == 0)
            .then_some(())
    }
}

/// C's `memalign`.
pub fn allocate(alignment: usize, size: usize) -> *mut c_void {
    let own = ARENA
        .get()
        .and_then(|arena| arena.allocate(alignment, size));
    // SAFETY: any size and alignment may be asked for.
    own.unwrap_or_else(|| unsafe { __libc_memalign(alignment, size) })
}

/// C's `calloc`.
pub fn allocate_zeros(count: usize, size: usize) -> *mut c_void {
    let own = (ARENA.get()).and_then(|arena| arena.allocate(ALIGNMENT, count.checked_mul(size)?));
    // SAFETY: any size may be asked for.
    own.unwrap_or_else(|| unsafe { __libc_calloc(count, size) })
}

/// C's `realloc`. What a block gains holds the pattern, since the C library's own fill can miss it.
///
/// # Safety
/// As for `realloc`.
pub unsafe fn resize(block: *mut c_void, size: usize) -> *mut c_void {
    if block.is_null() {
        return allocate(ALIGNMENT, size);
    }
    let Some(arena) = Arena::of(block) else {
        // SAFETY: the block is the C library's.
        return unsafe { __libc_realloc(block, size) };
    };
    if size == 0 {
        arena.free(block);
        return ptr::null_mut();
    }
    let new = allocate(ALIGNMENT, size);
    if !new.is_null() {
        let kept = arena.size_of(block).min(size);
        // SAFETY: the blocks are distinct, both have `kept` bytes, and the new one has `size`.
        unsafe {
            new.copy_from_nonoverlapping(block, kept);
            new.add(kept).write_bytes(arena.pattern, size - kept);
        }
        arena.free(block);
    }
    new
}

/// C's `free`.
///
/// # Safety
/// As for `free`.
pub unsafe fn release(block: *mut c_void) {
    match Arena::of(block) {
        Some(arena) => arena.free(block),
        // SAFETY: the block is the C library's, or null.
        None => unsafe { __libc_free(block) },
    }
}

/// The C library's `malloc_usable_size`.
///
/// # Safety
/// `block` is null or allocated.
pub unsafe fn usable_size(block: *mut c_void) -> usize {
    type UsableSize = unsafe extern "C" fn(*mut c_void) -> usize;
    if let Some(arena) = Arena::of(block) {
        return arena.size_of(block);
    }
    // SAFETY: the next function of that name is the C library's, which has this type and owns the block.
    unsafe {
        let next = libc::dlsym(libc::RTLD_NEXT, c"malloc_usable_size".as_ptr());
        std::mem::transmute::<*mut c_void, Option<UsableSize>>(next).map_or(0, |next| next(block))
    }
}
