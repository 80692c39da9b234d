//! Fetches the memory of the instance that is likely to run next, while the thread has nothing else to do.
//!
//! A host runs its plugins in the same order in each cycle. In a large session, each has left the caches
//! and the TLB by the time that its turn comes again, and most of a short block's time goes into those misses.
//!
//! All of this is a hint. An address is only ever prefetched, so it may be stale or another instance's.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::{memory, scheduling};

const LINE: usize = 64;
/// Instances beyond this many share their entries, and gain less.
const PLACES: usize = 1024;
const CORES: usize = 64;

#[repr(align(64))]
struct Entry {
    /// The places of the instances that followed this one the last two times.
    successors: [AtomicUsize; 2],
    parts: [AtomicUsize; 14],
}

#[repr(align(64))]
struct Latest(AtomicUsize);

static ENTRIES: [Entry; PLACES] = [const {
    Entry {
        successors: [const { AtomicUsize::new(0) }; 2],
        parts: [const { AtomicUsize::new(0) }; 14],
    }
}; PLACES];
/// For each core, the place of the instance that it ran last.
static LATEST: [Latest; CORES] = [const { Latest(AtomicUsize::new(0)) }; CORES];

/// Some cache lines in a row: the address of the first, plus their number.
#[derive(Clone, Copy)]
pub struct Part(usize);

impl Part {
    /// The lines of `size` bytes from an address on, as far as their number fits.
    pub fn at(address: usize, size: usize) -> Self {
        let lines = (address % LINE + size).div_ceil(LINE).min(LINE - 1);
        Self(address - address % LINE + lines)
    }

    /// The lines of a value.
    pub fn of<T: ?Sized>(value: &T) -> Self {
        Self::at(std::ptr::from_ref(value).addr(), size_of_val(value))
    }

    /// The first line of a list, which may be long.
    pub fn start_of<T>(list: &[T]) -> Self {
        Self::at(list.as_ptr().addr(), list.len().min(1))
    }
}

/// One instance's place in the order.
#[derive(Clone, Copy)]
pub struct Lookahead(usize);

impl Default for Lookahead {
    fn default() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(1);
        Self(COUNT.fetch_add(1, Relaxed) % PLACES)
    }
}

impl Lookahead {
    /// Says which memory the instance's blocks use, the most important first.
    pub fn describe(self, parts: impl IntoIterator<Item = Part>) {
        let parts = parts.into_iter().filter(|part| part.0 % LINE != 0);
        let padded = parts.chain(std::iter::repeat(Part(0)));
        for (kept, part) in ENTRIES[self.0].parts.iter().zip(padded) {
            kept.store(part.0, Relaxed);
        }
    }

    /// Notes that it is this instance's turn, and gives the one that has lately always come next.
    #[inline(always)]
    fn take_turn(self, latest: &AtomicUsize) -> Option<usize> {
        let [last, before] = &ENTRIES[latest.load(Relaxed) % PLACES].successors;
        before.store(last.load(Relaxed), Relaxed);
        last.store(self.0, Relaxed);
        latest.store(self.0, Relaxed);
        let [last, before] = ENTRIES[self.0]
            .successors
            .each_ref()
            .map(|it| it.load(Relaxed));
        (last == before && last != self.0).then_some(last)
    }

    /// Notes that it is this instance's turn, and fetches the memory of the next.
    #[inline(always)]
    pub fn fetch_next(self) {
        let Some(next) = self.take_turn(&LATEST[scheduling::core() as usize % CORES].0) else {
            return;
        };
        let parts = &ENTRIES[next % PLACES].parts;
        // Each part's first line comes first, so that the walks of the page table overlap.
        for has_first in [false, true] {
            for part in parts {
                let part = part.load(Relaxed);
                let (start, lines) = (part - part % LINE, part % LINE);
                let lines = if has_first { 1..lines } else { 0..lines.min(1) };
                for line in lines {
                    memory::prefetch(
                        std::ptr::without_provenance::<u8>(start.wrapping_add(line * LINE)),
                        1,
                    );
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn successor_is_trusted_once_it_has_followed_twice_in_a_row() {
        let ([a, b, c], latest) = ([(); 3].map(|()| Lookahead::default()), AtomicUsize::new(0));
        let guess_after = |turns: &[Lookahead]| {
            turns
                .iter()
                .map(|it| it.take_turn(&latest))
                .last()
                .flatten()
        };
        assert_eq!(guess_after(&[a, b, c, a]), None);
        assert_eq!(guess_after(&[b, c, a]), Some(b.0));
        assert_eq!(guess_after(&[c, b, a]), None);
        assert_eq!(guess_after(&[a, a, a]), None);
    }
}
