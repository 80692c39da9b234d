//! The ports of a plugin without a server, for tests of what crosses between the host and the ring.

use lv2_sys::LV2_Event_Buffer;
use shm_protocol::formats::description::{Plugin, Port, PortKind};
use shm_protocol::lv2::atom::{self, HEADER, pair, word};
use shm_protocol::narrow;
use shm_protocol::shm::block;
use shm_protocol::shm::layout::Layout;
use shm_protocol::sys::memory::{Cursor, Pages};

use super::ports::Ports;
use super::staging::{Piece, Staging};
use crate::audio::plan::{Claims, Plan};
use crate::host::Host;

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
const EVENT_OUTPUT: usize = 4;

/// An output of each type, and then a control input and a sequence input.
pub struct Rehearsal {
    ports: Ports,
    staging: Staging,
}

impl Rehearsal {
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
        let kinds: Vec<_> = plugin.ports.iter().map(|port| port.kind).collect();
        let plan = Plan::new(
            &plugin,
            Claims {
                max: Some(FRAMES),
                ..Claims::default()
            },
        );
        let layout = Layout::new(&plugin, &kinds, FRAMES, 0).expect("a small layout");
        Self {
            ports: Ports::new(&plugin),
            staging: Staging::new(&plugin, 48_000.0, host, plan, &layout).expect("memory"),
        }
    }

    /// Takes in a reply's flags and ports, and checks what the host is given. Gives the number of
    /// events in the sequence.
    pub fn take_reply(mut self, reply: &mut [u8]) -> usize {
        let types = self.staging.types;
        let mut outputs = OUTPUTS.map(|_| Pages::guarded(ROOM).expect("memory"));
        let mut old = LV2_Event_Buffer {
            data: outputs[EVENT_OUTPUT].as_raw(),
            header_size: 0,
            stamp_type: 0,
            event_count: 0,
            capacity: narrow(ROOM),
            size: 0,
        };
        for (index, output) in (0..).zip(&mut outputs) {
            output[..HEADER].copy_from_slice(&pair(narrow(ROOM - HEADER), types.chunk));
            self.ports.connect(index, output.as_raw().cast());
        }
        self.ports
            .connect(narrow(EVENT_OUTPUT), (&raw mut old).cast());
        // SAFETY: each port is unconnected, or has a buffer of its type that outlives this.
        let buffers = unsafe { self.ports.buffers(FRAMES) };
        self.staging.open(&buffers, 0);
        let mut reply = Cursor::over(reply);
        let flags = reply.get::<u32>().unwrap_or(0) | block::SIGNALS;
        self.staging.read(
            &mut reply,
            flags,
            Some(Piece {
                frames: FRAMES,
                ..Piece::default()
            }),
            &self.ports,
            0,
        );
        self.staging.emit_controls(&buffers);
        self.staging
            .atom_outputs
            .iter_mut()
            .for_each(|output| output.deliver(&buffers, 0, i64::MAX, false, &types));

        let [(kind, sequence), (single_kind, single)] =
            [SEQUENCE_OUTPUT, ATOM_OUTPUT].map(|port| {
                let atom = &outputs[port];
                (
                    word(atom, 4).unwrap_or(0),
                    &atom[HEADER..][..word(atom, 0).unwrap_or(0) as usize],
                )
            });
        assert!(
            kind == types.sequence
                && types.is_sound(single_kind, single)
                && old.size <= old.capacity
        );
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
    #[cfg(test)]
    pub fn sound_reply(types: &atom::Types) -> Vec<u8> {
        let object = [
            pair(0, types.position),
            pair(9, 0),
            pair(8, types.tuple),
            pair(0, types.int),
        ];
        let events = tests::sequence([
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

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;
    use shm_protocol::lv2::atom::Event;

    use super::*;
    use crate::audio::atom_input::Span;
    use crate::audio::tape::Tape;
    use crate::fuzzing::quiet_host;

    const SEQUENCE_INPUT: u32 = 6;

    pub fn sequence<'a>(events: impl IntoIterator<Item = (i64, u32, &'a [u8])>) -> Vec<u8> {
        let bytes = |(time, kind, body)| {
            let event = Event { time, kind, body };
            [&event.header()[..], body, event.padding()].concat()
        };
        events.into_iter().flat_map(bytes).collect()
    }

    proptest! {
        #![proptest_config(shm_protocol::seeded!(500))]

        /// Pieces of `length` frames are cut without regard to the host's blocks, as in regrouping.
        #[test]
        fn every_event_arrives_once_in_order_and_at_its_frame_however_blocks_are_cut(
            blocks in vec((1..300_u32, vec((any::<u32>(), vec(any::<u8>(), 0..20)), 0..6)), 1..8),
            length in 1..400_i64,
        ) {
            let host = quiet_host();
            let Rehearsal { ports, mut staging } = Rehearsal::new(&host);
            let (mut sent, mut arrived, mut clock, mut start) = (Vec::new(), Vec::new(), 0, 0);
            for (frames, mut events) in blocks.into_iter().chain([(400, Vec::new())]) {
                events.sort_by_key(|(time, _)| time % frames);
                sent.extend(events.iter().map(|(time, body)| (clock + i64::from(time % frames), body.clone())));
                let body = sequence(events.iter().map(|(time, body)| (i64::from(time % frames), 99, &body[..])));
                let mut atom = [&pair(narrow(HEADER + body.len()), host.types.sequence)[..], &pair(0, 0), &body].concat();
                ports.connect(SEQUENCE_INPUT, atom.as_mut_ptr().cast());
                // SAFETY: the one port that is connected has a whole sequence.
                let buffers = unsafe { ports.buffers(frames) };
                prop_assert!(staging.open(&buffers, clock));
                clock += i64::from(frames);
                while start + length <= clock {
                    let mut request = [0; 4096];
                    let span = Span { start, end: start + length, has_recap: false, oldest_note: i64::MIN };
                    staging.atom_inputs[0].write(&mut Cursor::over(&mut request), &buffers, &span, &host.types).unwrap();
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
        fn tape_gives_each_sample_at_its_time_whichever_pieces_go_missing(
            pieces in vec((0..=64_i64, proptest::bool::weighted(0.9)), 1..200),
            delay in 0..200_i64,
        ) {
            let mut tape = Tape::new(2, usize::try_from(delay).unwrap() + 64).unwrap();
            let sample = |time: i64, channel: usize| (i32::try_from(time).unwrap() * 2 + i32::from(channel == 1)).to_ne_bytes();
            let (mut clock, mut whole_from) = (0, delay);
            for (length, arrives) in pieces {
                let (now, due) = (clock..clock + length, clock + delay..clock + delay + length);
                if arrives {
                    let mut channels = 0..;
                    tape.write(due.clone(), clock, |samples| {
                        let channel = channels.next()?;
                        samples.iter_mut().zip(due.clone()).for_each(|(place, time)| *place = sample(time, channel));
                        Some(())
                    });
                } else if length > 0 {
                    whole_from = due.end;
                }
                let held = tape.overlap(&now);
                prop_assert!(now.start < whole_from || held == now);
                for channel in (0..2).filter(|_| !held.is_empty()) {
                    prop_assert_eq!(tape.read(channel, &held), &held.clone().map(|time| sample(time, channel)).collect::<Vec<_>>()[..]);
                }
                clock = now.end;
            }
        }
    }
}
