//! The ports of a plugin without a server, for tests of what crosses between the host and the ring.

use shm_protocol::formats::description::{Plugin, Port, PortKind};
use shm_protocol::lv2::atom::{self, HEADER, pair, word};
use shm_protocol::narrow;
use shm_protocol::shm::block::Flags;
use shm_protocol::sys::memory::Cursor;

use super::plan::{Claims, Format};
use super::staging::{Piece, Staging};
use crate::host::Host;
use crate::host::ports::{OwnBuffers, Ports};

/// Each output has this many bytes. That is a block of audio, and it ends at a page that faults.
const ROOM: usize = 128;
const FRAMES: u32 = 32;
const OUTPUTS: [PortKind; 5] = [
    PortKind::Control,
    PortKind::Audio,
    PortKind::Sequence,
    PortKind::Atom,
    PortKind::Event,
];
const SEQUENCE_OUTPUT: usize = 2;
const ATOM_OUTPUT: usize = 3;

/// An output of each type, and then a control input and a sequence input.
pub struct TestPorts {
    ports: Ports,
    port_count: usize,
    staging: Staging,
}

impl TestPorts {
    pub fn new(host: &Host) -> Self {
        let port = |kind, output| Port {
            kind,
            output,
            ..Port::default()
        };
        let inputs = [PortKind::Control, PortKind::Sequence].map(|kind| port(kind, false));
        let plugin = Plugin {
            ports: OUTPUTS
                .into_iter()
                .map(|kind| port(kind, true))
                .chain(inputs)
                .collect(),
            ..Plugin::default()
        };
        let claims = Claims {
            max: Some(FRAMES),
            ..Claims::default()
        };
        let format = Format::new(&plugin, 48_000.0, claims).expect("a small layout");
        Self {
            ports: Ports::new(&plugin),
            port_count: plugin.ports.len() + plugin.appended_ports().count(),
            staging: Staging::new(&plugin, host, &format).expect("memory"),
        }
    }

    /// Takes in a reply's flags and ports, and checks what the host is given. Gives the number of
    /// events in the sequence.
    pub fn take_reply(mut self, reply: &mut [u8]) -> usize {
        let types = self.staging.types;
        let mut own = OwnBuffers::new(self.port_count, narrow(ROOM));
        for output in &mut own.pages[..OUTPUTS.len()] {
            output[..HEADER].copy_from_slice(&pair(narrow(ROOM - HEADER), types.chunk));
        }
        own.with(&self.ports, FRAMES, |buffers| {
            self.staging.open(buffers, 0);
            let mut reply = Cursor::over(reply);
            let flags = reply.get().unwrap_or(Flags::empty()) | Flags::SIGNALS;
            let piece = Piece {
                frames: FRAMES,
                ..Piece::default()
            };
            self.staging
                .read(&mut reply, flags, Some(piece), &self.ports, 0, |_, _| false);
            self.staging.emit_controls(buffers);
            for output in &mut self.staging.atom_outputs {
                output.deliver(buffers, 0, i64::MAX, false, &types);
            }
        });

        let [(kind, sequence), (single_kind, single)] =
            [SEQUENCE_OUTPUT, ATOM_OUTPUT].map(|port| {
                let atom = &own.pages[port];
                (
                    word(atom, 4).unwrap_or(0),
                    &atom[HEADER..][..word(atom, 0).unwrap_or(0) as usize],
                )
            });
        assert!(kind == types.sequence && types.is_sound(single_kind, single));
        let events = atom::events(&sequence[HEADER..]);
        assert_eq!(
            events.clone().map(|event| event.size()).sum::<usize>(),
            sequence.len() - HEADER
        );
        assert!(
            events
                .clone()
                .all(|event| (0..FRAMES.into()).contains(&event.time)
                    && types.is_sound(event.kind, event.body))
        );
        events.count()
    }

    /// A reply as a server writes it, with a note and an object in each atom output.
    pub fn sound_reply(types: &atom::Types) -> Vec<u8> {
        let object = [
            pair(0, types.position),
            pair(9, 0),
            pair(8, types.tuple),
            pair(0, types.int),
        ];
        let events = sequence([
            (3, types.midi, &[0x90, 60, 1][..]),
            (9, types.object, object.as_flattened()),
        ]);
        let mut reply = vec![0; 4 + 4 + 4 * FRAMES as usize];
        for (kind, bytes) in [
            (types.sequence, &events[..]),
            (types.object, object.as_flattened()),
            (types.sequence, &events),
        ] {
            reply.extend(pair(kind, 0));
            reply.extend(narrow(bytes.len()).to_ne_bytes());
            reply.extend(bytes);
        }
        reply
    }
}

fn sequence<'a>(events: impl IntoIterator<Item = (i64, u32, &'a [u8])>) -> Vec<u8> {
    let bytes = |(time, kind, body)| {
        let event = atom::Event { time, kind, body };
        [&event.header()[..], body, event.padding()].concat()
    };
    events.into_iter().flat_map(bytes).collect()
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;
    use crate::audio::atom_input::Span;
    use crate::audio::output_delay::OutputDelay;

    const SEQUENCE_INPUT: usize = 6;

    proptest! {
        #![proptest_config(shm_protocol::seeded!(500))]

        /// Pieces of `length` frames are cut without regard to the host's blocks, as in regrouping.
        #[test]
        fn every_event_arrives_once_in_order_and_at_its_frame_however_blocks_are_cut(
            blocks in vec((1..300_u32, vec((any::<u32>(), vec(any::<u8>(), 0..20)), 0..6)), 1..8),
            length in 1..400_i64,
        ) {
            let host = Host::quiet(&std::env::temp_dir());
            let TestPorts { ports, port_count, mut staging } = TestPorts::new(&host);
            let mut own = OwnBuffers::new(port_count, 2048);
            let (mut sent, mut arrived, mut clock, mut start) = (Vec::new(), Vec::new(), 0, 0);
            for (frames, mut events) in blocks.into_iter().chain([(400, Vec::new())]) {
                events.sort_by_key(|(time, _)| time % frames);
                sent.extend(events.iter().map(|(time, body)| (clock + i64::from(time % frames), body.clone())));
                let body = sequence(events.iter().map(|(time, body)| (i64::from(time % frames), 99, &body[..])));
                let atom = [&pair(narrow(HEADER + body.len()), host.types.sequence)[..], &pair(0, 0), &body].concat();
                own.pages[SEQUENCE_INPUT][..atom.len()].copy_from_slice(&atom);
                prop_assert!(own.with(&ports, frames, |buffers| staging.open(buffers, clock)));
                clock += i64::from(frames);
                while start + length <= clock {
                    let mut request = [0; 4096];
                    let span = Span { start, end: start + length, has_catch_up: false, oldest_note: i64::MIN };
                    own.with(&ports, frames, |buffers| staging.atom_inputs[0].write(&mut Cursor::over(&mut request), buffers, &span, &host.types)).unwrap();
                    for event in atom::events(&request[12..][..word(&request, 8).unwrap() as usize]) {
                        prop_assert!((0..length).contains(&event.time));
                        arrived.push((start + event.time, event.body.to_vec()));
                    }
                    start += length;
                }
            }
            prop_assert_eq!(arrived, sent);
        }

        #[test]
        fn delay_gives_each_sample_at_its_time_whichever_pieces_go_missing(
            pieces in vec((0..=64_i64, proptest::bool::weighted(0.9)), 1..200),
            delay in 0..200_i64,
        ) {
            let mut output = OutputDelay::new(2, usize::try_from(delay).unwrap() + 64).unwrap();
            let sample = |time: i64, channel: usize| (i32::try_from(time).unwrap() * 2 + i32::from(channel == 1)).to_ne_bytes();
            let (mut clock, mut whole_from) = (0, delay);
            for (length, arrives) in pieces {
                let (now, due) = (clock..clock + length, clock + delay..clock + delay + length);
                if arrives {
                    let mut channels = 0..;
                    output.write(due.clone(), clock, |samples| {
                        let channel = channels.next()?;
                        samples.iter_mut().zip(due.clone()).for_each(|(place, time)| *place = sample(time, channel));
                        Some(())
                    });
                } else if length > 0 {
                    whole_from = due.end;
                }
                let held = output.overlap(&now);
                prop_assert!(now.start < whole_from || held == now);
                for channel in (0..2).filter(|_| !held.is_empty()) {
                    prop_assert_eq!(output.read(channel, &held), &held.clone().map(|time| sample(time, channel)).collect::<Vec<_>>()[..]);
                }
                clock = now.end;
            }
        }
    }
}
