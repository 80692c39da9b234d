//! Buffers for the ports that an upgrade has added, and that the host knows nothing of.

use std::io;

use plugin_turtle::PortMap;
use shm_protocol::formats::description::PortKind;
use shm_protocol::lv2::atom::Types;
use shm_protocol::shm::layout::AtomPort;
use shm_protocol::sys::memory::Pages;

use crate::instance::atom_buffer::AtomBuffer;
use crate::plugin::Plugin;

/// The room of a new atom port that asks for no more.
const ATOM_CAPACITY: u32 = 1 << 16;

/// Inputs hold their default, silence or no events. Nobody reads the outputs.
pub struct AddedPorts {
    floats: Vec<Pages>,
    atom_inputs: Vec<AtomBuffer>,
    atom_outputs: Vec<AtomBuffer>,
    chunk: u32,
}

impl AddedPorts {
    /// Makes the buffers, and connects the plugin to them.
    ///
    /// # Safety
    /// They must be kept until others have taken their place, or until the plugin is cleaned up.
    pub unsafe fn connect(
        plugin: &Plugin,
        map: &PortMap,
        max_frames: u32,
        types: &Types,
    ) -> io::Result<Self> {
        let mut added = Self {
            floats: Vec::new(),
            atom_inputs: Vec::new(),
            atom_outputs: Vec::new(),
            chunk: types.chunk,
        };
        let mut connections = Vec::new();
        for (index, port) in map.added() {
            let buffer = match port.kind {
                PortKind::Control => added.add_floats(1, port.default)?,
                PortKind::Cv => added.add_floats(max_frames, port.default)?,
                PortKind::Audio => added.add_floats(max_frames, 0.0)?,
                PortKind::Unknown => std::ptr::null_mut(),
                kind @ (PortKind::Sequence | PortKind::Atom | PortKind::Event) => {
                    let capacity = port.minimum_size.max(ATOM_CAPACITY).next_multiple_of(8);
                    let shape = AtomPort {
                        index,
                        kind,
                        capacity,
                    };
                    let buffer = AtomBuffer::new(shape, types)?;
                    let address = buffer.as_raw();
                    match port.output {
                        true => added.atom_outputs.push(buffer),
                        false => added.atom_inputs.push(buffer),
                    }
                    address
                }
            };
            connections.push((index, buffer));
        }
        for (index, buffer) in connections {
            // SAFETY: the buffer was made for this port, and the caller keeps it.
            unsafe { plugin.connect(index, buffer) };
        }
        Ok(added)
    }

    fn add_floats(&mut self, count: u32, value: f32) -> io::Result<*mut u8> {
        let mut pages = Pages::guarded(size_of::<f32>() * count as usize)?;
        if value != 0.0 {
            pages.as_chunks_mut().0.fill(value.to_ne_bytes());
        }
        let address = pages.as_raw();
        self.floats.push(pages);
        Ok(address)
    }

    /// Empties the atom outputs, as a host does before each block.
    pub fn open_outputs(&mut self) {
        for output in &mut self.atom_outputs {
            output.open_with(output.port.capacity, self.chunk);
        }
    }
}
