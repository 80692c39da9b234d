//! Sets of MIDI notes.

use shm_protocol::lv2::atom::{Event, Types};

/// Every key of every channel.
pub const COUNT: usize = 16 * 128;

const SUSTAIN: u8 = 64;
const SOSTENUTO: u8 = 66;

/// A channel and a key.
pub type Note = (u8, u8);

/// The note that an event starts or ends, and whether it starts it.
#[inline]
pub fn change(event: &Event, types: &Types) -> Option<(Note, bool)> {
    match *event.body {
        [status @ 0x80..=0x9f, key @ ..0x80, velocity] if event.kind == types.midi => {
            Some(((status & 0x0f, key), status >= 0x90 && velocity > 0))
        }
        _ => None,
    }
}

#[derive(Default)]
pub struct Notes([u128; 16]);

impl Notes {
    /// Says whether it was not there yet.
    pub fn insert(&mut self, (channel, key): Note) -> bool {
        let keys = &mut self.0[usize::from(channel)];
        std::mem::replace(keys, *keys | 1 << key) & 1 << key == 0
    }

    pub fn remove(&mut self, (channel, key): Note) {
        self.0[usize::from(channel)] &= !(1 << key);
    }

    /// Empties the set, and gives the message that ends each note.
    pub fn end(&mut self) -> impl Iterator<Item = [u8; 3]> + use<> {
        let channels = (0_u8..)
            .zip(std::mem::take(&mut self.0))
            .filter(|&(_, keys)| keys != 0);
        channels.flat_map(|(channel, keys)| {
            (0..128)
                .filter(move |key| keys & 1 << key != 0)
                .map(move |key| [0x80 | channel, key, 0])
        })
    }
}

/// What a stream of events has left sounding.
#[derive(Default)]
pub struct Sounding {
    notes: Notes,
    /// The pedals that are down, as if each were a key. They hold notes past their ends.
    pedals: Notes,
}

impl Sounding {
    #[inline]
    pub fn follow(&mut self, event: &Event, types: &Types) {
        let (set, (note, is_on)) = match (change(event, types), event.body) {
            (Some(change), _) => (&mut self.notes, change),
            (None, &[status @ 0xb0..=0xbf, pedal @ (SUSTAIN | SOSTENUTO), value])
                if event.kind == types.midi =>
            {
                (&mut self.pedals, ((status & 0x0f, pedal), value >= 64))
            }
            _ => return,
        };
        if is_on {
            set.insert(note);
        } else {
            set.remove(note);
        }
    }

    /// Forgets it all, and gives the messages that end it.
    pub fn end(&mut self) -> impl Iterator<Item = [u8; 3]> + use<> {
        let lift = |[status, pedal, _]: [u8; 3]| [0xb0 | (status & 0x0f), pedal, 0];
        self.notes.end().chain(self.pedals.end().map(lift))
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// URIDs as a host might number them.
    pub fn types() -> Types {
        let mut count = 0;
        Types::new(|_| {
            count += 1;
            count
        })
    }

    #[test]
    fn note_on_without_velocity_is_an_end() {
        let types = types();
        let change = |body: &[u8]| {
            change(
                &Event {
                    time: 0,
                    kind: types.midi,
                    body,
                },
                &types,
            )
        };
        assert_eq!(change(&[0x93, 60, 1]), Some(((3, 60), true)));
        assert_eq!(change(&[0x93, 60, 0]), Some(((3, 60), false)));
        assert_eq!(
            [
                change(&[0x90, 200, 1]),
                change(&[0xb0, 1, 1]),
                change(&[0x80, 60])
            ],
            [None; 3]
        );
    }
}
