//! Events and atoms as plain bytes, which may be unaligned and may lie about their sizes.

use std::ffi::CStr;

use crate::lv2::uris;
use crate::narrow;

/// The size of an atom's header, and also of the unit and padding that start a sequence's body.
pub const HEADER: usize = 8;
/// The size of an event's time and atom header.
pub const EVENT_HEADER: usize = 16;
const OLD_EVENT_HEADER: usize = 12;
/// How deep containers may nest. It bounds the stack that checking them takes.
const MAX_DEPTH: u32 = 32;

/// The `u32` at `offset`.
#[inline]
pub fn word(bytes: &[u8], offset: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(*bytes.get(offset..)?.first_chunk()?))
}

/// Two words as an atom's header, or as the start of a sequence's body.
#[inline]
pub fn pair(first: u32, second: u32) -> [u8; 8] {
    bytemuck::cast([first, second])
}

/// Splits the atom at the start of `bytes` into its type, its body, and what follows its padding.
#[inline]
fn split_atom(bytes: &[u8]) -> Option<(u32, &[u8], &[u8])> {
    let (size, kind) = (word(bytes, 0)? as usize, word(bytes, 4)?);
    let body = bytes[HEADER..].get(..size)?;
    Some((
        kind,
        body,
        bytes
            .get(HEADER + size.next_multiple_of(8)..)
            .unwrap_or(&[]),
    ))
}

/// One event of a sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Event<'a> {
    /// Its time, in frames.
    pub time: i64,
    /// Its atom's type.
    pub kind: u32,
    /// Its atom's body.
    pub body: &'a [u8],
}

impl Event<'_> {
    /// The bytes that it takes in a sequence.
    #[inline]
    pub fn size(&self) -> usize {
        EVENT_HEADER + self.body.len().next_multiple_of(8)
    }

    /// Its time and atom header, as in a sequence.
    #[inline]
    pub fn header(&self) -> [u8; EVENT_HEADER] {
        bytemuck::cast([
            self.time.to_ne_bytes(),
            pair(narrow(self.body.len()), self.kind),
        ])
    }

    /// The zeros that follow its body in a sequence.
    #[inline]
    pub fn padding(&self) -> &'static [u8] {
        &[0; 8][..self.size() - EVENT_HEADER - self.body.len()]
    }

    /// Writes it at the start of `room`, if it fits, and returns its size.
    #[inline]
    pub fn write(&self, room: &mut [u8]) -> Option<usize> {
        let (header, rest) = room.get_mut(..self.size())?.split_at_mut(EVENT_HEADER);
        let (body, padding) = rest.split_at_mut(self.body.len());
        header.copy_from_slice(&self.header());
        body.copy_from_slice(self.body);
        padding.fill(0);
        Some(self.size())
    }

    /// Like [`Self::write`], in the format of the old event extension, which has 16-bit sizes and types.
    pub fn write_old(&self, room: &mut [u8]) -> Option<usize> {
        let fields = [
            u16::try_from(self.kind).ok()?,
            u16::try_from(self.body.len()).ok()?,
        ];
        let size = (OLD_EVENT_HEADER + self.body.len()).next_multiple_of(8);
        let room = room.get_mut(..size)?;
        room[..8].copy_from_slice(&pair(u32::try_from(self.time).unwrap_or(0), 0));
        room[8..OLD_EVENT_HEADER].copy_from_slice(bytemuck::bytes_of(&fields));
        room[OLD_EVENT_HEADER..][..self.body.len()].copy_from_slice(self.body);
        Some(size)
    }
}

/// The events in `bytes`, up to the first that does not fit in them.
#[inline]
pub fn events(mut bytes: &[u8]) -> impl Iterator<Item = Event<'_>> + Clone {
    std::iter::from_fn(move || {
        let (time, atom) = bytes.split_first_chunk()?;
        let (kind, body, rest) = split_atom(atom)?;
        bytes = rest;
        Some(Event {
            time: i64::from_ne_bytes(*time),
            kind,
            body,
        })
    })
}

/// Like [`events`], for the data of a buffer of the old event extension. Events of type zero hold a
/// pointer, which means nothing in another process, and are left out.
pub fn old_events(mut bytes: &[u8]) -> impl Iterator<Item = Event<'_>> {
    std::iter::from_fn(move || {
        let [kind, size]: [u16; 2] = bytemuck::cast(word(bytes, 8)?);
        let body = bytes[OLD_EVENT_HEADER..].get(..size.into())?;
        let event = Event {
            time: word(bytes, 0)?.into(),
            kind: kind.into(),
            body,
        };
        bytes = bytes
            .get((OLD_EVENT_HEADER + body.len()).next_multiple_of(8)..)
            .unwrap_or(&[]);
        Some(event)
    })
    .filter(|event| event.kind != 0)
}

/// One property of an object.
pub struct Property<'a> {
    /// Its key.
    pub key: u32,
    /// Its value's type.
    pub kind: u32,
    /// Its value's body.
    pub body: &'a [u8],
    /// Where `body` starts in the object's body.
    pub offset: usize,
}

/// The properties in an object's body, up to the first that does not fit in it.
pub fn properties(object: &[u8]) -> impl Iterator<Item = Property<'_>> {
    let mut bytes = object.get(HEADER..).unwrap_or(&[]);
    std::iter::from_fn(move || {
        let (kind, body, rest) = split_atom(bytes.get(8..)?)?;
        let property = Property {
            key: word(bytes, 0)?,
            kind,
            body,
            offset: object.len() - bytes.len() + 16,
        };
        bytes = rest;
        Some(property)
    })
}

macro_rules! types {
    ($($field:ident = $uri:ident,)*) => {
        /// The host's URIDs for what the bridge looks into.
        #[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
        pub struct Types { $(#[doc = stringify!($uri)] pub $field: u32,)* }

        impl Types {
            /// Maps them all.
            pub fn new(mut map: impl FnMut(&CStr) -> u32) -> Self {
                Self { $($field: map(uris::$uri),)* }
            }
        }
    };
}

types! {
    sequence = ATOM_SEQUENCE,
    chunk = ATOM_CHUNK,
    object = ATOM_OBJECT,
    blank = ATOM_BLANK,
    tuple = ATOM_TUPLE,
    vector = ATOM_VECTOR,
    int = ATOM_INT,
    long = ATOM_LONG,
    float = ATOM_FLOAT,
    double = ATOM_DOUBLE,
    path = ATOM_PATH,
    urid = ATOM_URID,
    midi = MIDI_EVENT,
    position = TIME_POSITION,
    patch_get = PATCH_GET,
    state_changed = STATE_CHANGED,
}

impl Types {
    /// The class of the object in `event`, if it holds one.
    pub fn class(&self, event: &Event) -> Option<u32> {
        word(event.body, 4).filter(|_| event.kind == self.object || event.kind == self.blank)
    }

    /// The value of an atom of any of the four numeric types.
    pub fn number(&self, kind: u32, body: &[u8]) -> Option<f64> {
        Some(match kind {
            _ if kind == self.int => i32::from_ne_bytes(*body.first_chunk()?).into(),
            _ if kind == self.float => f32::from_ne_bytes(*body.first_chunk()?).into(),
            _ if kind == self.long => i64::from_ne_bytes(*body.first_chunk()?) as f64,
            _ if kind == self.double => f64::from_ne_bytes(*body.first_chunk()?),
            _ => return None,
        })
    }

    /// Gives a numeric atom the value of its type that is nearest to `value`.
    #[expect(clippy::cast_possible_truncation)]
    pub fn set_number(&self, kind: u32, body: &mut [u8], value: f64) {
        let bytes: &[u8] = match kind {
            _ if kind == self.int => &(value.round() as i32).to_ne_bytes(),
            _ if kind == self.float => &(value as f32).to_ne_bytes(),
            _ if kind == self.long => &(value.round() as i64).to_ne_bytes(),
            _ if kind == self.double => &value.to_ne_bytes(),
            _ => &[],
        };
        if let Some(body) = body.get_mut(..bytes.len()) {
            body.copy_from_slice(bytes);
        }
    }

    /// Whether every atom inside this one lies within it, so that a host can walk it safely.
    pub fn is_sound(&self, kind: u32, body: &[u8]) -> bool {
        self.walk(kind, body, &mut |_, _| ())
    }

    /// Passes the type and body of each atom within this one that is no container to `visit`, and says
    /// whether it [is sound](Self::is_sound). It stops at the first that is not.
    pub fn walk(&self, kind: u32, body: &[u8], visit: &mut dyn FnMut(u32, &[u8])) -> bool {
        self.walk_within(kind, body, MAX_DEPTH, visit)
    }

    fn walk_within(
        &self,
        kind: u32,
        body: &[u8],
        depth: u32,
        visit: &mut dyn FnMut(u32, &[u8]),
    ) -> bool {
        // The bytes before the first child, and before each child's atom header.
        let (lead, prefix) = match kind {
            _ if kind == self.object || kind == self.blank || kind == self.sequence => (8, 8),
            _ if kind == self.tuple => (0, 0),
            _ if kind == self.vector => {
                return body.len() == 8
                    || word(body, 0).is_some_and(|size| size > 0 && body.len() > 8);
            }
            _ => {
                visit(kind, body);
                return true;
            }
        };
        let Some(mut bytes) = body.get(lead..).filter(|_| depth > 0) else {
            return false;
        };
        while !bytes.is_empty() {
            match bytes.get(prefix..).and_then(split_atom) {
                Some((kind, body, rest)) if self.walk_within(kind, body, depth - 1, visit) => {
                    bytes = rest
                }
                _ => return false,
            }
        }
        true
    }
}
