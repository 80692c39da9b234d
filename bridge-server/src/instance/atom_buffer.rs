//! The buffer of one atom port, or of one port of the old event extension.

use std::io;

use lv2_sys::LV2_Event_Buffer;
use shm_protocol::formats::description::PortKind;
use shm_protocol::lv2::atom::{self, Event, HEADER, Types, pair, word};
use shm_protocol::narrow;
use shm_protocol::shm::block::UNTOUCHED;
use shm_protocol::shm::layout::{AtomPort, PROLOGUE_SIZE};
use shm_protocol::sys::memory::{Cursor, Pages};

use crate::host::Change;

/// Where a sequence's events start.
const EVENTS: usize = 2 * HEADER;
/// Where an old event buffer's data starts, after its structure.
const OLD_EVENTS: usize = 64;

pub struct AtomBuffer {
    pub port: AtomPort,
    /// An atom. For an old event port it is the sequence that crosses the link.
    atom: Pages,
    /// What an old event port is connected to.
    old: Option<Pages>,
    /// An output's header as it was before `run`.
    opened: [u8; HEADER],
    /// How many bytes of an output's events have crossed since then.
    sent: usize,
}

/// What an event may do to a plugin's state. Notes and the transport leave that alone.
fn change_by(types: &Types, event: &Event) -> Change {
    match (event.body.first(), types.class(event)) {
        (Some(0xb0..=0xbf), _) if event.kind == types.midi => Change::Made,
        // A program change, or a system exclusive message.
        (Some(0xc0..=0xcf | 0xf0), _) if event.kind == types.midi => Change::Requested,
        _ if event.kind == types.midi => Change::None,
        (_, Some(class)) if class == types.position || class == types.patch_get => Change::None,
        _ => Change::Requested,
    }
}

impl AtomBuffer {
    pub fn new(port: AtomPort, types: &Types) -> io::Result<Self> {
        let size = EVENTS + port.capacity as usize + PROLOGUE_SIZE;
        let old = (port.kind == PortKind::Event)
            .then(|| Pages::guarded(OLD_EVENTS + size))
            .transpose()?;
        let mut buffer = Self {
            port,
            atom: Pages::guarded(size)?,
            old,
            opened: [0; HEADER],
            sent: 0,
        };
        if port.kind != PortKind::Atom {
            buffer.atom[..HEADER].copy_from_slice(&pair(narrow(HEADER), types.sequence));
        }
        buffer.opened.copy_from_slice(&buffer.atom[..HEADER]);
        buffer.present();
        Ok(buffer)
    }

    /// What the port is connected to.
    pub fn as_raw(&self) -> *mut u8 {
        self.old.as_ref().unwrap_or(&self.atom).as_raw()
    }

    fn size(&self) -> usize {
        word(&self.atom, 0).unwrap_or(0) as usize
    }

    /// Takes in an input, and says what it may do to the plugin's state.
    #[inline(never)]
    pub fn read(&mut self, types: &Types, input: &mut Cursor) -> Option<Change> {
        let [kind, unit] = input.get::<[u32; 2]>()?;
        let start = if self.port.kind == PortKind::Atom {
            HEADER
        } else {
            EVENTS
        };
        let body = input.get_sized(self.atom[start..].get_mut(..self.port.capacity as usize)?)?;
        let (size, changed) = (
            start - HEADER + body.len(),
            atom::events(if start == EVENTS { body } else { &[] })
                .map(|event| change_by(types, &event))
                .max()
                .unwrap_or_default(),
        );
        self.atom[..HEADER].copy_from_slice(&pair(narrow(size), kind));
        if start == EVENTS {
            self.atom[HEADER..EVENTS].copy_from_slice(&pair(unit, 0));
        }
        Some(changed)
    }

    /// Puts events before those of an input.
    #[inline(never)]
    pub fn read_prologue(&mut self, input: &mut Cursor) -> Option<()> {
        let added = input.get::<u32>()? as usize;
        if added > 0 {
            let size = Some(self.size()).filter(|_| added <= PROLOGUE_SIZE)?;
            self.atom.copy_within(EVENTS..HEADER + size, EVENTS + added);
            input.read(&mut self.atom[EVENTS..][..added])?;
            self.atom[..4].copy_from_slice(&narrow(size + added).to_ne_bytes());
        }
        Some(())
    }

    /// Shows an old event port the events of its input.
    #[inline(never)]
    pub fn present(&mut self) {
        let size = self.size();
        if let Some(old) = &mut self.old {
            let (mut used, mut count) = (0, 0);
            for event in atom::events(&self.atom[EVENTS..HEADER + size]) {
                if let Some(written) = event.write_old(&mut old[OLD_EVENTS + used..]) {
                    (used, count) = (used + written, count + 1);
                }
            }
            describe_old(old, self.port.capacity, narrow(used), count);
        }
    }

    /// Readies an output with the room that the host's buffer has.
    #[inline(never)]
    pub fn open(&mut self, input: &mut Cursor) -> Option<()> {
        let [capacity, kind] = input.get::<[u32; 2]>()?;
        self.open_with(capacity, kind);
        Some(())
    }

    /// Readies an output with this much room, as an atom of this type.
    #[inline(always)]
    pub fn open_with(&mut self, capacity: u32, kind: u32) {
        let capacity = capacity.min(self.port.capacity);
        self.opened = pair(capacity, kind);
        self.atom[..HEADER].copy_from_slice(&self.opened);
        self.old
            .iter_mut()
            .for_each(|old| describe_old(old, capacity, 0, 0));
        self.sent = 0;
    }

    /// Writes an empty sequence to an output, in the plugin's place.
    pub fn write_nothing(&mut self, types: &Types) {
        let empty = [pair(narrow(HEADER), types.sequence), pair(0, 0)];
        if self.port.kind == PortKind::Sequence {
            self.atom[..EVENTS].copy_from_slice(empty.as_flattened());
        }
    }

    /// Writes what is new in an output, and says whether it announces a change of state.
    #[inline(never)]
    pub fn write(&mut self, types: &Types, output: &mut Cursor) -> Option<bool> {
        self.collect_old(types);
        let kind = word(&self.atom, 4)?;
        let body = &self.atom[HEADER..][..self.size().min(HEADER + self.port.capacity as usize)];
        let is_untouched = self.atom[..HEADER] == self.opened;
        let (kind, unit, new) = match self.port.kind {
            _ if is_untouched => (UNTOUCHED, 0, &[][..]),
            PortKind::Atom => (
                kind,
                0,
                &body[..body.len().min(self.port.capacity as usize)],
            ),
            _ if kind == types.sequence => (
                kind,
                word(body, 0).unwrap_or(0),
                body.get(HEADER + self.sent..).unwrap_or(&[]),
            ),
            _ => (types.sequence, 0, &[][..]),
        };
        output.put([kind, unit])?;
        output.put_sized(new)?;
        let announces = kind == types.sequence
            && atom::events(new).any(|event| types.class(&event) == Some(types.state_changed));
        self.sent += new.len().next_multiple_of(8);
        Some(announces)
    }

    /// Turns what the plugin wrote to an old event port into a sequence.
    fn collect_old(&mut self, types: &Types) {
        let Some(old) = &self.old else { return };
        // SAFETY: the buffer starts with this structure, which any bytes are valid for.
        let size = unsafe { old.as_raw().cast::<LV2_Event_Buffer>().read() }
            .size
            .min(self.port.capacity);
        let mut used = 0;
        for event in atom::old_events(&old[OLD_EVENTS..][..size as usize]) {
            used += event.write(&mut self.atom[EVENTS + used..]).unwrap_or(0);
        }
        self.atom[..EVENTS].copy_from_slice(bytemuck::bytes_of(&[
            pair(narrow(HEADER + used), types.sequence),
            pair(0, 0),
        ]));
    }
}

fn describe_old(old: &mut Pages, capacity: u32, size: u32, event_count: u32) {
    let header_size = u16::try_from(size_of::<LV2_Event_Buffer>()).unwrap_or(0);
    let buffer = LV2_Event_Buffer {
        data: old.as_raw().wrapping_add(OLD_EVENTS),
        header_size,
        stamp_type: 0,
        event_count,
        capacity,
        size,
    };
    // SAFETY: the pages are aligned, and have room for the structure before the data.
    unsafe { old.as_raw().cast::<LV2_Event_Buffer>().write(buffer) };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn playing_is_no_change_and_a_message_may_take_a_while() {
        let mut ids = 1..;
        let types = Types::new(|_| ids.next().unwrap());
        let (position, other) = (pair(0, types.position), pair(0, 999));
        let events: [(u32, &[u8]); 5] = [
            (types.midi, &[0x90, 60, 1]),
            (types.object, &position),
            (types.midi, &[0xb0, 1, 1]),
            (types.midi, &[0xc0, 1]),
            (types.object, &other),
        ];
        let changes = events.map(|(kind, body)| {
            change_by(
                &types,
                &Event {
                    time: 0,
                    kind,
                    body,
                },
            )
        });
        assert_eq!(
            changes,
            [
                Change::None,
                Change::None,
                Change::Made,
                Change::Requested,
                Change::Requested
            ]
        );
    }
}
