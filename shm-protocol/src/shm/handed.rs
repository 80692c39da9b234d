//! The paths that a host has handed to a confined plugin, in memory that the stub shares with the starter.
//!
//! The server never has this memory. It belongs to the instance, and so holds for each of its servers.
//! Entries are only added, from any of the host's threads and without a lock or a system call.
//!
//! # Orderings and invariants
//!
//! - A writer reserves an entry and its text by raising a counter, so no two write the same bytes.
//! - An entry's kind is stored last, with release, and loaded first, with acquire. It is zero until then.
//! - The stub adds a path before it passes it on, so the starter has it when the plugin opens the file.
//! - Once anything has found no room, nothing more is added.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU8, AtomicU32};

use crate::narrow;
use crate::sys::memory::{Atomics, Shared};

const MAX_ENTRIES: usize = 1 << 16;
const TEXT_SIZE: usize = 8 << 20;

crate::coded! {
    /// What an entry says of its path.
    Kind {
        Read = 1, "The plugin may read it, and what is below it.";
        Made = 2, "It comes from `makePath`, so the plugin may also write there.";
        Named = 3, "The plugin has named it first, so an event that brings it back proves nothing.";
        Display = 4, "The host has opened an editor, which needs the X server. The path is empty.";
    }
}

#[repr(C)]
struct Entry {
    kind: AtomicU32,
    start: AtomicU32,
    size: AtomicU32,
}

#[repr(C)]
struct Contents {
    entries_used: AtomicU32,
    text_used: AtomicU32,
    entries: [Entry; MAX_ENTRIES],
    text: [AtomicU8; TEXT_SIZE],
}

// SAFETY: `Contents` and its parts hold atomic integers alone.
unsafe impl Atomics for Contents {}

/// Either side's view of the list.
pub struct Handed(Shared);

/// Takes `count` more of `limit`, and gives where they start. Asking for too many uses up the rest.
fn reserve(used: &AtomicU32, count: usize, limit: usize) -> Option<usize> {
    let raised = |used: u32| Some(used.saturating_add(narrow(count)));
    let start = used.fetch_update(Relaxed, Relaxed, raised).ok()? as usize;
    (start.checked_add(count)? <= limit).then_some(start)
}

impl Handed {
    /// Stub: makes an empty list, and the descriptor for starters.
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        Shared::create("lv2bridge-handed", size_of::<Contents>())
            .map(|(memory, fd)| (Self(memory), fd))
    }

    /// Starter: maps the stub's list.
    pub fn open(fd: OwnedFd) -> io::Result<Self> {
        Shared::open(fd, size_of::<Contents>()).map(Self)
    }

    fn contents(&self) -> &Contents {
        self.0.header()
    }

    /// How many entries have been begun.
    pub fn count(&self) -> usize {
        MAX_ENTRIES.min(self.contents().entries_used.load(Relaxed) as usize)
    }

    fn entry(&self, place: usize) -> Option<(Kind, &[AtomicU8])> {
        let (contents, entry) = (self.contents(), self.contents().entries.get(place)?);
        let kind = Kind::from_code(entry.kind.load(Acquire))?;
        let rest = contents.text.get(entry.start.load(Relaxed) as usize..)?;
        Some((kind, rest.get(..entry.size.load(Relaxed) as usize)?))
    }

    /// The entry at a place below [`Self::count`], unless it is still being written.
    pub fn get(&self, place: usize) -> Option<(Kind, Vec<u8>)> {
        let (kind, text) = self.entry(place)?;
        Some((kind, text.iter().map(|byte| byte.load(Relaxed)).collect()))
    }

    /// Whether it has this very entry.
    pub fn has(&self, kind: Kind, path: &[u8]) -> bool {
        (0..self.count())
            .filter_map(|place| self.entry(place))
            .any(|(found, text)| {
                // Paths differ at their ends.
                let mut pairs = text.iter().zip(path).rev();
                (found, text.len()) == (kind, path.len())
                    && pairs.all(|(a, b)| a.load(Relaxed) == *b)
            })
    }

    /// Stub: adds an entry, unless it is there or has no room.
    pub fn add(&self, kind: Kind, path: &[u8]) {
        let contents = self.contents();
        if !self.has(kind, path)
            && let Some(start) = reserve(&contents.text_used, path.len(), TEXT_SIZE)
            && let Some(place) = reserve(&contents.entries_used, 1, MAX_ENTRIES)
        {
            for (room, &byte) in contents.text[start..].iter().zip(path) {
                room.store(byte, Relaxed);
            }
            let entry = &contents.entries[place];
            entry.start.store(narrow(start), Relaxed);
            entry.size.store(narrow(path.len()), Relaxed);
            entry.kind.store(kind as u32, Release);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_path_is_listed_once_and_nothing_follows_one_that_had_no_room() {
        let (stubs, fd) = Handed::create().unwrap();
        let starters = Handed::open(fd).unwrap();
        for path in [&b"/a"[..], b"/b", b"/a", &vec![b'/'; TEXT_SIZE], b"/c"] {
            stubs.add(Kind::Read, path);
        }
        let found: Vec<_> = (0..starters.count())
            .flat_map(|place| starters.get(place))
            .collect();
        assert_eq!(
            found,
            [b"/a", b"/b"].map(|path| (Kind::Read, path.to_vec()))
        );
        assert!(!starters.has(Kind::Made, b"/a"));
    }
}
