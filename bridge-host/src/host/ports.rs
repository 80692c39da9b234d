//! The host's buffers. No other part of the stub touches them but through [`Buffers`].

use std::cell::Cell;
use std::ffi::c_void;
use std::ops::Range;
use std::slice;
use std::sync::atomic::{AtomicPtr, AtomicU8, AtomicU32, Ordering::Relaxed};

use lv2_sys::LV2_Event_Buffer;
use shm_protocol::formats::description::{Plugin, PortKind};
use shm_protocol::lv2::atom::{HEADER, Types, pair};
use shm_protocol::narrow;
use shm_protocol::sys::prefetch::{self, Part};

use crate::host::features::Services;
use crate::sys::{cancellation, process};

/// One frame of a signal. It is only ever copied, so every bit survives, and it needs no alignment.
pub type Sample = [u8; 4];

/// What a port's buffer holds.
const NOTHING: u8 = 0;
const CONTROL: u8 = 1;
const SIGNAL: u8 = 2;
const ATOM: u8 = 3;
const OLD_EVENTS: u8 = 4;

fn contents_of(kind: PortKind) -> u8 {
    match kind {
        PortKind::Control => CONTROL,
        PortKind::Audio | PortKind::Cv => SIGNAL,
        PortKind::Sequence | PortKind::Atom => ATOM,
        PortKind::Event => OLD_EVENTS,
        PortKind::Unknown => NOTHING,
    }
}

struct Port {
    buffer: AtomicPtr<u8>,
    /// The bits of a control's last value, which stands in while the port is unconnected or the plugin
    /// down. For an atom output, the room that the host has stated after its header.
    value: AtomicU32,
    contents: AtomicU8,
    is_output: bool,
    is_sequence: bool,
}

impl Port {
    #[inline(always)]
    fn holds(&self, contents: u8) -> bool {
        self.contents.load(Relaxed) == contents
    }
}

pub struct Ports {
    ports: Box<[Port]>,
    /// How many of them the plugin has. It never hears of those that the stub appends.
    own: usize,
}

impl Ports {
    pub fn new(plugin: &Plugin) -> Self {
        let all = plugin
            .ports
            .iter()
            .cloned()
            .chain(plugin.appended_ports().map(|(_, port)| port));
        let ports = all.map(|port| Port {
            buffer: AtomicPtr::default(),
            value: if contents_of(port.kind) == ATOM {
                0
            } else {
                port.default.to_bits()
            }
            .into(),
            contents: contents_of(port.kind).into(),
            is_output: port.output,
            is_sequence: port.kind == PortKind::Sequence,
        });
        Self {
            ports: ports.collect(),
            own: plugin.ports.len(),
        }
    }

    #[inline(always)]
    pub fn connect(&self, index: u32, buffer: *mut c_void) {
        if let Some(port) = self.ports.get(index as usize) {
            port.buffer.store(buffer.cast(), Relaxed);
        }
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch::bytes(self.ports.as_ptr().addr(), 128);
    }

    /// The memory that a block uses of it.
    pub fn part(&self) -> Part {
        Part::of_list(&self.ports)
    }

    /// Follows ports that have morphed between controls and signals.
    pub fn set_kinds(&self, kinds: &[PortKind]) {
        for (port, contents) in self
            .ports
            .iter()
            .zip(kinds.iter().copied().map(contents_of))
        {
            if contents.max(port.contents.load(Relaxed)) <= SIGNAL {
                port.contents.store(contents, Relaxed);
            }
        }
    }

    #[inline(always)]
    pub fn value(&self, index: u32) -> u32 {
        self.ports[index as usize].value.load(Relaxed)
    }

    #[inline(always)]
    pub fn set_value(&self, index: u32, bits: u32) {
        let port = &self.ports[index as usize];
        if port.holds(CONTROL) {
            port.value.store(bits, Relaxed);
        }
    }

    fn control_inputs(&self) -> impl Iterator<Item = (u32, &Port)> {
        (0..)
            .zip(&self.ports[..self.own])
            .filter(|(_, port)| port.holds(CONTROL) && !port.is_output)
    }

    /// The control inputs as they last were.
    pub fn controls(&self) -> Vec<(u32, f32)> {
        self.control_inputs()
            .map(|(index, port)| (index, f32::from_bits(port.value.load(Relaxed))))
            .collect()
    }

    /// The control inputs that the host has changed since the last block. Some plugins read theirs in
    /// `activate`. A buffer need only exist during `run`, so the kernel does the reading.
    pub fn peek_controls(&self) -> Vec<(u32, f32)> {
        let peek = |(index, port): (u32, &Port)| {
            let address = Some(port.buffer.load(Relaxed).expose_provenance())
                .filter(|&address| address != 0)?;
            let bits = process::peek(address)?;
            (port.value.swap(bits, Relaxed) != bits).then(|| (index, f32::from_bits(bits)))
        };
        self.control_inputs().filter_map(peek).collect()
    }

    /// # Safety
    /// While the result lives, each port that it is asked for is connected to null or to a buffer of
    /// its type for `frames`, and no other thread uses those buffers. An atom output's header states
    /// its room when it is [opened](Buffers::open_atom), and it keeps that room until then again.
    #[inline(always)]
    pub unsafe fn buffers(&self, frames: u32) -> Buffers<'_> {
        Buffers {
            ports: self,
            frames,
            is_lent: Cell::new(false),
        }
    }
}

/// The host's buffers during a call that may use them. A port that is asked for as another type counts
/// as unconnected. Buffers may be shared, so each is lent to a closure, and only one at a time.
pub struct Buffers<'a> {
    ports: &'a Ports,
    frames: u32,
    is_lent: Cell<bool>,
}

impl<'a> Buffers<'a> {
    #[inline(always)]
    pub fn ports(&self) -> &'a Ports {
        self.ports
    }

    #[inline(always)]
    pub fn frames(&self) -> u32 {
        self.frames
    }

    #[inline(always)]
    fn port(&self, index: u32) -> &Port {
        &self.ports.ports[index as usize]
    }

    #[inline(always)]
    fn pointer(&self, index: u32, contents: u8) -> Option<*mut u8> {
        let port = self.port(index);
        Some(port.buffer.load(Relaxed))
            .filter(|buffer| !buffer.is_null() && port.holds(contents) && !self.is_lent.get())
    }

    #[inline(always)]
    fn lend<T>(&self, visit: impl FnOnce() -> T) -> Option<T> {
        self.is_lent.set(true);
        let result = visit();
        self.is_lent.set(false);
        Some(result)
    }

    /// Where a port is connected, or zero.
    #[inline(always)]
    pub fn address(&self, index: u32) -> usize {
        self.port(index).buffer.load(Relaxed).addr()
    }

    /// The bits of a control, which are remembered.
    #[inline(always)]
    pub fn control(&self, index: u32) -> u32 {
        let Some(buffer) = self.pointer(index, CONTROL) else {
            return self.ports.value(index);
        };
        // SAFETY: a control's buffer is one float.
        let bits = unsafe { buffer.cast::<u32>().read_unaligned() };
        self.port(index).value.store(bits, Relaxed);
        bits
    }

    #[inline(always)]
    pub fn set_control(&self, index: u32, bits: u32) {
        if let Some(buffer) = self.pointer(index, CONTROL) {
            // SAFETY: a control's buffer is one float.
            unsafe { buffer.cast::<u32>().write_unaligned(bits) }
        }
    }

    #[inline(always)]
    fn samples(&self, index: u32, range: &Range<usize>) -> Option<*mut Sample> {
        assert!(range.start <= range.end && range.end <= self.frames as usize);
        Some(
            self.pointer(index, SIGNAL)?
                .cast::<Sample>()
                .wrapping_add(range.start),
        )
    }

    /// Lends frames of a signal, if it is connected.
    #[inline(always)]
    pub fn signal<T>(
        &self,
        index: u32,
        range: Range<usize>,
        read: impl FnOnce(&[Sample]) -> T,
    ) -> Option<T> {
        // SAFETY: the range lies within the block.
        let samples = unsafe { slice::from_raw_parts(self.samples(index, &range)?, range.len()) };
        self.lend(|| read(samples))
    }

    /// Lends frames of a signal output, if it is connected.
    #[inline(always)]
    pub fn signal_mut<T>(
        &self,
        index: u32,
        range: Range<usize>,
        write: impl FnOnce(&mut [Sample]) -> T,
    ) -> Option<T> {
        // SAFETY: the range lies within the block.
        let samples =
            unsafe { slice::from_raw_parts_mut(self.samples(index, &range)?, range.len()) };
        self.lend(
            #[inline(always)]
            || write(samples),
        )
    }

    /// An atom port's size and type. jalv aligns them only to four bytes.
    #[inline(always)]
    pub fn atom_header(&self, index: u32) -> Option<[u32; 2]> {
        // SAFETY: an atom port's buffer starts with a header.
        self.pointer(index, ATOM)
            .map(|buffer| unsafe { buffer.cast::<[u32; 2]>().read_unaligned() })
    }

    /// Lends an atom input's type and body, if it is connected.
    #[inline(always)]
    pub fn atom<T>(&self, index: u32, read: impl FnOnce(u32, &[u8]) -> T) -> Option<T> {
        let [size, kind] = self.atom_header(index)?;
        // SAFETY: the host's header says how many bytes follow it.
        let body =
            unsafe { slice::from_raw_parts(self.pointer(index, ATOM)?.add(HEADER), size as usize) };
        self.lend(|| read(kind, body))
    }

    /// Notes the room that the host gives an atom output for this block, and gives the header.
    #[inline(always)]
    pub fn open_atom(&self, index: u32) -> Option<[u32; 2]> {
        self.atom_header(index)
            .inspect(|&[room, _]| self.port(index).value.store(room, Relaxed))
    }

    /// Has the host enlarge an atom output to `size` bytes, and gives its status.
    pub fn resize_atom(&self, index: u32, size: u32, host: &Services) -> Option<u32> {
        self.pointer(index, ATOM)?;
        let _held = cancellation::Held::new();
        let status = host.resize(index, size as usize)?;
        if status == 0 {
            self.port(index)
                .value
                .fetch_max(size.saturating_sub(narrow(HEADER)), Relaxed);
        }
        Some(status)
    }

    /// Lends an atom output's room. Its header is then set to the size and type that `write` gives.
    #[inline(always)]
    pub fn atom_mut(
        &self,
        index: u32,
        write: impl FnOnce(&mut [u8]) -> Option<[u32; 2]>,
    ) -> Option<()> {
        let room = self.ports.value(index);
        // SAFETY: the host has stated this much room.
        let atom = unsafe {
            slice::from_raw_parts_mut(self.pointer(index, ATOM)?, HEADER + room as usize)
        };
        let [size, kind] = self.lend(|| write(&mut atom[HEADER..]))??;
        atom[..HEADER].copy_from_slice(&pair(size.min(room), kind));
        Some(())
    }

    /// Lends a port of the old event extension: all the room of its data, and its size and count of events.
    pub fn old_events<T>(
        &self,
        index: u32,
        visit: impl FnOnce(&mut [u8], &mut u32, &mut u32) -> T,
    ) -> Option<T> {
        // SAFETY: such a port's buffer is this structure, whose data has the room that it states.
        let (buffer, data) = unsafe {
            let buffer = &mut *self.pointer(index, OLD_EVENTS)?.cast::<LV2_Event_Buffer>();
            let data = Some(buffer.data).filter(|data| !data.is_null())?;
            let data = slice::from_raw_parts_mut(data, buffer.capacity as usize);
            (buffer, data)
        };
        self.lend(|| visit(data, &mut buffer.size, &mut buffer.event_count))
    }

    /// Leaves every output empty.
    #[cold]
    pub fn silence(&self, types: &Types) {
        for (index, port) in (0..)
            .zip(&self.ports.ports)
            .filter(|(_, port)| port.is_output)
        {
            self.signal_mut(index, 0..self.frames as usize, |samples| {
                samples.fill([0; 4])
            });
            if port.is_sequence && self.open_atom(index).is_some() {
                self.atom_mut(index, |body| {
                    body.get_mut(..HEADER)?.fill(0);
                    Some([narrow(HEADER), types.sequence])
                });
            }
        }
    }
}

/// Buffers of the stub's own, in the place of a host's. Each ends at a page that faults.
#[cfg(any(test, feature = "fuzzing"))]
pub struct OwnBuffers {
    pub pages: Vec<shm_protocol::sys::memory::Pages>,
    size: u32,
}

#[cfg(any(test, feature = "fuzzing"))]
impl OwnBuffers {
    pub fn new(count: usize, size: u32) -> Self {
        let page = |_| shm_protocol::sys::memory::Pages::guarded(size as usize).expect("memory");
        Self {
            pages: (0..count).map(page).collect(),
            size,
        }
    }

    /// Connects every port for as long as `visit` takes.
    pub fn with<T>(&mut self, ports: &Ports, frames: u32, visit: impl FnOnce(&Buffers) -> T) -> T {
        assert!(
            self.pages.len() == ports.ports.len()
                && self
                    .pages
                    .iter()
                    .all(|pages| pages.len() == self.size as usize)
        );
        assert!(frames <= self.size / 4 && self.size >= 8);
        let mut old = Vec::with_capacity(self.pages.len());
        for (port, pages) in ports.ports.iter().zip(&self.pages) {
            let stated = shm_protocol::lv2::atom::word(pages, 0).unwrap_or(0);
            assert!(!port.holds(ATOM) || stated.max(port.value.load(Relaxed)) <= self.size - 8);
            old.push(LV2_Event_Buffer {
                data: pages.as_raw(),
                header_size: 0,
                stamp_type: 0,
                event_count: 0,
                capacity: self.size,
                size: 0,
            });
            let structure = old.as_mut_ptr().wrapping_add(old.len() - 1).cast();
            port.buffer.store(
                if port.holds(OLD_EVENTS) {
                    structure
                } else {
                    pages.as_raw()
                },
                Relaxed,
            );
        }
        // SAFETY: each port has a buffer of its type, whose size was checked.
        let result = visit(&unsafe { ports.buffers(frames) });
        assert!(old.iter().all(|buffer| buffer.size <= buffer.capacity));
        result
    }
}
