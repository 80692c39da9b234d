//! Fetches the memory of the instance that is likely to run next, while the thread has nothing else to do.
//!
//! A host runs its plugins in the same order in each cycle. In a large session, each has left the caches
//! and the TLB by the time that its turn comes again, and most of a short block's time goes into those misses.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use super::prefetch::{self, Part};
use super::scheduling;

/// Instances beyond this many share their entries, and gain less.
const PLACES: usize = 1024;
const CORES: usize = 64;
const PARTS: usize = 22;
/// Fetching more lines than this takes longer than the thread has nothing to do.
const MOST_LINES: usize = 96;
/// After this many blocks, an instance describes its memory again. A host seldom moves its buffers.
const BLOCKS_PER_DESCRIPTION: u64 = 128;

#[repr(align(64))]
struct Entry {
    /// The places of the instances that followed this one the last two times.
    successors: [AtomicUsize; 2],
    /// They end at the first that is zero.
    parts: [AtomicUsize; PARTS],
}

#[repr(align(64))]
struct Latest(AtomicUsize);

static ENTRIES: [Entry; PLACES] = [const {
    Entry {
        successors: [const { AtomicUsize::new(0) }; 2],
        parts: [const { AtomicUsize::new(0) }; PARTS],
    }
}; PLACES];
/// For each core, the place of the instance that it ran last.
static LATEST: [Latest; CORES] = [const { Latest(AtomicUsize::new(0)) }; CORES];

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
    /// Whether the block with this number is to [describe](Self::describe) the instance. Instances take turns.
    #[inline(always)]
    pub fn wants_description(self, block: u64) -> bool {
        (block + self.0 as u64).is_multiple_of(BLOCKS_PER_DESCRIPTION)
    }

    /// Says which memory the instance's blocks use. `list` adds each part, the most important first.
    pub fn describe(self, list: impl FnOnce(&mut dyn FnMut(Part))) {
        let (mut free, mut lines) = (ENTRIES[self.0].parts.iter(), 0);
        list(&mut |part| {
            lines += part.lines();
            if part.lines() > 0
                && lines <= MOST_LINES
                && let Some(kept) = free.next()
            {
                kept.store(part.0, Relaxed);
            }
        });
        free.for_each(|kept| kept.store(0, Relaxed));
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
        let entry = &ENTRIES[next % PLACES];
        prefetch::whole(&ENTRIES[entry.successors[0].load(Relaxed) % PLACES]);
        let parts = || {
            let all = entry.parts.iter().map(|part| Part(part.load(Relaxed)));
            all.take_while(|part| part.0 != 0)
        };
        // Each part's first line comes first, so that the walks of the page table overlap.
        for part in parts() {
            part.fetch_first();
        }
        for part in parts() {
            part.fetch_rest();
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
