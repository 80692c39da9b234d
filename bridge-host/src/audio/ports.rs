//! The host's buffers. No other part of the stub touches them but through [`Buffers`].

use std::ffi::c_void;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicU32, Ordering::Relaxed};
use std::{ptr, slice};

use lv2_sys::LV2_Event_Buffer;
use shm_protocol::formats::description::{Plugin, PortKind};
use shm_protocol::lv2::atom::{HEADER, Types, pair};
use shm_protocol::shm::layout::Layout;

/// One frame of a signal. It is only ever copied, so every bit survives, and it needs no alignment.
pub type Sample = [u8; 4];

#[derive(Default)]
struct Port {
    buffer: AtomicPtr<u8>,
    /// The bits of a control's last value. It stands in while the port is unconnected or the plugin down.
    value: AtomicU32,
    is_control_input: AtomicBool,
    /// Its type, if it is an output that cannot morph.
    output: Option<PortKind>,
}

pub struct Ports(Box<[Port]>);

impl Ports {
    pub fn new(plugin: &Plugin) -> Self {
        let ports = plugin.ports.iter().map(|port| Port {
            buffer: AtomicPtr::default(),
            value: port.default.to_bits().into(),
            is_control_input: (port.kind == PortKind::Control && !port.output).into(),
            output: (port.output && port.morph.is_none()).then_some(port.kind),
        });
        // The plugin never hears of these.
        let appended = plugin.appended_ports().map(|_| Port::default());
        Self(ports.chain(appended).collect())
    }

    #[inline(always)]
    pub fn connect(&self, index: u32, buffer: *mut c_void) {
        if let Some(port) = self.0.get(index as usize) {
            port.buffer.store(buffer.cast(), Relaxed);
        }
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        shm_protocol::sys::memory::prefetch(&*self.0, 128);
    }

    /// Follows ports that have morphed.
    pub fn set_layout(&self, layout: &Layout) {
        for (index, port) in (0..).zip(&self.0) {
            port.is_control_input
                .store(layout.control_inputs.binary_search(&index).is_ok(), Relaxed);
        }
    }

    #[inline(always)]
    pub fn value(&self, index: u32) -> u32 {
        self.0[index as usize].value.load(Relaxed)
    }

    #[inline(always)]
    pub fn set_value(&self, index: u32, bits: u32) {
        self.0[index as usize].value.store(bits, Relaxed);
    }

    fn control_inputs(&self) -> impl Iterator<Item = (u32, &Port)> {
        (0..)
            .zip(&self.0)
            .filter(|(_, port)| port.is_control_input.load(Relaxed))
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
        let process = nix::unistd::getpid().as_raw();
        let peek = |(index, port): (u32, &Port)| {
            let mut bits = 0_u32;
            let from = libc::iovec {
                iov_base: Some(port.buffer.load(Relaxed))
                    .filter(|buffer| !buffer.is_null())?
                    .cast(),
                iov_len: 4,
            };
            let to = libc::iovec {
                iov_base: (&raw mut bits).cast(),
                iov_len: 4,
            };
            // SAFETY: `to` is writable, and the kernel checks `from`.
            let is_read = unsafe { libc::process_vm_readv(process, &to, 1, &from, 1, 0) } == 4;
            (is_read && port.value.swap(bits, Relaxed) != bits)
                .then(|| (index, f32::from_bits(bits)))
        };
        self.control_inputs().filter_map(peek).collect()
    }

    /// # Safety
    /// While the result lives, each port is connected to null or to a buffer of its type for `frames`,
    /// and no other thread uses those buffers.
    #[inline(always)]
    pub unsafe fn buffers(&self, frames: u32) -> Buffers<'_> {
        Buffers {
            ports: self,
            frames,
        }
    }
}

/// The host's buffers during a call that may use them. Each method is for ports of one type, which
/// the layout vouches for. Buffers may be shared, so each is lent to a closure, and one at a time.
pub struct Buffers<'a> {
    pub ports: &'a Ports,
    pub frames: u32,
}

impl Buffers<'_> {
    #[inline(always)]
    fn pointer(&self, index: u32) -> Option<*mut u8> {
        Some(self.ports.0[index as usize].buffer.load(Relaxed)).filter(|buffer| !buffer.is_null())
    }

    /// Where a port is connected, or zero.
    #[inline(always)]
    pub fn address(&self, index: u32) -> usize {
        self.pointer(index).map_or(0, <*mut u8>::addr)
    }

    /// The bits of a control, which are remembered.
    #[inline(always)]
    pub fn control(&self, index: u32) -> u32 {
        let Some(buffer) = self.pointer(index) else {
            return self.ports.value(index);
        };
        // SAFETY: a control's buffer is one float.
        let bits = unsafe { buffer.cast::<u32>().read_unaligned() };
        self.ports.set_value(index, bits);
        bits
    }

    #[inline(always)]
    pub fn set_control(&self, index: u32, bits: u32) {
        if let Some(buffer) = self.pointer(index) {
            // SAFETY: a control's buffer is one float.
            unsafe { buffer.cast::<u32>().write_unaligned(bits) }
        }
    }

    #[inline(always)]
    fn samples(&self, index: u32, range: Range<usize>) -> Option<*mut [Sample]> {
        assert!(range.start <= range.end && range.end <= self.frames as usize);
        Some(ptr::slice_from_raw_parts_mut(
            self.pointer(index)?
                .cast::<Sample>()
                .wrapping_add(range.start),
            range.len(),
        ))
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
        self.samples(index, range)
            .map(|samples| read(unsafe { &*samples }))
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
        self.samples(index, range)
            .map(|samples| write(unsafe { &mut *samples }))
    }

    /// An atom port's size and type. jalv aligns them only to four bytes.
    #[inline(always)]
    pub fn atom_header(&self, index: u32) -> Option<[u32; 2]> {
        // SAFETY: an atom port's buffer starts with a header.
        self.pointer(index)
            .map(|buffer| unsafe { buffer.cast::<[u32; 2]>().read_unaligned() })
    }

    /// Lends an atom input's type and body, if it is connected.
    #[inline(always)]
    pub fn atom<T>(&self, index: u32, read: impl FnOnce(u32, &[u8]) -> T) -> Option<T> {
        let [size, kind] = self.atom_header(index)?;
        // SAFETY: the host's header says how many bytes follow it.
        Some(read(kind, unsafe {
            slice::from_raw_parts(self.pointer(index)?.add(HEADER), size as usize)
        }))
    }

    /// Lends an atom output's header and the `room` after it, which is what the host has stated.
    #[inline(always)]
    pub fn atom_mut<T>(
        &self,
        index: u32,
        room: u32,
        write: impl FnOnce(&mut [u8]) -> T,
    ) -> Option<T> {
        self.pointer(index).map(|buffer| {
            // SAFETY: the host has stated this much room.
            write(unsafe { slice::from_raw_parts_mut(buffer, HEADER + room as usize) })
        })
    }

    /// Lends a port of the old event extension: its structure, and all the room of its data.
    pub fn old_events<T>(
        &self,
        index: u32,
        visit: impl FnOnce(&mut LV2_Event_Buffer, &mut [u8]) -> T,
    ) -> Option<T> {
        // SAFETY: such a port's buffer is this structure, whose data has the room that it states.
        unsafe {
            let buffer = &mut *self.pointer(index)?.cast::<LV2_Event_Buffer>();
            let data = Some(buffer.data).filter(|data| !data.is_null())?;
            let data = slice::from_raw_parts_mut(data, buffer.capacity as usize);
            Some(visit(buffer, data))
        }
    }

    /// Leaves every output empty.
    #[cold]
    pub fn silence(&self, types: &Types) {
        for (index, port) in (0..).zip(&self.ports.0) {
            match port.output {
                Some(PortKind::Audio | PortKind::Cv) => {
                    self.signal_mut(index, 0..self.frames as usize, |samples| {
                        samples.fill([0; 4])
                    })
                }
                Some(PortKind::Sequence)
                    if self.atom_header(index).is_some_and(|[room, _]| room >= 8) =>
                {
                    self.atom_mut(index, 8, |atom| {
                        atom.copy_from_slice([pair(8, types.sequence), pair(0, 0)].as_flattened())
                    })
                }
                _ => None,
            };
        }
    }
}
