//! Which buffer each port gets.

use serde::{Deserialize, Serialize};
use shm_protocol::formats::description::{Port, PortKind};

use crate::buffer::Buffer;

/// Which buffers audio ports get.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AudioWiring {
    /// One each.
    Separate,
    /// The nth output shares the nth input's.
    InPlace,
    /// One for all.
    Shared,
}

/// Which buffers atom ports get.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum AtomWiring {
    /// One each, of [`Wiring::atom_bytes`] or the port's minimum size.
    Separate,
    /// None.
    Null,
    /// One of this many bytes for all. It is prepared as an input, and then as an output.
    Shared(u32),
    /// Eight zero bytes for all, which the host never prepares.
    OneEmptyAtom,
    /// One each, but an output has room for nothing after its header.
    HeaderOnlyOutputs,
}

/// How a host lays out and connects buffers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Wiring {
    /// Which buffers audio ports get.
    pub audio: AudioWiring,
    /// Which buffers atom ports get.
    pub atoms: AtomWiring,
    /// The length of audio and CV buffers, whatever the options state.
    pub frames: u32,
    /// The size of atom and event buffers, whatever the options state.
    pub atom_bytes: u32,
    /// Whether atom buffers are aligned to four bytes instead of eight.
    pub misaligned_atoms: bool,
    /// Whether optional ports are left NULL.
    pub optional_ports_null: bool,
    /// Whether every port is connected again before each block.
    pub reconnect_each_block: bool,
}

impl Default for Wiring {
    fn default() -> Self {
        Self {
            audio: AudioWiring::Separate,
            atoms: AtomWiring::Separate,
            frames: 16_384,
            atom_bytes: 65_536,
            misaligned_atoms: false,
            optional_ports_null: false,
            reconnect_each_block: false,
        }
    }
}

/// Buffers, and which of them each port has.
#[derive(Default)]
pub(crate) struct Layout {
    pub buffers: Vec<Buffer>,
    pub of_port: Vec<Option<usize>>,
}

impl Layout {
    pub fn add(&mut self, buffer: Buffer) -> usize {
        self.buffers.push(buffer);
        self.buffers.len() - 1
    }
}

impl Wiring {
    /// How Ardour wires a plugin to read its latency.
    pub fn ardour_latency_probe() -> Self {
        Self {
            audio: AudioWiring::Shared,
            atoms: AtomWiring::HeaderOnlyOutputs,
            ..Self::default()
        }
    }

    pub(crate) fn lay_out(&self, ports: &[Port]) -> Layout {
        let mut layout = Layout::default();
        for index in 0..ports.len() {
            let buffer = self.size(&ports[index]).map(|size| {
                let earlier = (0..index).filter(|&other| self.shares(ports, other, index));
                earlier
                    .filter_map(|other| layout.of_port[other])
                    .next()
                    .unwrap_or_else(|| {
                        let skew = if self.misaligned_atoms && is_atom(&ports[index]) {
                            4
                        } else {
                            0
                        };
                        layout.add(Buffer::new(size as usize, skew))
                    })
            });
            layout.of_port.push(buffer);
        }
        layout
    }

    pub(crate) fn size(&self, port: &Port) -> Option<u32> {
        if port.optional && self.optional_ports_null {
            return None;
        }
        let roomy = self.atom_bytes.max(port.minimum_size);
        match port.kind {
            PortKind::Control => Some(4),
            PortKind::Audio | PortKind::Cv => Some(4 * self.frames),
            PortKind::Event => Some(roomy),
            PortKind::Sequence | PortKind::Atom => match self.atoms {
                AtomWiring::Null => None,
                AtomWiring::Shared(size) => Some(size),
                AtomWiring::OneEmptyAtom => Some(8),
                AtomWiring::HeaderOnlyOutputs if port.output => Some(8),
                AtomWiring::HeaderOnlyOutputs | AtomWiring::Separate => Some(roomy),
            },
            PortKind::Unknown => None,
        }
    }

    fn shares(&self, ports: &[Port], a: usize, b: usize) -> bool {
        if is_atom(&ports[a]) && is_atom(&ports[b]) {
            return matches!(self.atoms, AtomWiring::Shared(_) | AtomWiring::OneEmptyAtom);
        }
        let channel = |index: usize| {
            let alike =
                |port: &&Port| port.kind == PortKind::Audio && port.output == ports[index].output;
            ports[..index].iter().filter(alike).count()
        };
        [a, b]
            .iter()
            .all(|&index| ports[index].kind == PortKind::Audio)
            && match self.audio {
                AudioWiring::Separate => false,
                AudioWiring::InPlace => channel(a) == channel(b),
                AudioWiring::Shared => true,
            }
    }
}

pub(crate) fn is_atom(port: &Port) -> bool {
    matches!(port.kind, PortKind::Sequence | PortKind::Atom)
}
