//! Which ports a block carries, in what order, and how much room each has.

use serde::{Deserialize, Serialize};

use crate::formats::description::{Mode, Plugin, PortKind};
use crate::lv2::uris;
use crate::narrow;
use crate::shm::ring_header::MAX_SLOTS;

/// The most bytes in one worker request or response.
pub const MAX_WORK_SIZE: usize = 1 << 20;
/// The least room that an atom port has, in bytes. Room costs nothing until it is used.
pub const MIN_ATOM_CAPACITY: u32 = 1 << 20;
/// The most room that an atom port has, whatever is claimed.
pub const MAX_ATOM_CAPACITY: u32 = 256 << 20;
/// The room of a port that its plugin may resize.
pub const RESIZABLE_CAPACITY: u32 = 16 << 20;
/// The room for events that bring a new server up to date, in each atom input.
pub const PROLOGUE_SIZE: usize = 64 << 10;
/// The room for worker responses in one block.
pub const RESPONSES_SIZE: usize = 2 * MAX_WORK_SIZE;
/// A pipeline gets as many slots as fit in this much address space.
const PIPELINE_SIZE: u64 = 64 << 20;

/// A port whose buffer holds an atom or events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct AtomPort {
    /// Its index.
    pub index: u32,
    /// [`PortKind::Sequence`], [`PortKind::Atom`] or [`PortKind::Event`].
    pub kind: PortKind,
    /// The most bytes that one block carries, without the atom's header.
    pub capacity: u32,
}

/// The contents of a ring. The stub works it out, keeps its own copy, and sends one to the server.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Layout {
    /// The indices of the control inputs.
    pub control_inputs: Vec<u32>,
    /// The indices of the control outputs.
    pub control_outputs: Vec<u32>,
    /// The indices of the audio and CV ports: first the inputs, then the outputs.
    pub signals: Vec<u32>,
    /// How many of `signals` are inputs.
    pub signal_inputs: u32,
    /// The atom and event inputs.
    pub atom_inputs: Vec<AtomPort>,
    /// The atom and event outputs.
    pub atom_outputs: Vec<AtomPort>,
    /// The indices of the ports that the plugin accepts unconnected.
    pub optional: Vec<u32>,
    /// The longest block.
    pub max_frames: u32,
    /// How many blocks can be under way.
    pub slots: u32,
    /// The bytes that the largest request or reply needs.
    pub slot_size: u32,
}

impl Layout {
    /// Lays out `plugin`'s ports, whose types are now `kinds`.
    pub fn new(
        plugin: &Plugin,
        kinds: &[PortKind],
        max_frames: u32,
        sequence_size: u32,
    ) -> Result<Self, String> {
        let mut layout = Self {
            max_frames,
            ..Self::default()
        };
        let mut signal_outputs = Vec::new();
        let resizable = plugin.supports(uris::RESIZE);
        let least = sequence_size.max(if resizable {
            RESIZABLE_CAPACITY
        } else {
            MIN_ATOM_CAPACITY
        });
        for (index, (port, &kind)) in (0..).zip(plugin.ports.iter().zip(kinds)) {
            let capacity = port
                .minimum_size
                .max(least)
                .min(MAX_ATOM_CAPACITY)
                .next_multiple_of(8);
            match (kind, port.output) {
                (PortKind::Unknown, _) => continue,
                (PortKind::Control, false) => layout.control_inputs.push(index),
                (PortKind::Control, true) => layout.control_outputs.push(index),
                (PortKind::Audio | PortKind::Cv, false) => layout.signals.push(index),
                (PortKind::Audio | PortKind::Cv, true) => signal_outputs.push(index),
                (_, false) => layout.atom_inputs.push(AtomPort {
                    index,
                    kind,
                    capacity,
                }),
                (_, true) => layout.atom_outputs.push(AtomPort {
                    index,
                    kind,
                    capacity,
                }),
            }
            if port.optional {
                layout.optional.push(index);
            }
        }
        layout.signal_inputs = narrow(layout.signals.len());
        layout.signals.extend(signal_outputs);

        // A reply overwrites its request, so only the larger direction of the atoms counts.
        let atoms = |ports: &[AtomPort]| {
            ports
                .iter()
                .map(|port| u64::from(port.capacity) + PROLOGUE_SIZE as u64)
                .sum::<u64>()
        };
        let size = 4096
            + 32 * kinds.len() as u64
            + 4 * u64::from(max_frames) * layout.signals.len() as u64
            + (atoms(&layout.atom_inputs) + RESPONSES_SIZE as u64).max(atoms(&layout.atom_outputs));
        let slots = match plugin.settings.mode {
            Mode::Direct => 1,
            Mode::Pipelined => (PIPELINE_SIZE / size).clamp(3, MAX_SLOTS as u64),
        };
        if size * slots >= 1 << 31 {
            return Err(format!(
                "its ports need {} MB of buffers, and the limit is 2 GB",
                (size * slots) >> 20
            ));
        }
        layout.slots = u32::try_from(slots).unwrap_or(1);
        layout.slot_size = u32::try_from(size.next_multiple_of(64)).unwrap_or(u32::MAX);
        Ok(layout)
    }

    /// The indices of the audio and CV inputs.
    #[inline(always)]
    pub fn input_signals(&self) -> &[u32] {
        &self.signals[..self.signal_inputs as usize]
    }

    /// The indices of the audio and CV outputs.
    #[inline(always)]
    pub fn output_signals(&self) -> &[u32] {
        &self.signals[self.signal_inputs as usize..]
    }
}
