//! Asks for cache lines ahead of their use and all at once, where using them would miss one after the other.
//!
//! All of this is a hint. An address is only ever prefetched, so it may be stale or another instance's.

const LINE: usize = 64;
/// How much of a list or a buffer is fetched. The processor sees for itself that a longer one goes on.
const LONGEST_LIST: usize = 8 * LINE;

#[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
macro_rules! instruction {
    () => {
        "prefetchw [{} + .Lat]"
    };
}
#[cfg(target_arch = "aarch64")]
macro_rules! instruction {
    () => {
        "prfm pstl1keep, [{}, .Lat]"
    };
}
#[cfg(target_arch = "arm")]
macro_rules! instruction {
    () => {
        "pld [{}, #.Lat]"
    };
}

/// Fetches a constant number of lines from an address on. The assembler repeats the instruction, since the
/// stub is built for size, and the compiler then unrolls no loop.
macro_rules! lines {
    ($address:expr, $count:expr) => {
        // SAFETY: a prefetch changes nothing, and does not fault at any address.
        unsafe {
            std::arch::asm!(
                ".set .Lat, 0", ".rept {count}", instruction!(), ".set .Lat, .Lat + 64", ".endr",
                in(reg) $address, count = const $count, options(nostack, readonly, preserves_flags)
            )
        }
    };
}

/// Fetches the line at an address, which also puts its page into the TLB.
#[inline(always)]
pub fn line(address: usize) {
    lines!(address, 1);
}

/// Fetches a line for every 64 bytes from an address on.
#[inline(always)]
pub fn bytes(mut address: usize, size: usize) {
    let end = address.wrapping_add(size);
    while address < end {
        line(address);
        address = address.wrapping_add(LINE);
    }
}

/// Fetches the first line of a value or a list.
#[inline(always)]
pub fn start_of<T: ?Sized>(value: &T) {
    line(std::ptr::from_ref(value).addr());
}

/// Fetches a whole value.
#[inline(always)]
pub fn whole<T>(value: &T) {
    let address = std::ptr::from_ref(value).addr();
    lines!(address, size_of::<T>().div_ceil(LINE));
}

/// Some cache lines in a row: the address of the first, plus their number.
#[derive(Clone, Copy)]
pub struct Part(pub(super) usize);

impl Part {
    /// The lines of `size` bytes from an address on, as far as their number fits.
    pub fn at(address: usize, size: usize) -> Self {
        let lines = (address % LINE + size).div_ceil(LINE).min(LINE - 1);
        Self(address - address % LINE + if size == 0 { 0 } else { lines })
    }

    /// The lines of a value.
    pub fn of<T>(value: &T) -> Self {
        Self::at(std::ptr::from_ref(value).addr(), size_of::<T>())
    }

    /// The lines of a structure from one field to a later one, both included.
    pub fn between<A, B>(first: &A, last: &B) -> Self {
        let (start, end) = (
            std::ptr::from_ref(first).addr(),
            std::ptr::from_ref(last).addr(),
        );
        Self::at(start, end.saturating_sub(start) + size_of::<B>())
    }

    /// The first lines of a buffer, which may be long.
    pub fn of_buffer(address: usize, size: usize) -> Self {
        Self::at(address, size.min(LONGEST_LIST))
    }

    /// The first lines of a list, which may be long.
    pub fn of_list<T>(list: &[T]) -> Self {
        Self::of_buffer(list.as_ptr().addr(), size_of_val(list))
    }

    #[inline(always)]
    pub(super) fn lines(self) -> usize {
        self.0 % LINE
    }

    #[inline(always)]
    pub(super) fn fetch_first(self) {
        line(self.0);
    }

    #[inline(always)]
    pub(super) fn fetch_rest(self) {
        bytes(
            self.0.wrapping_add(LINE),
            self.lines().saturating_sub(1) * LINE,
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn part_covers_each_line_that_its_bytes_touch() {
        let lines = [(128, 0), (130, 0), (128, 64), (130, 64), (128, 1 << 20)]
            .map(|(address, size)| Part::at(address, size).lines());
        assert_eq!(lines, [0, 0, 1, 2, 63]);
        assert_eq!(Part::of_buffer(128, 1 << 20).lines(), 8);
    }
}
