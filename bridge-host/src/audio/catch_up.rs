//! What a plugin that has missed blocks, or has just been restarted, must be told first: where the
//! transport is by now, and how the MIDI controllers stand.

use shm_protocol::lv2::atom::{self, Event, Types};
use shm_protocol::lv2::uris;

use crate::host::Host;

/// Room for a position with every property that LV2 defines.
const POSITION_SIZE: usize = 512;
const UNSET: u8 = 0xff;
/// Where a channel's program is kept, after its controllers.
const PROGRAM: usize = 128;
const BANK: [u8; 2] = [0, 32];

/// The keys of a position, in the order of [`Keys::URIS`].
#[derive(Clone, Copy)]
pub struct Keys([u32; 7]);

impl Keys {
    const URIS: [&std::ffi::CStr; 7] = [
        uris::TIME_FRAME,
        uris::TIME_BEAT,
        uris::TIME_BAR,
        uris::TIME_BAR_BEAT,
        uris::TIME_SPEED,
        uris::TIME_BEATS_PER_MINUTE,
        uris::TIME_BEATS_PER_BAR,
    ];

    pub fn new(host: &Host) -> Self {
        Self(Self::URIS.map(|uri| host.urids.map(uri)))
    }
}

struct Position {
    time: i64,
    kind: u32,
    size: usize,
    body: [u8; POSITION_SIZE],
}

pub struct CatchUp {
    keys: Keys,
    rate: f64,
    position: Option<Position>,
    channels: [[u8; PROGRAM + 1]; 16],
}

/// Whether a controller is a setting. Data entry and channel modes are commands, and must not be repeated.
fn is_setting(controller: u8) -> bool {
    !matches!(controller, 6 | 38 | 96..=101 | 120..)
}

impl CatchUp {
    pub fn new(keys: Keys, rate: f64) -> Self {
        Self {
            keys,
            rate,
            position: None,
            channels: [[UNSET; PROGRAM + 1]; 16],
        }
    }

    /// Remembers an event on its way to the plugin, and says whether it is a position that was kept.
    #[inline]
    pub fn note(&mut self, event: &Event, types: &Types) -> bool {
        if event.kind == types.midi {
            match *event.body {
                [status @ 0xb0..=0xbf, controller, value] if is_setting(controller) => {
                    self.channels[usize::from(status & 0x0f)][usize::from(controller)] = value
                }
                [status @ 0xb0..=0xbf, 121, _] => {
                    self.channels[usize::from(status & 0x0f)][..PROGRAM].fill(UNSET)
                }
                [status @ 0xc0..=0xcf, program] => {
                    self.channels[usize::from(status & 0x0f)][PROGRAM] = program
                }
                _ => {}
            }
            return false;
        }
        let is_position =
            types.class(event) == Some(types.position) && event.body.len() <= POSITION_SIZE;
        if is_position {
            let position = self.position.insert(Position {
                time: event.time,
                kind: event.kind,
                size: event.body.len(),
                body: [0; POSITION_SIZE],
            });
            position.body[..position.size].copy_from_slice(event.body);
        }
        is_position
    }

    /// Gives the last position as it has moved on by `time`, unless the plugin is about to get a newer one.
    pub fn position(&self, time: i64, types: &Types, give: impl FnOnce(Event)) {
        let Some(position) = self
            .position
            .as_ref()
            .filter(|position| position.time < time)
        else {
            return;
        };
        let old = &position.body[..position.size];
        let property = |key| atom::properties(old).find(|property| property.key == key);
        let [frame, beat, bar, bar_beat, speed, tempo, meter] = self
            .keys
            .0
            .map(|key| property(key).and_then(|value| types.number(value.kind, value.body)));
        let frames = (time - position.time) as f64 * speed.unwrap_or(0.0);
        let beats = frames / self.rate * tempo.unwrap_or(0.0) / 60.0;
        let bar_beat = bar_beat.map(|old| old + beats);
        let bars = bar_beat
            .zip(meter.filter(|&meter| meter > 0.0))
            .map_or(0.0, |(beat, meter)| (beat / meter).floor());
        let moved = [
            frame.map(|old| old + frames),
            beat.map(|old| old + beats),
            bar.map(|old| old + bars),
            bar_beat.map(|beat| beat - bars * meter.unwrap_or(0.0)),
        ];
        let mut body = position.body;
        for (key, value) in self.keys.0.into_iter().zip(moved) {
            if let Some((property, value)) = property(key).zip(value) {
                types.set_number(property.kind, &mut body[property.offset..], value);
            }
        }
        give(Event {
            time: 0,
            kind: position.kind,
            body: &body[..position.size],
        });
    }

    /// Gives each channel's bank, then its program, and then its other controllers.
    pub fn controllers(&self, types: &Types, mut give: impl FnMut(Event)) {
        for (channel, values) in (0_u8..).zip(&self.channels) {
            let others = (0..128).filter(|controller| !BANK.contains(controller));
            for controller in BANK.into_iter().chain([128]).chain(others) {
                let body: &[u8] = match values[usize::from(controller)] {
                    UNSET => continue,
                    program if usize::from(controller) == PROGRAM => &[0xc0 | channel, program],
                    value => &[0xb0 | channel, controller, value],
                };
                give(Event {
                    time: 0,
                    kind: types.midi,
                    body,
                });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::audio::notes::tests::types;

    const KEYS: Keys = Keys([101, 102, 103, 104, 105, 106, 107]);

    #[test]
    fn position_moves_on_over_bar_lines() {
        let (types, mut catch_up) = (types(), CatchUp::new(KEYS, 48_000.0));
        let mut body = atom::pair(0, types.position).to_vec();
        for (key, value) in KEYS
            .0
            .into_iter()
            .zip([1000.0_f64, 11.0, 2.0, 3.0, 1.0, 120.0, 4.0])
        {
            body.extend(
                [
                    atom::pair(key, 0),
                    atom::pair(8, types.double),
                    value.to_ne_bytes(),
                ]
                .as_flattened(),
            );
        }
        assert!(catch_up.note(
            &Event {
                time: 500,
                kind: types.object,
                body: &body
            },
            &types
        ));
        let at = |time| {
            let mut values = Vec::new();
            catch_up.position(time, &types, |event| {
                values.extend(
                    atom::properties(event.body)
                        .filter_map(|value| types.number(value.kind, value.body)),
                )
            });
            values
        };
        assert_eq!(
            at(500 + 36_000),
            [37_000.0, 12.5, 3.0, 0.5, 1.0, 120.0, 4.0]
        );
        assert!(at(500).is_empty());
    }

    #[test]
    fn settings_are_repeated_after_their_bank_and_program_but_commands_are_not() {
        let (types, mut catch_up) = (types(), CatchUp::new(KEYS, 48_000.0));
        for body in [
            &[0xb1, 7, 1][..],
            &[0xb1, 7, 90],
            &[0xc1, 5],
            &[0xb1, 32, 2],
            &[0xb1, 123, 0],
            &[0xb1, 6, 9],
            &[0x91, 60, 1],
        ] {
            catch_up.note(
                &Event {
                    time: 0,
                    kind: types.midi,
                    body,
                },
                &types,
            );
        }
        let mut repeated = Vec::new();
        catch_up.controllers(&types, |event| repeated.push(event.body.to_vec()));
        assert_eq!(repeated, [&[0xb1, 32, 2][..], &[0xc1, 5], &[0xb1, 7, 90]]);
    }
}
