//! The worker's responses that go with the next request.

use std::io;

use shm_protocol::shm::layout::RESPONSES_SIZE;
use shm_protocol::sys::memory::{Cursor, Pages};

pub struct Responses {
    bytes: Pages,
    used: usize,
    count: u32,
    generation: u32,
}

impl Responses {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            bytes: Pages::new(RESPONSES_SIZE)?,
            used: 0,
            count: 0,
            generation: 0,
        })
    }

    /// Adds a response, unless there is no room. One for a newer link clears the rest.
    pub fn push(&mut self, generation: u32, response: &[u8]) -> Option<()> {
        if generation > self.generation {
            (self.generation, self.used, self.count) = (generation, 0, 0);
        }
        if generation == self.generation {
            let mut room = Cursor::over(&mut self.bytes[self.used..]);
            room.put_sized(response)?;
            (self.used, self.count) = (self.used + room.position(), self.count + 1);
        }
        Some(())
    }

    /// How many responses the link of this generation has waiting.
    pub fn count(&self, generation: u32) -> u32 {
        if generation == self.generation {
            self.count
        } else {
            0
        }
    }

    /// Takes them all, as a request carries them.
    pub fn take(&mut self) -> &[u8] {
        self.count = 0;
        &self.bytes[..std::mem::take(&mut self.used)]
    }
}
