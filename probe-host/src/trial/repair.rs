//! The two changes that the bridge makes on purpose, both to events that break LV2's rules.
//!
//! An event that is stamped outside its block moves to the nearest frame of it, since a host may
//! index its buffers by the stamp. And events never overtake each other, so where a delay spreads
//! a block over two, one that is stamped out of order waits for the block of the one before it.

use serde::Serialize;

use super::{Trace, Track};

/// One event that the bridge moves.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Repair {
    /// The port's symbol.
    pub port: String,
    /// The frame that the plugin gave it.
    pub stamp: i64,
    /// The frame that it moves to, before any delay.
    pub frame: i64,
}

impl Trace {
    /// Moves events as a bridge with this delay must. Returns the earliest move, if there is any.
    pub fn repair(&mut self, delay: u32) -> Option<Repair> {
        let delay = i64::from(delay);
        let block_start = |frame: i64| {
            let ends = self.block_ends.iter().map(|&end| i64::from(end));
            ends.take_while(|&end| end <= frame).last().unwrap_or(0)
        };
        let mut repairs = Vec::new();
        for (place, (port, track)) in self.tracks.iter_mut().enumerate() {
            let Track::Events(events) = track else {
                continue;
            };
            let strays = self.strays.iter().filter(|stray| stray.track == place);
            let mut strays = strays.peekable();
            let mut earliest = i64::MIN;
            for (number, event) in events.iter_mut().enumerate() {
                let stray = strays.next_if(|stray| stray.event == number);
                let frame = stray
                    .map_or(event.frame, |stray| stray.nearest)
                    .max(earliest);
                if delay > 0 {
                    earliest = block_start(frame + delay) - delay;
                }
                let stamp = std::mem::replace(&mut event.frame, frame);
                repairs.extend((stamp != frame).then(|| Repair {
                    port: port.clone(),
                    stamp,
                    frame,
                }));
            }
        }
        self.strays.clear();
        repairs.into_iter().min_by_key(|repair| repair.frame)
    }
}
