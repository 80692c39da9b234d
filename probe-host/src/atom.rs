//! Atoms and events as values, and their layout in port buffers.

use serde::{Deserialize, Serialize};
use shm_protocol::formats::description::{DefaultValue, PortKind};
use shm_protocol::lv2::uris;

use crate::narrow;
use crate::urid::{self, Uri};

/// An atom, with the URIDs of this process.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Atom {
    /// The URID of its type.
    pub kind: u32,
    /// Its body, without padding.
    #[serde(with = "serde_bytes")]
    pub body: Vec<u8>,
}

/// An atom at a time.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Event {
    /// Its frame.
    pub frame: i64,
    /// Its content.
    pub atom: Atom,
}

impl Atom {
    /// An atom of any type.
    pub fn new(kind: &(impl Uri + ?Sized), body: &[u8]) -> Self {
        Self {
            kind: urid::map(kind),
            body: body.to_vec(),
        }
    }

    /// A MIDI message.
    pub fn midi(bytes: &[u8]) -> Self {
        Self::new(uris::MIDI_EVENT, bytes)
    }

    /// An `atom:Int`.
    pub fn int(value: i32) -> Self {
        Self::new(uris::ATOM_INT, &value.to_ne_bytes())
    }

    /// An `atom:Long`.
    pub fn long(value: i64) -> Self {
        Self::new(uris::ATOM_LONG, &value.to_ne_bytes())
    }

    /// An `atom:Float`.
    pub fn float(value: f32) -> Self {
        Self::new(uris::ATOM_FLOAT, &value.to_ne_bytes())
    }

    /// An `atom:URID`.
    pub fn urid(uri: &(impl Uri + ?Sized)) -> Self {
        Self::new(uris::ATOM_URID, &urid::map(uri).to_ne_bytes())
    }

    /// An `atom:Path`.
    pub fn path(path: &std::path::Path) -> Self {
        Self::new(
            uris::ATOM_PATH,
            &[path.as_os_str().as_encoded_bytes(), &[0]].concat(),
        )
    }

    /// An `atom:Object` of type `class`.
    pub fn object<K: Uri + ?Sized>(class: &(impl Uri + ?Sized), properties: &[(&K, Atom)]) -> Self {
        let properties = properties
            .iter()
            .map(|(key, value)| (urid::map(*key), value.clone()));
        Self::mapped_object(urid::map(class), properties)
    }

    /// A `patch:Set` message.
    pub fn patch_set(property: &(impl Uri + ?Sized), value: Atom) -> Self {
        let properties = [
            (
                "http://lv2plug.in/ns/ext/patch#property",
                Self::urid(property),
            ),
            ("http://lv2plug.in/ns/ext/patch#value", value),
        ];
        Self::object(uris::PATCH_SET, &properties)
    }

    /// A `time:Position` in four-four time, `frame` frames into a song at 48 kHz.
    pub fn position(frame: i32, speed: f32, beats_per_minute: f32) -> Self {
        let beats = frame as f32 / 48_000.0 * beats_per_minute / 60.0;
        #[expect(clippy::cast_possible_truncation, reason = "whole bars are wanted")]
        let bar = (beats / 4.0) as i64;
        let properties = [
            (uris::TIME_FRAME, Self::long(frame.into())),
            (uris::TIME_SPEED, Self::float(speed)),
            (uris::TIME_BAR, Self::long(bar)),
            (uris::TIME_BAR_BEAT, Self::float(beats % 4.0)),
            (c"http://lv2plug.in/ns/ext/time#beatUnit", Self::int(4)),
            (uris::TIME_BEATS_PER_BAR, Self::float(4.0)),
            (uris::TIME_BEATS_PER_MINUTE, Self::float(beats_per_minute)),
        ];
        Self::object(uris::TIME_POSITION, &properties)
    }

    fn mapped_object(class: u32, properties: impl Iterator<Item = (u32, Atom)>) -> Self {
        let mut body = words(0, class);
        for (key, value) in properties {
            body.extend(words(key, 0));
            body.extend(value.padded());
        }
        Self::new(uris::ATOM_OBJECT, &body)
    }

    /// Its header and body, padded to eight bytes.
    pub fn padded(&self) -> Vec<u8> {
        let mut bytes = words(narrow(self.body.len()), self.kind);
        bytes.extend(&self.body);
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        bytes
    }

    /// Its bytes, if it is a MIDI message.
    pub fn as_midi(&self) -> Option<&[u8]> {
        (self.kind == urid::MIDI_EVENT).then_some(&self.body)
    }

    /// The URI of its class, if it is an object.
    pub fn class(&self) -> Option<String> {
        urid::unmap(word(self.object_body()?, 4)?)
    }

    /// The value for `key`, if it is an object that has one.
    pub fn property(&self, key: &(impl Uri + ?Sized)) -> Option<Atom> {
        let mut rest = self.object_body()?.get(8..)?;
        loop {
            let value = Self::read(rest.get(8..)?)?;
            if word(rest, 0)? == urid::map(key) {
                return Some(value);
            }
            rest = rest.get(16 + value.body.len().next_multiple_of(8)..)?;
        }
    }

    fn object_body(&self) -> Option<&[u8]> {
        [uris::ATOM_OBJECT, uris::ATOM_BLANK]
            .map(urid::map)
            .contains(&self.kind)
            .then_some(&self.body)
    }

    /// The atom at the start of `bytes`, if all of it is there.
    pub fn read(bytes: &[u8]) -> Option<Self> {
        let body = bytes.get(8..)?.get(..word(bytes, 0)? as usize)?;
        Some(Self {
            kind: word(bytes, 4)?,
            body: body.to_vec(),
        })
    }
}

impl From<&DefaultValue> for Atom {
    fn from(value: &DefaultValue) -> Self {
        match value {
            DefaultValue::Plain(kind, body) => Self::new(kind, body),
            DefaultValue::Urid(uri) => Self::urid(uri),
            DefaultValue::Vector(kind, size, bodies) => Self::new(
                uris::ATOM_VECTOR,
                &[words(*size, urid::map(kind)), bodies.clone()].concat(),
            ),
            DefaultValue::Tuple(values) => {
                let body: Vec<_> = values
                    .iter()
                    .flat_map(|value| Self::from(value).padded())
                    .collect();
                Self::new(uris::ATOM_TUPLE, &body)
            }
            DefaultValue::Object(class, properties) => Self::mapped_object(
                class.as_ref().map_or(0, urid::map),
                properties
                    .iter()
                    .map(|property| (urid::map(&property.key), (&property.value).into())),
            ),
        }
    }
}

fn words(first: u32, second: u32) -> Vec<u8> {
    [first.to_ne_bytes(), second.to_ne_bytes()].concat()
}

fn field<const N: usize>(bytes: &[u8], at: usize) -> Option<[u8; N]> {
    bytes.get(at..)?.first_chunk().copied()
}

fn word(bytes: &[u8], at: usize) -> Option<u32> {
    field(bytes, at).map(u32::from_ne_bytes)
}

fn put(bytes: &mut [u8], at: usize, value: &[u8]) {
    if let Some(place) = bytes.get_mut(at..at + value.len()) {
        place.copy_from_slice(value);
    }
}

// The offsets in an `LV2_Event_Buffer`, which begins with a pointer. Its events follow it here.
const HEADER_SIZE: usize = size_of::<usize>();
const COUNT: usize = HEADER_SIZE + 4;
const CAPACITY: usize = HEADER_SIZE + 8;
const SIZE: usize = HEADER_SIZE + 12;
const OLD_EVENTS: usize = 24;

/// Makes `buffer` an empty input, or an output that states its capacity.
pub(crate) fn reset(buffer: &mut [u8], kind: PortKind, output: bool) {
    let (size, atom_kind) = match kind {
        PortKind::Event => {
            let events = buffer
                .as_mut_ptr()
                .wrapping_add(OLD_EVENTS)
                .expose_provenance();
            put(buffer, 0, &events.to_ne_bytes());
            put(buffer, HEADER_SIZE, &[0; 16]);
            put(buffer, HEADER_SIZE, &24_u16.to_ne_bytes());
            put(
                buffer,
                CAPACITY,
                &narrow(buffer.len().saturating_sub(OLD_EVENTS)).to_ne_bytes(),
            );
            return;
        }
        _ if output => (narrow(buffer.len().saturating_sub(8)), urid::CHUNK),
        PortKind::Sequence => {
            put(buffer, 8, &[0; 8]);
            (8, urid::SEQUENCE)
        }
        _ => (0, 0),
    };
    put(buffer, 0, &size.to_ne_bytes());
    put(buffer, 4, &atom_kind.to_ne_bytes());
}

/// Appends an event to an input, or replaces a port's single atom. `None` if it does not fit.
pub(crate) fn append(buffer: &mut [u8], kind: PortKind, frame: i64, atom: &Atom) -> Option<()> {
    let size = atom.body.len();
    let (start, header) = match kind {
        PortKind::Event => (OLD_EVENTS + word(buffer, SIZE)? as usize, 12),
        PortKind::Sequence => (8 + word(buffer, 0)? as usize, 16),
        _ => (0, 8),
    };
    let end = start + (header + size).next_multiple_of(8);
    let place = buffer.get_mut(start..end)?;
    place.fill(0);
    put(place, header, &atom.body);
    if kind == PortKind::Event {
        put(place, 0, &u32::try_from(frame).ok()?.to_ne_bytes());
        put(place, 8, &u16::try_from(atom.kind).ok()?.to_ne_bytes());
        put(place, 10, &u16::try_from(size).ok()?.to_ne_bytes());
        put(buffer, COUNT, &(word(buffer, COUNT)? + 1).to_ne_bytes());
        put(buffer, SIZE, &narrow(end - OLD_EVENTS).to_ne_bytes());
        return Some(());
    }
    put(place, header - 8, &narrow(size).to_ne_bytes());
    put(place, header - 4, &atom.kind.to_ne_bytes());
    if kind == PortKind::Sequence {
        put(place, 0, &frame.to_ne_bytes());
        put(buffer, 0, &narrow(end - 8).to_ne_bytes());
    }
    Some(())
}

/// The events in a port's buffer, or `None` if it is malformed. A single atom is an event at frame
/// zero, and an output that the plugin left alone has none.
pub(crate) fn events(buffer: &[u8], kind: PortKind) -> Option<Vec<Event>> {
    let mut rest = match (kind, word(buffer, 4)?) {
        (PortKind::Event, _) => buffer
            .get(OLD_EVENTS..)?
            .get(..word(buffer, SIZE)? as usize)?,
        (_, 0 | urid::CHUNK) => &[],
        (PortKind::Sequence, urid::SEQUENCE) => {
            let body = buffer.get(8..)?.get(..word(buffer, 0)? as usize)?;
            body.get(8..).unwrap_or_default()
        }
        _ => {
            return Some(vec![Event {
                frame: 0,
                atom: Atom::read(buffer)?,
            }]);
        }
    };
    let mut events = Vec::new();
    while !rest.is_empty() {
        let (header, frame, atom) = if kind == PortKind::Event {
            let [kind, size] = [field(rest, 8)?, field(rest, 10)?].map(u16::from_ne_bytes);
            let body = rest.get(12..12 + usize::from(size))?.to_vec();
            (
                12,
                word(rest, 0)?.into(),
                Atom {
                    kind: kind.into(),
                    body,
                },
            )
        } else {
            (
                16,
                i64::from_ne_bytes(field(rest, 0)?),
                Atom::read(&rest[8..])?,
            )
        };
        rest = rest
            .get((header + atom.body.len()).next_multiple_of(8)..)
            .unwrap_or_default();
        events.push(Event { frame, atom });
    }
    Some(events)
}
