//! An atom or event input: from the host's buffer, through a queue, into requests.

use std::io;
use std::sync::Arc;

use shm_protocol::formats::description::PortKind;
use shm_protocol::lv2::atom::{self, Event, HEADER, Types};
use shm_protocol::shm::layout::AtomPort;
use shm_protocol::sys::memory::Cursor;

use super::catch_up::CatchUp;
use super::notes;
use super::queue::{Queue, Verdict};
use crate::host::confinement::Confinement;
use crate::host::ports::Buffers;

/// Which of the waiting events a request takes.
pub struct Span {
    /// The time of the request's first frame.
    pub start: i64,
    /// Those from this time on are for a later one.
    pub end: i64,
    /// Whether catching up comes first, which supersedes any position from before `start`.
    pub has_catch_up: bool,
    /// Notes from before this time are not started any more.
    pub oldest_note: i64,
}

pub struct AtomInput {
    port: AtomPort,
    queue: Queue,
    catch_up: Box<CatchUp>,
    unit: u32,
    confinement: Option<Arc<Confinement>>,
}

fn put_event(request: &mut Cursor, event: Event) -> Option<()> {
    request.write(&event.header())?;
    request.write(event.body)?;
    request.write(event.padding())
}

impl AtomInput {
    pub fn new(
        port: AtomPort,
        catch_up: CatchUp,
        confinement: Option<Arc<Confinement>>,
    ) -> io::Result<Self> {
        Ok(Self {
            port,
            queue: Queue::new(port.capacity as usize)?,
            catch_up: Box::new(catch_up),
            unit: 0,
            confinement,
        })
    }

    /// Takes over what the same port of an earlier layout remembers.
    pub fn take_over(&mut self, old: &mut Self, types: &Types) {
        std::mem::swap(&mut self.catch_up, &mut old.catch_up);
        old.queue.take(|event| {
            self.push(event, types);
            Verdict::Done
        });
    }

    fn push(&mut self, event: Event, types: &Types) -> bool {
        if let Some(confinement) = &self.confinement {
            confinement.note_input(event.kind, event.body);
        }
        event.size() <= self.port.capacity as usize && self.queue.push(event, types)
    }

    /// Queues the events of the host's block, which starts at `start`. Says whether all had room.
    #[inline(never)]
    pub fn receive(&mut self, buffers: &Buffers, start: i64, types: &Types) -> bool {
        let mut is_whole = true;
        let (index, kind, mut unit) = (self.port.index, self.port.kind, self.unit);
        // Qtractor stamps events one frame past the block, and a plugin gets them as it would natively.
        let mut push = |event: Event| {
            is_whole &= self.push(
                Event {
                    time: start + event.time.clamp(0, buffers.frames().into()),
                    ..event
                },
                types,
            )
        };
        match kind {
            // A chunk is empty room: the host has shared the buffer with an output.
            PortKind::Sequence => buffers.atom(index, |kind, body| {
                if kind != types.chunk
                    && let Some((head, events)) = body.split_first_chunk::<HEADER>()
                {
                    unit = atom::word(head, 0).unwrap_or(0);
                    atom::events(events).for_each(push);
                }
            }),
            PortKind::Event => buffers.old_events(index, |data, size, _| {
                atom::old_events(&data[..data.len().min(*size as usize)]).for_each(&mut push)
            }),
            _ => buffers.atom(index, |kind, body| {
                if let Some(confinement) = &self.confinement {
                    confinement.note_input(kind, body);
                }
                is_whole = body.len() <= self.port.capacity as usize
            }),
        };
        self.unit = unit;
        is_whole
    }

    /// Writes the port's part of a request.
    #[inline(never)]
    pub fn write(
        &mut self,
        request: &mut Cursor,
        buffers: &Buffers,
        span: &Span,
        types: &Types,
    ) -> Option<()> {
        let capacity = self.port.capacity as usize;
        if self.port.kind == PortKind::Atom {
            let mut put = |kind: u32, body: &[u8]| {
                request
                    .put([kind, 0])
                    .and_then(|()| request.put_sized(body))
            };
            let written = buffers.atom(self.port.index, |kind, body| {
                if body.len() <= capacity {
                    put(kind, body)
                } else {
                    put(0, &[])
                }
            });
            return written.unwrap_or_else(|| put(0, &[]));
        }
        request.put([types.sequence, self.unit])?;
        request.put_sized_with(|request| {
            let mut room = capacity;
            self.queue.take(|event| {
                if event.time >= span.end || event.size() > room {
                    return Verdict::Wait;
                }
                let is_superseded = self.catch_up.note(&event, types)
                    && span.has_catch_up
                    && event.time < span.start;
                let is_too_old = event.time < span.oldest_note
                    && notes::change(&event, types).is_some_and(|(_, is_on)| is_on);
                if !is_superseded && !is_too_old {
                    room -= event.size();
                    put_event(
                        request,
                        Event {
                            time: (event.time - span.start).max(0),
                            ..event
                        },
                    );
                }
                Verdict::Done
            });
        })
    }

    /// Writes the events that bring a plugin up to `time`.
    #[cold]
    pub fn write_catch_up(
        &self,
        request: &mut Cursor,
        time: i64,
        with_controllers: bool,
        types: &Types,
    ) -> Option<()> {
        request.put_sized_with(|request| {
            self.catch_up.position(time, types, |event| {
                put_event(request, event);
            });
            if with_controllers {
                self.catch_up.controllers(types, |event| {
                    put_event(request, event);
                });
            }
        })
    }
}
