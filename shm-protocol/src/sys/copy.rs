//! Copies bytes as `memcpy` does. A process that has just been switched to pays for each page that it
//! touches, which for a short block is more than the copy, so those are copied without the C library.

#[repr(C, packed)]
pub struct Unaligned<T>(pub T);

/// Copies a `T` at each of the given offsets within a step, step by step. The last step may overlap the
/// one before. The reads are volatile, or else the compiler would call the C library after all.
#[cfg(target_arch = "x86_64")]
macro_rules! in_steps {
    ($from:ident, $to:ident, $size:ident, $step:literal, $kind:ty, [$($offset:literal),*]) => {{
        let (mut at, last) = (0, $size - $step);
        loop {
            $($to.add(at + $offset).cast::<Unaligned<$kind>>()
                .write($from.add(at + $offset).cast::<Unaligned<$kind>>().read_volatile());)*
            if at == last {
                break;
            }
            at = last.min(at + $step);
        }
    }};
}

/// # Safety
/// Both have `size` bytes, and they do not overlap.
#[cfg(target_arch = "x86_64")]
#[inline(never)]
#[unsafe(link_section = "block_code")]
pub unsafe fn copy(from: *const u8, to: *mut u8, size: usize) {
    use std::arch::x86_64::__m128i;
    // SAFETY: the caller vouches for both, and each step lies within `size`.
    unsafe {
        match size {
            64..=2048 => in_steps!(from, to, size, 64, __m128i, [0, 16, 32, 48]),
            16..64 => in_steps!(from, to, size, 16, __m128i, [0]),
            4..16 => in_steps!(from, to, size, 4, u32, [0]),
            0 => {}
            _ => std::ptr::copy_nonoverlapping(from, to, size),
        }
    }
}

#[cfg(not(target_arch = "x86_64"))]
pub use std::ptr::copy_nonoverlapping as copy;

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_size_is_copied_exactly_and_nothing_beside_it() {
        let source: Vec<u8> = (1..=250).cycle().take(2200).collect();
        for size in (0..200).chain(2040..2060) {
            let mut target = vec![0; size + 10];
            // SAFETY: both have room for `size` bytes after the offset.
            unsafe { copy(source.as_ptr().add(1), target.as_mut_ptr().add(3), size) };
            assert_eq!(target, [&[0; 3], &source[1..=size], &[0; 7]].concat());
        }
    }
}
