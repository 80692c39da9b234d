//! Everything that a plugin gave out during a scenario.

use serde::{Deserialize, Serialize};
use shm_protocol::formats::description::{Port, PortKind, Role};

use crate::{Event, Instance, Property, State, StateError};

/// What one port, or one call that returns properties, gave out.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Track {
    /// The bytes of each sample.
    Samples(#[serde(with = "serde_bytes")] Vec<u8>),
    /// The bits of a control after each block.
    Control(Vec<u32>),
    /// The same for a latency port.
    Latency(Vec<u32>),
    /// Events, with frames counted from the start of the scenario.
    Events(Vec<Event>),
    /// Properties in the order of their keys, taken before this frame.
    Properties(u32, Vec<Property>),
}

/// An event that is stamped outside its block.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stray {
    /// The place of its track.
    pub track: usize,
    /// Its place in that track.
    pub event: usize,
    /// The nearest frame of its block.
    pub nearest: i64,
}

/// The outputs of one run.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trace {
    /// The frame after each block.
    pub block_ends: Vec<u32>,
    /// Each track, under its port's symbol or a name in brackets.
    pub tracks: Vec<(String, Track)>,
    /// The events that are stamped outside their block.
    pub strays: Vec<Stray>,
    /// The URIs that were mapped, in order.
    pub urids: Vec<String>,
    /// The last failure that a stub reported, which the output alone may not show.
    pub bridge_failure: Option<String>,
}

impl Trace {
    /// A trace with an empty track for each output among `ports`.
    pub(super) fn new(ports: &[Port]) -> Self {
        let tracks = ports
            .iter()
            .filter_map(|port| Some((port.symbol.clone(), empty_track(port)?)));
        Self {
            tracks: tracks.collect(),
            ..Self::default()
        }
    }

    fn frames(&self) -> u32 {
        self.block_ends.last().copied().unwrap_or(0)
    }

    pub(super) fn record_block(&mut self, instance: &Instance, frames: u32) {
        let start = self.frames();
        self.block_ends.push(start + frames);
        let ports = instance.ports().iter().enumerate();
        let outputs = ports.filter(|(_, port)| empty_track(port).is_some());
        for (place, ((port, _), (_, track))) in outputs.zip(&mut self.tracks).enumerate() {
            match track {
                Track::Samples(bytes) => {
                    bytes.extend_from_slice(&instance.bytes(port)[..4 * frames as usize])
                }
                Track::Control(values) | Track::Latency(values) => {
                    values.push(instance.control(port).to_bits())
                }
                Track::Events(events) => {
                    let malformed = || {
                        vec![Event {
                            frame: 0,
                            atom: crate::Atom {
                                kind: 0,
                                body: b"malformed".into(),
                            },
                        }]
                    };
                    let block = instance.try_events(port).unwrap_or_else(malformed);
                    for Event { frame, atom } in block {
                        let nearest = frame.clamp(0, frames.saturating_sub(1).into());
                        self.strays.extend((nearest != frame).then(|| Stray {
                            track: place,
                            event: events.len(),
                            nearest: nearest + i64::from(start),
                        }));
                        let frame = frame.wrapping_add(start.into());
                        events.push(Event { frame, atom });
                    }
                }
                Track::Properties(..) => {}
            }
        }
    }

    pub(super) fn record_properties(&mut self, name: &str, mut properties: Vec<Property>) {
        properties.sort_by(|a, b| a.key.cmp(&b.key));
        self.tracks.push((
            format!("[{name}]"),
            Track::Properties(self.frames(), properties),
        ));
    }

    pub(super) fn record_state(&mut self, name: &str, state: &Result<State, StateError>) {
        let properties = match state {
            Ok(state) => state.properties.clone(),
            Err(StateError::NoInterface) => return,
            Err(error) => vec![note("error", error.to_string())],
        };
        self.record_properties(name, properties);
    }
}

/// A property that holds text.
pub(super) fn note(key: &str, text: String) -> Property {
    Property {
        key: key.into(),
        kind: String::new(),
        flags: 0,
        value: text.into(),
    }
}

fn empty_track(port: &Port) -> Option<Track> {
    match port.kind {
        _ if !port.output => None,
        PortKind::Audio | PortKind::Cv => Some(Track::Samples(Vec::new())),
        PortKind::Control if port.role == Some(Role::Latency) => Some(Track::Latency(Vec::new())),
        PortKind::Control => Some(Track::Control(Vec::new())),
        PortKind::Sequence | PortKind::Atom | PortKind::Event => Some(Track::Events(Vec::new())),
        PortKind::Unknown => None,
    }
}
