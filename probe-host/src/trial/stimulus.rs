//! The noise, MIDI and automation of a scenario.

use shm_protocol::formats::description::{PortKind, Role};
use shm_protocol::lv2::uris;

use super::{Parameter, Scenario};
use crate::urid::Uri;
use crate::{Atom, Instance, Random};

pub(super) struct Stimulus<'a> {
    scenario: &'a Scenario,
    random: Random,
    sounding: Vec<u8>,
    position: i32,
}

impl<'a> Stimulus<'a> {
    pub fn new(scenario: &'a Scenario) -> Self {
        Self {
            scenario,
            random: Random::new(2),
            sounding: Vec::new(),
            position: 0,
        }
    }

    /// Fills every input for the block with this number.
    pub fn feed(&mut self, instance: &mut Instance, block: usize) {
        let frames = self.scenario.blocks[block];
        let mut events = self.messages(block);
        // The first part is heard at the defaults, since a random setting may well be silent.
        if block > self.scenario.blocks.len() / 4 {
            events.extend(self.automate(instance).map(|message| (0, message)));
        }
        if frames > 0 {
            events.extend(self.midi(block, frames));
        }
        for index in 0..instance.ports().len() {
            let port = &instance.ports()[index];
            match (port.output, port.kind) {
                (false, PortKind::Audio | PortKind::Cv) => {
                    self.random
                        .fill(&mut instance.audio_mut(index)[..frames as usize]);
                }
                (false, PortKind::Sequence | PortKind::Event) => {
                    let only_midi = port.kind == PortKind::Event;
                    for (frame, atom) in events
                        .iter()
                        .filter(|(_, atom)| !only_midi || atom.as_midi().is_some())
                    {
                        instance.send(index, (*frame).into(), atom);
                    }
                }
                (false, PortKind::Control) if port.role == Some(Role::FreeWheeling) => {
                    instance.set_control(index, 1.0)
                }
                _ => {}
            }
        }
        self.position += frames.cast_signed();
    }

    fn messages(&self, block: usize) -> Vec<(u32, Atom)> {
        let tempo = if block == 0 { 120.0 } else { 173.0 };
        match block {
            0 | 50 => vec![(0, Atom::position(self.position, 1.0, tempo))],
            2 | 70 => vec![(0, Atom::object::<str>(uris::PATCH_GET, &[]))],
            _ => Vec::new(),
        }
    }

    fn automate(&mut self, instance: &mut Instance) -> Option<Atom> {
        let Scenario {
            controls,
            parameters,
            ..
        } = self.scenario;
        for (port, range) in controls {
            match self.random.below(64) {
                0 | 1 => instance.set_control(*port as usize, range.pick(&mut self.random)),
                2 | 3 => {
                    instance.set_control(*port as usize, instance.ports()[*port as usize].default)
                }
                _ => {}
            }
        }
        let Parameter { uri, kind, range } =
            parameters.get(self.random.below(2 * parameters.len() + 1))?;
        Some(Atom::patch_set(
            uri,
            number(kind, range.pick(&mut self.random)),
        ))
    }

    fn midi(&mut self, block: usize, frames: u32) -> Vec<(u32, Atom)> {
        let count = if block == 1 { 3 } else { self.random.below(3) };
        let mut times: Vec<_> = (0..count).map(|_| self.random.bits() % frames).collect();
        times.sort_unstable();
        times
            .into_iter()
            .map(|time| (time, Atom::midi(&self.midi_message())))
            .collect()
    }

    fn midi_message(&mut self) -> Vec<u8> {
        let [choice, key, value, _] = self.random.bits().to_le_bytes().map(|byte| byte & 0x7F);
        match (choice % 12, self.sounding.len()) {
            (_, 0) | (0..=4, ..8) => {
                self.sounding.push(36 + key % 48);
                vec![0x90, 36 + key % 48, value | 0x20]
            }
            (..=7, _) => vec![0x80, self.sounding.remove(0), 64],
            (8, _) => vec![0xB0, 1, value],
            (9, _) => vec![0xE0, key, value],
            (10, _) => vec![0xD0, value],
            _ => vec![0xF0, 0x7D, key, value, 0xF7],
        }
    }
}

#[expect(
    clippy::cast_possible_truncation,
    reason = "the range of such a parameter is whole numbers"
)]
fn number(kind: &str, value: f32) -> Atom {
    match kind {
        _ if kind == uris::ATOM_FLOAT.text() => Atom::float(value),
        _ if kind == uris::ATOM_DOUBLE.text() => Atom::new(kind, &f64::from(value).to_ne_bytes()),
        _ if kind == uris::ATOM_LONG.text() => Atom::long(value as i64),
        _ => Atom::new(kind, &(value as i32).to_ne_bytes()),
    }
}
