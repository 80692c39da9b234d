//! Memory mappings: shared and sealed, or private.
//!
//! Buffers are sized for the worst case, and cost only the pages that are used. That must hold in a
//! host that has called `mlockall` too, so every mapping starts as one page, is unlocked, and grows.

use std::fs::File;
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr::{self, NonNull};
use std::sync::Arc;

use nix::fcntl::{FcntlArg, SealFlag, fcntl};
use nix::sys::memfd::{MFdFlags, memfd_create};

use super::copy::{Unaligned, copy};

/// The size of a memory page.
pub fn page_size() -> usize {
    // SAFETY: `sysconf` has no preconditions.
    usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }).unwrap_or(4096)
}

struct Mapping {
    start: NonNull<u8>,
    size: usize,
}

// SAFETY: a mapping belongs to no thread, and its owners decide how it is accessed.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    fn new(size: usize, file: Option<BorrowedFd>) -> io::Result<Self> {
        let (flags, fd) = match file {
            Some(file) => (libc::MAP_SHARED, file.as_raw_fd()),
            None => (
                libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_NORESERVE,
                -1,
            ),
        };
        let size = size.max(1);
        let checked = |address: *mut libc::c_void| {
            NonNull::new(address.cast::<u8>())
                .filter(|_| address != libc::MAP_FAILED)
                .ok_or_else(io::Error::last_os_error)
        };
        // SAFETY: these calls touch only the mapping that the first of them makes.
        unsafe {
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let start = checked(libc::mmap(ptr::null_mut(), 1, access, flags, fd, 0))?;
            let mut mapping = Self { start, size: 1 };
            libc::munlock(start.as_ptr().cast(), 1);
            libc::madvise(start.as_ptr().cast(), 1, libc::MADV_NOHUGEPAGE);
            mapping.start = checked(libc::mremap(
                start.as_ptr().cast(),
                1,
                size,
                libc::MREMAP_MAYMOVE,
            ))?;
            mapping.size = size;
            Ok(mapping)
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the mapping is ours, and nothing borrows from it any more.
        unsafe { libc::munmap(self.start.as_ptr().cast(), self.size) };
    }
}

/// Zeroed private memory.
pub struct Pages {
    mapping: Mapping,
    offset: usize,
    size: usize,
}

impl Pages {
    /// Reserves `size` bytes, aligned to a page.
    pub fn new(size: usize) -> io::Result<Self> {
        Ok(Self {
            mapping: Mapping::new(size, None)?,
            offset: 0,
            size,
        })
    }

    /// Reserves `size` bytes, aligned to 64, between two pages that fault when written. Reading
    /// them is allowed, since plugins that read a little too far (fomp) come to no harm in a host.
    pub fn guarded(size: usize) -> io::Result<Self> {
        let page = page_size();
        let inner = (size.checked_next_multiple_of(page))
            .filter(|&inner| inner <= usize::MAX / 2)
            .ok_or(io::ErrorKind::OutOfMemory)?;
        let mapping = Mapping::new(inner + 2 * page, None)?;
        for guard in [0, page + inner] {
            // SAFETY: both pages lie inside the new mapping, and outside what is handed out.
            if unsafe {
                libc::mprotect(
                    mapping.start.as_ptr().add(guard).cast(),
                    page,
                    libc::PROT_READ,
                )
            } != 0
            {
                return Err(io::Error::last_os_error());
            }
        }
        Ok(Self {
            mapping,
            offset: page + inner - size.next_multiple_of(64),
            size,
        })
    }

    /// The first byte, for code outside Rust.
    #[inline(always)]
    pub fn as_raw(&self) -> *mut u8 {
        self.mapping.start.as_ptr().wrapping_add(self.offset)
    }
}

impl std::ops::Deref for Pages {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        // SAFETY: the range is mapped, initialised and private to this process.
        unsafe { std::slice::from_raw_parts(self.as_raw(), self.size) }
    }
}

impl std::ops::DerefMut for Pages {
    fn deref_mut(&mut self) -> &mut [u8] {
        // SAFETY: as for `deref`, and `self` is borrowed exclusively.
        unsafe { std::slice::from_raw_parts_mut(self.as_raw(), self.size) }
    }
}

/// A structure that may lie in memory which another process writes.
///
/// # Safety
/// The type consists of atomic integers alone, so that any content is valid at any time.
pub unsafe trait Atomics {}

/// Memory shared with another process. It has no name, and neither side can resize it, so no access
/// within it can fault. No reference to its plain bytes is ever made: they are copied in and out.
#[derive(Clone)]
pub struct Shared {
    /// Those of the mapping, which a block then need not look at.
    start: NonNull<u8>,
    size: usize,
    _mapping: Arc<Mapping>,
}

// SAFETY: as for `Mapping`.
unsafe impl Send for Shared {}
// SAFETY: as for `Mapping`.
unsafe impl Sync for Shared {}

impl Shared {
    const SEALS: SealFlag = SealFlag::F_SEAL_SHRINK
        .union(SealFlag::F_SEAL_GROW)
        .union(SealFlag::F_SEAL_SEAL);

    /// Makes `size` zeroed bytes, and the descriptor that the other side opens.
    pub fn create(name: &str, size: usize) -> io::Result<(Self, OwnedFd)> {
        let file = File::from(memfd_create(
            name,
            MFdFlags::MFD_CLOEXEC | MFdFlags::MFD_ALLOW_SEALING,
        )?);
        file.set_len(size as u64)?;
        fcntl(&file, FcntlArg::F_ADD_SEALS(Self::SEALS))?;
        Ok((Self::map(&file, size)?, file.into()))
    }

    /// Maps what the other side created, if it is sealed and has this size.
    pub fn open(fd: OwnedFd, size: usize) -> io::Result<Self> {
        let file = File::from(fd);
        let seals = SealFlag::from_bits_truncate(fcntl(&file, FcntlArg::F_GET_SEALS)?);
        if !seals.contains(Self::SEALS) || file.metadata()?.len() != size as u64 {
            return Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "shared memory is unsealed or has the wrong size",
            ));
        }
        Self::map(&file, size)
    }

    fn map(file: &File, size: usize) -> io::Result<Self> {
        let mapping = Mapping::new(size, Some(file.as_fd()))?;
        Ok(Self {
            start: mapping.start,
            size: mapping.size,
            _mapping: Arc::new(mapping),
        })
    }

    /// The structure at the start.
    #[inline(always)]
    pub fn header<T: Atomics>(&self) -> &T {
        assert!(size_of::<T>() <= self.size && align_of::<T>() <= 4096);
        // SAFETY: it fits, a page is aligned enough, and any content is a valid `T`.
        unsafe { self.start.cast().as_ref() }
    }

    /// A cursor over `size` bytes from `offset`.
    #[inline(always)]
    pub fn cursor(&self, offset: usize, size: usize) -> Cursor<'_> {
        assert!(offset <= self.size && size <= self.size - offset);
        Cursor {
            start: self.start.as_ptr().wrapping_add(offset),
            size,
            position: 0,
            memory: std::marker::PhantomData,
        }
    }
}

/// Copies values in or out of a range of shared memory, one after the other. Every method returns
/// `None` rather than pass the end of the range.
pub struct Cursor<'a> {
    start: *mut u8,
    size: usize,
    position: usize,
    memory: std::marker::PhantomData<&'a Shared>,
}

impl<'a> Cursor<'a> {
    /// A cursor over private memory.
    #[inline(always)]
    pub fn over(bytes: &'a mut [u8]) -> Self {
        Self {
            start: bytes.as_mut_ptr(),
            size: bytes.len(),
            position: 0,
            memory: std::marker::PhantomData,
        }
    }

    #[inline(always)]
    fn advance(&mut self, size: usize) -> Option<*mut u8> {
        (size <= self.size - self.position).then(|| {
            self.position += size;
            self.start.wrapping_add(self.position - size)
        })
    }

    /// How many bytes have been passed.
    #[inline(always)]
    pub fn position(&self) -> usize {
        self.position
    }

    /// Passes over `size` bytes, and gives a cursor over those.
    #[inline(always)]
    pub fn part(&mut self, size: usize) -> Option<Self> {
        self.advance(size).map(|start| Self {
            start,
            size,
            position: 0,
            memory: self.memory,
        })
    }

    /// A cursor over the bytes that this one has yet to pass.
    #[inline(always)]
    pub fn rest(&mut self) -> Cursor<'_> {
        Cursor {
            start: self.start.wrapping_add(self.position),
            size: self.size - self.position,
            position: 0,
            memory: self.memory,
        }
    }

    /// Copies the bytes that it has yet to pass to `room`, and gives a cursor over the copy.
    #[inline(always)]
    pub fn copy_rest(mut self, room: &mut [MaybeUninit<u8>]) -> Option<Cursor<'_>> {
        let rest = self.rest();
        let start = room.get_mut(..rest.size)?.as_mut_ptr().cast();
        // SAFETY: both have that many bytes, and `room` is borrowed exclusively.
        unsafe { copy(rest.start, start, rest.size) };
        Some(Cursor {
            start,
            size: rest.size,
            position: 0,
            memory: std::marker::PhantomData,
        })
    }

    /// Fills `bytes`.
    #[inline(always)]
    pub fn read(&mut self, bytes: &mut [u8]) -> Option<()> {
        let from = self.advance(bytes.len())?;
        // SAFETY: `from` has that many mapped bytes, which no Rust reference covers.
        unsafe { copy(from, bytes.as_mut_ptr(), bytes.len()) };
        Some(())
    }

    /// Writes `bytes`.
    #[inline(always)]
    pub fn write(&mut self, bytes: &[u8]) -> Option<()> {
        let to = self.advance(bytes.len())?;
        // SAFETY: as for `read`.
        unsafe { copy(bytes.as_ptr(), to, bytes.len()) };
        Some(())
    }

    /// Reads a value exactly once, so that what is checked is what is used.
    #[inline(always)]
    pub fn get<T: bytemuck::Pod>(&mut self) -> Option<T> {
        let from = self.advance(size_of::<T>())?;
        // SAFETY: `from` has that many mapped bytes, and any are a valid `T`.
        let value = unsafe { from.cast::<Unaligned<T>>().read_volatile() }.0;
        Some(value)
    }

    /// Writes a value.
    #[inline(always)]
    pub fn put<T: bytemuck::Pod>(&mut self, value: T) -> Option<()> {
        let to = self.advance(size_of::<T>())?;
        // SAFETY: `to` has that many mapped bytes, which no Rust reference covers.
        unsafe {
            match size_of::<T>() {
                ..=16 => to.cast::<T>().write_unaligned(value),
                size => copy(ptr::from_ref(&value).cast(), to, size),
            }
        };
        Some(())
    }

    /// Writes a length, then that many bytes.
    pub fn put_sized(&mut self, bytes: &[u8]) -> Option<()> {
        self.put(crate::narrow(bytes.len()))?;
        self.write(bytes)
    }

    /// Writes a length, then as many bytes as `write` does.
    #[inline(always)]
    pub fn put_sized_with(&mut self, write: impl FnOnce(&mut Self)) -> Option<()> {
        let before = self.position;
        self.advance(size_of::<u32>())?;
        write(self);
        let after = std::mem::replace(&mut self.position, before);
        self.put(crate::narrow(after - before - size_of::<u32>()))?;
        self.position = after;
        Some(())
    }

    /// Reads what [`Self::put_sized`] wrote into the start of `room`.
    pub fn get_sized<'b>(&mut self, room: &'b mut [u8]) -> Option<&'b mut [u8]> {
        let bytes = room.get_mut(..self.get::<u32>()? as usize)?;
        self.read(bytes)?;
        Some(bytes)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn shared_memory_cannot_be_resized() {
        let (_memory, fd) = Shared::create("test", 8192).unwrap();
        assert!(File::from(fd).set_len(0).is_err());
    }

    #[test]
    fn unsealed_or_short_memory_is_refused() {
        let file = File::from(memfd_create("test", MFdFlags::MFD_ALLOW_SEALING).unwrap());
        file.set_len(4096).unwrap();
        assert!(Shared::open(file.into(), 4096).is_err());
        let (_memory, fd) = Shared::create("test", 4096).unwrap();
        assert!(Shared::open(fd, 8192).is_err());
    }

    #[test]
    fn a_cursor_stops_at_the_end_of_its_range() {
        let (memory, _fd) = Shared::create("test", 4096).unwrap();
        let mut cursor = memory.cursor(8, 6);
        assert_eq!(cursor.put(100_u32), Some(()));
        assert_eq!(cursor.put(1_u32), None);
        assert_eq!(memory.cursor(8, 6).get_sized(&mut [0; 200]), None);
        assert_eq!(memory.cursor(8, 200).get_sized(&mut [0; 6]), None);
    }
}
