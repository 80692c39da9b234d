//! Events that wait for their block, in order, with times counted from the instance's start.

use std::io;

use shm_protocol::lv2::atom::{self, EVENT_HEADER, Event, Types};
use shm_protocol::sys::memory::Pages;

use super::notes::{self, Notes};

/// What a queue holds beyond one block's events.
const BACKLOG: usize = 4 << 20;
/// Room that only note-offs get: enough for every key of every channel.
const RESERVE: usize = notes::COUNT * (EVENT_HEADER + 8);

/// What becomes of an event that is offered.
pub enum Verdict {
    /// It leaves the queue.
    Done,
    /// It stays, and so do all after it.
    Wait,
}

pub struct Queue {
    bytes: Pages,
    used: usize,
    /// Whether the reserve is in use, and the note-offs that have gone into it.
    is_full: bool,
    reserved: Box<Notes>,
}

impl Queue {
    /// A queue for a port that carries `capacity` bytes in a block.
    pub fn new(capacity: usize) -> io::Result<Self> {
        Ok(Self {
            bytes: Pages::new(capacity + BACKLOG + RESERVE)?,
            used: 0,
            is_full: false,
            reserved: Box::default(),
        })
    }

    /// How many bytes its events take.
    #[inline]
    pub fn size(&self) -> usize {
        self.used
    }

    /// Adds an event, and says whether there was room. A note's end always finds some.
    #[inline]
    pub fn push(&mut self, event: Event, types: &Types) -> bool {
        if event.size() <= (self.bytes.len() - RESERVE).saturating_sub(self.used) {
            self.is_full = false;
        } else {
            if !std::mem::replace(&mut self.is_full, true) {
                *self.reserved = Notes::default();
            }
            // The same note-off twice, with nothing between them but other note-offs, says no more than one.
            let ended = notes::change(&event, types).filter(|&(_, is_on)| !is_on);
            if !ended.is_some_and(|(note, _)| self.reserved.insert(note)) {
                return false;
            }
        }
        event
            .write(&mut self.bytes[self.used..])
            .inspect(|size| self.used += size)
            .is_some()
    }

    /// Offers the events in order.
    #[inline]
    pub fn take(&mut self, mut offer: impl FnMut(Event) -> Verdict) {
        if self.used > 0 {
            let done = atom::events(&self.bytes[..self.used])
                .take_while(|&event| matches!(offer(event), Verdict::Done));
            let taken: usize = done.map(|event| event.size()).sum();
            self.bytes.copy_within(taken..self.used, 0);
            self.used -= taken;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audio::notes::tests::types;

    #[test]
    fn full_queue_still_takes_the_end_of_every_note_once() {
        let (mut queue, types) = (Queue::new(0).unwrap(), types());
        let mut push = |body: [u8; 3]| {
            queue.push(
                Event {
                    time: 0,
                    kind: types.midi,
                    body: &body,
                },
                &types,
            )
        };
        while push([0x90, 1, 1]) {}
        let keys = || (0..16).flat_map(|channel| (0..128).map(move |key| [0x80 | channel, key, 0]));
        assert_eq!(
            keys().chain(keys()).filter(|&off| push(off)).count(),
            notes::COUNT
        );
        let mut ended = Vec::new();
        queue.take(|event| {
            ended.extend(
                <[u8; 3]>::try_from(event.body)
                    .ok()
                    .filter(|body| body[0] < 0x90),
            );
            Verdict::Done
        });
        assert_eq!((ended, queue.size()), (keys().collect(), 0));
    }
}
