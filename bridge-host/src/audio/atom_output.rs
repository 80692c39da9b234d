//! An atom or event output: from replies, checked, through a queue, into the host's buffer.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use shm_protocol::formats::description::PortKind;
use shm_protocol::lv2::atom::{self, Event, HEADER, Types, pair};
use shm_protocol::narrow;
use shm_protocol::shm::block::UNTOUCHED;
use shm_protocol::shm::layout::AtomPort;
use shm_protocol::sys::memory::Cursor;

use super::notes::Sounding;
use super::queue::{Queue, Verdict};
use crate::host::Host;
use crate::host::confinement::Confinement;
use crate::host::ports::Buffers;

/// Less room than this means that the host is not listening (PipeWire, Ardour's latency probe).
/// Plugins do not all cope with that, so they get a usual amount, and what they write is dropped.
const LEAST_ROOM: u32 = 64;
const USUAL_ROOM: u32 = 1 << 16;

pub struct AtomOutput {
    port: AtomPort,
    queue: Queue,
    minimum_size: u32,
    /// The bytes that the host's buffer has after its header, and the type that the host left there.
    room: u32,
    opened_as: u32,
    /// The bytes of events that it holds by now.
    written: usize,
    /// Its header as the stub left it. A host that has changed it has moved on to the next block.
    left: Option<[u32; 2]>,
    unit: u32,
    /// Whether the plugin has written to the port since it was opened.
    is_touched: bool,
    /// The time of the newest event in the queue.
    latest: i64,
    sounding: Box<Sounding>,
    confinement: Option<Arc<Confinement>>,
}

impl AtomOutput {
    pub fn new(
        port: AtomPort,
        minimum_size: u32,
        confinement: Option<Arc<Confinement>>,
    ) -> io::Result<Self> {
        let queue = Queue::new(port.capacity as usize)?;
        Ok(Self {
            port,
            queue,
            minimum_size,
            room: 0,
            opened_as: 0,
            written: 0,
            left: None,
            unit: 0,
            is_touched: false,
            latest: 0,
            sounding: Box::default(),
            confinement,
        })
    }

    /// Takes over what the same port of an earlier layout remembers.
    pub fn take_over(&mut self, old: &mut Self, types: &Types) {
        std::mem::swap(&mut self.sounding, &mut old.sounding);
        old.queue.take(|event| {
            self.queue.push(event, types);
            Verdict::Done
        });
    }

    /// Notes the room that the host gives for this block.
    #[inline(never)]
    pub fn open(&mut self, buffers: &Buffers) {
        self.left = match self.port.kind {
            PortKind::Event => {
                buffers.old_events(self.port.index, |data, _, _| [narrow(data.len()), 0])
            }
            _ => buffers.open_atom(self.port.index),
        };
        [self.room, self.opened_as] = self.left.unwrap_or_default();
        (self.written, self.is_touched) = (0, false);
    }

    /// Writes the port's part of a request.
    #[inline(never)]
    pub fn write(&self, request: &mut Cursor, types: &Types) -> Option<()> {
        let is_listening =
            self.room >= LEAST_ROOM || (self.port.kind == PortKind::Atom && self.room > 0);
        request.put(if is_listening {
            [self.room, self.opened_as]
        } else {
            [USUAL_ROOM.max(self.minimum_size), types.chunk]
        })
    }

    /// Has the host enlarge the buffer to `size` bytes if this is port `index`, and gives its status.
    pub fn resize(&mut self, buffers: &Buffers, index: u32, size: u32, host: &Host) -> Option<u32> {
        let is_possible = index == self.port.index
            && self.port.kind != PortKind::Event
            && size <= self.port.capacity;
        let status = is_possible.then(|| buffers.resize_atom(index, size, &host.services))??;
        if status == 0 {
            self.room = self.room.max(size.saturating_sub(narrow(HEADER)));
        }
        Some(status)
    }

    /// Reads the port's part of a reply, whose frames are due at `due`. It is copied to `scratch`
    /// before it is checked, and an atom that a host could not walk safely is left out.
    #[inline(never)]
    pub fn read(
        &mut self,
        reply: &mut Cursor,
        scratch: &mut [u8],
        due: Range<i64>,
        types: &Types,
    ) -> Option<()> {
        let [kind, unit] = reply.get::<[u32; 2]>()?;
        let bytes = &*reply.get_sized(scratch)?;
        if kind == UNTOUCHED {
            return Some(());
        }
        (self.is_touched, self.unit) = (true, unit);
        let is_single = self.port.kind == PortKind::Atom;
        let mut push = |event: Event| {
            let time = due.start + event.time.clamp(0, (due.end - due.start - 1).max(0));
            if types.is_sound(event.kind, event.body)
                && self.queue.push(Event { time, ..event }, types)
            {
                self.latest = time;
                self.sounding.follow(&event, types);
                if let Some(confinement) = &self.confinement {
                    confinement.note_output(event.kind, event.body);
                }
            }
        };
        if is_single {
            push(Event {
                time: 0,
                kind,
                body: bytes,
            })
        } else {
            atom::events(bytes).for_each(push)
        }
        Some(())
    }

    /// Ends the notes that a plugin which is gone has left sounding.
    pub fn end_notes(&mut self, time: i64, types: &Types) {
        for body in self
            .sounding
            .end()
            .filter(|_| self.port.kind != PortKind::Atom)
        {
            self.queue.push(
                Event {
                    time: time.max(self.latest),
                    kind: types.midi,
                    body: &body,
                },
                types,
            );
        }
    }

    /// Has the host make room for what a pipelined plugin wrote after asking for it.
    pub fn make_room(&mut self, buffers: &Buffers, host: &Host) {
        let needed = narrow(HEADER + self.written + self.queue.size());
        if self.left.is_some() && self.queue.size() > 0 && needed > self.room {
            self.resize(buffers, self.port.index, needed + narrow(HEADER), host);
        }
    }

    /// Adds the events from before `until` to the host's buffer for the block at `start`. What has no room
    /// waits for the next. With `is_faithful`, a buffer that the plugin has not touched stays as it is.
    #[inline(never)]
    pub fn deliver(
        &mut self,
        buffers: &Buffers,
        start: i64,
        until: i64,
        is_faithful: bool,
        types: &Types,
    ) {
        if is_faithful && !self.is_touched && self.queue.size() == 0 {
            return;
        }
        let (index, last) = (
            self.port.index,
            i64::from(buffers.frames().saturating_sub(1)),
        );
        let Self { queue, written, .. } = self;
        let mut fill = |room: &mut [u8], write: fn(&Event, &mut [u8]) -> Option<usize>| {
            let mut count = 0;
            queue.take(|event| {
                let rest = room.get_mut(*written..).unwrap_or_default();
                match (event.time < until).then(|| {
                    write(
                        &Event {
                            time: (event.time - start).clamp(0, last),
                            ..event
                        },
                        rest,
                    )
                }) {
                    Some(Some(size)) => (*written, count) = (*written + size, count + 1),
                    // It would not fit in the next block either.
                    Some(None) if *written == 0 || event.size() > room.len() => {}
                    _ => return Verdict::Wait,
                }
                Verdict::Done
            });
            (narrow(*written), count)
        };
        let is_delivered = match self.port.kind {
            PortKind::Event => buffers.old_events(index, |data, size, count| {
                let (filled, added) = fill(data, |event, room| event.write_old(room));
                (*size, *count) = (filled, count.wrapping_add(added));
            }),
            PortKind::Sequence => buffers.atom_mut(index, |body| {
                let (head, events) = body.split_at_mut_checked(HEADER)?;
                head.copy_from_slice(&pair(self.unit, 0));
                Some([
                    narrow(HEADER) + fill(events, |event, room| event.write(room)).0,
                    types.sequence,
                ])
            }),
            // The last atom that fits wins.
            PortKind::Atom => buffers.atom_mut(index, |body| {
                let mut header = [0, 0];
                queue.take(|event| {
                    if event.time >= until {
                        return Verdict::Wait;
                    }
                    if let Some(room) = body.get_mut(..event.body.len()) {
                        room.copy_from_slice(event.body);
                        header = [narrow(room.len()), event.kind];
                    }
                    Verdict::Done
                });
                Some(header)
            }),
            _ => None,
        };
        if is_delivered.is_none() {
            self.queue.take(|event| {
                if event.time < until {
                    Verdict::Done
                } else {
                    Verdict::Wait
                }
            });
        } else if self.port.kind != PortKind::Event {
            self.left = buffers.atom_header(index);
        }
    }

    /// Whether events that came after `run` can still be added to the host's buffer.
    pub fn can_add(&self, buffers: &Buffers) -> bool {
        let is_unchanged =
            self.port.kind == PortKind::Event || buffers.atom_header(self.port.index) == self.left;
        self.queue.size() > 0 && is_unchanged
    }
}
