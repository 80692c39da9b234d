//! The memory behind a port.

use std::ffi::c_void;
use std::ptr::NonNull;
use std::slice;

/// Bytes on either side of a buffer that nothing should write.
const MARGIN: usize = 64;
const UNTOUCHED: u8 = 0xA5;

/// Zeroed memory between two margins. It is held by a raw pointer, because the plugin keeps one too.
pub(crate) struct Buffer {
    allocation: NonNull<u8>,
    start: usize,
    len: usize,
    /// The byte that fills the margins.
    pattern: u8,
}

// SAFETY: it owns its allocation.
unsafe impl Send for Buffer {}

impl Buffer {
    /// A buffer that starts `skew` bytes past a cache line. `skew` is a multiple of four.
    pub fn new(len: usize, skew: usize) -> Self {
        // SAFETY: any size may be asked for. calloc leaves the pages of a large buffer untouched.
        let allocation = unsafe { libc::calloc(1, len + skew + 3 * MARGIN) };
        let allocation = NonNull::new(allocation.cast::<u8>()).expect("memory for a port");
        let start = allocation.align_offset(MARGIN) + MARGIN + skew;
        let mut buffer = Self {
            allocation,
            start,
            len,
            pattern: UNTOUCHED,
        };
        buffer.fill_margins(UNTOUCHED);
        buffer
    }

    pub fn fill_margins(&mut self, pattern: u8) {
        self.pattern = pattern;
        for margin in self.margins() {
            // SAFETY: both margins lie within the allocation.
            unsafe { margin.write([pattern; MARGIN]) };
        }
    }

    fn margins(&self) -> [*mut [u8; MARGIN]; 2] {
        [self.start - MARGIN, self.start + self.len]
            .map(|at| self.allocation.as_ptr().wrapping_add(at).cast())
    }

    pub fn is_overrun(&self) -> bool {
        // SAFETY: both margins lie within the allocation.
        self.margins()
            .iter()
            .any(|margin| unsafe { margin.read() } != [self.pattern; MARGIN])
    }

    pub fn as_ptr(&self) -> *mut c_void {
        self.allocation.as_ptr().wrapping_add(self.start).cast()
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: it is initialised, and the plugin writes only in calls that borrow its owner mutably.
        unsafe { slice::from_raw_parts(self.as_ptr().cast(), self.len) }
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        // SAFETY: as in `bytes`.
        unsafe { slice::from_raw_parts_mut(self.as_ptr().cast(), self.len) }
    }

    pub fn floats(&self) -> &[f32] {
        // SAFETY: as in `bytes`, and it is aligned to four.
        unsafe { slice::from_raw_parts(self.as_ptr().cast(), self.len / 4) }
    }

    pub fn floats_mut(&mut self) -> &mut [f32] {
        // SAFETY: as in `floats`.
        unsafe { slice::from_raw_parts_mut(self.as_ptr().cast(), self.len / 4) }
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        // SAFETY: it came from calloc, and is freed once.
        unsafe { libc::free(self.allocation.as_ptr().cast()) };
    }
}
