//! The buffers that the plugin's ports are connected to.
//!
//! They are private to the server and lie between guard pages. A plugin that writes past one faults
//! at once, a late plugin never sees the next block arrive, and none is given a pointer into the ring.

use std::hash::{DefaultHasher, Hasher};
use std::{io, ptr};

use shm_protocol::lv2::atom::Types;
use shm_protocol::shm::block::{self, Flags, Request};
use shm_protocol::shm::layout::Layout;
use shm_protocol::sys::memory::{Cursor, Pages};
use shm_protocol::sys::prefetch::{self, Part};

use crate::host::Change;
use crate::instance::Instance;
use crate::instance::added_ports::AddedPorts;
use crate::instance::atom_buffer::AtomBuffer;

const FLOAT: usize = size_of::<f32>();

/// Whether two runs of controls differ within the shorter. Like a cursor, it avoids the C library.
#[inline(always)]
fn differ(left: &[u8], right: &[u8]) -> bool {
    let pairs = left.as_chunks::<FLOAT>().0.iter().zip(right.as_chunks().0);
    pairs.fold(false, |differ, (left, right)| differ | (left != right))
}

/// Where a port is connected.
#[derive(Clone, Copy)]
struct Connection {
    /// Its buffer's address. A signal's is another's when the host runs in place.
    buffer: usize,
    /// Whether it is connected to null instead.
    is_null: bool,
}

pub struct Buffers {
    layout: Layout,
    /// The inputs, then the outputs.
    controls: Pages,
    /// The control inputs as the host last sent them.
    sent_controls: Vec<u8>,
    /// The control outputs as the host last got them.
    replied_controls: Vec<u8>,
    signals: Vec<Pages>,
    /// For each signal, the one whose buffer it uses.
    aliases: Vec<usize>,
    atom_inputs: Vec<AtomBuffer>,
    atom_outputs: Vec<AtomBuffer>,
    /// By port index.
    connections: Vec<Connection>,
    frames: usize,
    /// It is there if an upgrade has changed the plugin's ports.
    added: Option<Box<AddedPorts>>,
}

impl Buffers {
    /// Makes the buffers, with default values, and connects every port.
    pub fn new(instance: &Instance, layout: Layout) -> io::Result<Self> {
        let ports = &instance.description.ports;
        let controls = || layout.control_inputs.iter().chain(&layout.control_outputs);
        let atoms = |ports: &[_]| {
            ports
                .iter()
                .map(|port| AtomBuffer::new(*port, &instance.host.types))
                .collect::<io::Result<Vec<_>>>()
        };
        let mut buffers = Self {
            controls: Pages::guarded(FLOAT * controls().count())?,
            sent_controls: vec![0; FLOAT * layout.control_inputs.len()],
            replied_controls: Vec::new(),
            signals: layout
                .signals
                .iter()
                .map(|_| Pages::guarded(FLOAT * layout.max_frames as usize))
                .collect::<io::Result<_>>()?,
            aliases: (0..layout.signals.len()).collect(),
            atom_inputs: atoms(&layout.atom_inputs)?,
            atom_outputs: atoms(&layout.atom_outputs)?,
            connections: vec![
                Connection {
                    buffer: 0,
                    is_null: false
                };
                ports.len()
            ],
            frames: 0,
            added: None,
            layout: layout.clone(),
        };
        for (value, &index) in buffers.controls.chunks_exact_mut(FLOAT).zip(controls()) {
            value.copy_from_slice(&ports[index as usize].default.to_ne_bytes());
            buffers.connections[index as usize].buffer = value.as_mut_ptr().expose_provenance();
        }
        let size = buffers.sent_controls.len();
        buffers
            .sent_controls
            .copy_from_slice(&buffers.controls[..size]);
        buffers.replied_controls = buffers.controls[size..].to_vec();
        let signals = layout
            .signals
            .iter()
            .copied()
            .zip(buffers.signals.iter().map(Pages::as_raw));
        let atoms = buffers
            .atom_inputs
            .iter()
            .chain(&buffers.atom_outputs)
            .map(|atom| (atom.port.index, atom.as_raw()));
        for (index, buffer) in signals.chain(atoms) {
            buffers.connections[index as usize].buffer = buffer.expose_provenance();
        }
        if let Some(map) = &instance.port_map {
            let (plugin, types) = (&instance.plugin, &instance.host.types);
            // SAFETY: they stay as long as the other buffers.
            let added = unsafe { AddedPorts::connect(plugin, map, layout.max_frames, types) }?;
            buffers.added = Some(Box::new(added));
        }
        (0..)
            .take(ports.len())
            .for_each(|index| buffers.connect(instance, index));
        Ok(buffers)
    }

    #[cold]
    fn connect(&self, instance: &Instance, index: u32) {
        let Connection { buffer, is_null } = self.connections[index as usize];
        let (index, is_null) = match &instance.port_map {
            None => (index, is_null),
            Some(map) => match map.in_build(index) {
                Some(index) => (index, is_null && map.ports[index as usize].optional),
                None => return,
            },
        };
        let buffer = ptr::with_exposed_provenance_mut(if is_null { 0 } else { buffer });
        // SAFETY: the buffer was made for this port. The buffers stay until others have taken their
        // place, or until the plugin is cleaned up.
        unsafe { instance.plugin.connect(index, buffer) };
    }

    /// Runs the block that was read last.
    #[inline(always)]
    pub fn run(&mut self, instance: &Instance) {
        if self.added.is_some() {
            return self.run_with_other_ports(instance);
        }
        // SAFETY: `new` has connected every port, and `read` has checked the length.
        unsafe { instance.plugin.run(shm_protocol::narrow(self.frames)) };
    }

    /// The same after an upgrade. The outputs that the plugin no longer has are silent.
    #[cold]
    fn run_with_other_ports(&mut self, instance: &Instance) {
        let (Some(added), Some(map)) = (&mut self.added, &instance.port_map) else {
            return;
        };
        added.open_outputs();
        // SAFETY: as in `run`.
        unsafe { instance.plugin.run(shm_protocol::narrow(self.frames)) };
        let is_gone = |index: u32| map.in_build(index).is_none();
        let outputs = self.layout.signal_inputs as usize..self.signals.len();
        for place in outputs.clone() {
            let alias = self.aliases[place];
            let is_written =
                |other: usize| self.aliases[other] == alias && !is_gone(self.layout.signals[other]);
            if is_gone(self.layout.signals[place]) && !outputs.clone().any(is_written) {
                self.signals[alias][..FLOAT * self.frames].fill(0);
            }
        }
        for atom in &mut self.atom_outputs {
            if is_gone(atom.port.index) {
                atom.write_nothing(&instance.host.types);
            }
        }
    }

    /// Fetches the pages that a short block touches. Each misses the TLB after a switch of process.
    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch::start_of(&*self.controls);
        prefetch::start_of(&*self.sent_controls);
        prefetch::start_of(&*self.aliases);
        for signal in self.signals.iter().take(4) {
            prefetch::bytes(signal.as_raw().addr(), 256);
        }
    }

    /// Lists the memory that a block like the last uses.
    pub fn list_parts(&self, types: &Types, add: &mut dyn FnMut(Part)) {
        add(Part::of_list(&self.controls));
        add(Part::of_list(&self.sent_controls));
        add(Part::of_list(&self.replied_controls));
        add(Part::of_list(&self.signals));
        add(Part::of_list(&self.aliases));
        for (place, signal) in self.signals.iter().enumerate() {
            if self.aliases[place] == place {
                add(Part::of_list(&signal[..FLOAT * self.frames]));
            }
        }
        for atoms in [&self.atom_inputs, &self.atom_outputs] {
            add(Part::of_list(atoms));
            atoms
                .iter()
                .for_each(|atom| add(Part::at(atom.as_raw().addr(), 1)));
        }
        if !(self.atom_inputs.is_empty() && self.atom_outputs.is_empty()) {
            add(Part::of(types));
        }
    }

    /// Sets control inputs by port index.
    pub fn set_controls(&mut self, values: &[(u32, f32)]) {
        for (index, value) in values {
            if let Ok(place) = self.layout.control_inputs.binary_search(index) {
                self.controls[FLOAT * place..][..FLOAT].copy_from_slice(&value.to_ne_bytes());
                self.sent_controls[FLOAT * place..][..FLOAT].copy_from_slice(&value.to_ne_bytes());
            }
        }
    }

    /// Takes in a request's ports, and says what they may do to the plugin's state.
    #[inline(always)]
    pub fn read(
        &mut self,
        instance: &Instance,
        request: &Request,
        input: &mut Cursor,
    ) -> Option<Change> {
        let mut change = Change::None;
        if request.has(Flags::RUN) {
            for &index in &self.layout.optional {
                let is_null = input.get::<u32>()? == 0;
                if std::mem::replace(&mut self.connections[index as usize].is_null, is_null)
                    != is_null
                {
                    self.connect(instance, index);
                }
            }
        }
        let (inputs, outputs) = self.controls.split_at_mut(self.sent_controls.len());
        if request.has(Flags::RUN | Flags::PROGRAM) {
            input.read(inputs)?;
            if differ(inputs, &self.sent_controls) {
                change = Change::Made;
                self.sent_controls.copy_from_slice(inputs);
            }
        }
        if request.has(Flags::SEEDED_CONTROLS) {
            for (value, replied) in outputs
                .as_chunks_mut::<FLOAT>()
                .0
                .iter_mut()
                .zip(self.replied_controls.as_chunks().0)
            {
                let hosts = input.get()?;
                // What the plugin wrote outside a block, as in `activate`, would be in the host's buffer.
                if value == replied {
                    *value = hosts;
                }
            }
        }
        if request.has(Flags::RUN) {
            self.frames =
                Some(request.frames).filter(|&frames| frames <= self.layout.max_frames)? as usize;
            self.read_signals(instance, request.has(Flags::SEEDED), input)?;
            let types = &instance.host.types;
            for atom in &mut self.atom_inputs {
                change = change.max(atom.read(types, input)?);
            }
            for atom in &mut self.atom_outputs {
                atom.open(input)?;
            }
            for atom in self
                .atom_inputs
                .iter_mut()
                .filter(|_| request.has(Flags::PROLOGUE))
            {
                atom.read_prologue(input)?;
            }
            self.atom_inputs.iter_mut().for_each(AtomBuffer::present);
        }
        Some(change)
    }

    #[inline(always)]
    fn read_signals(
        &mut self,
        instance: &Instance,
        is_seeded: bool,
        input: &mut Cursor,
    ) -> Option<()> {
        for place in 0..self.signals.len() {
            let alias = input.get::<u32>()?;
            let frames = &mut self.signals[place][..FLOAT * self.frames];
            let alias = if alias == block::UNCONNECTED {
                frames.fill(0);
                place
            } else {
                if alias as usize == place
                    && (is_seeded || place < self.layout.signal_inputs as usize)
                {
                    input.read(frames)?;
                }
                alias as usize
            };
            if self.aliases[place] != alias {
                let index = self.layout.signals[place];
                self.connections[index as usize].buffer =
                    self.signals.get(alias)?.as_raw().expose_provenance();
                self.aliases[place] = alias;
                self.connect(instance, index);
            }
        }
        Some(())
    }

    #[inline(always)]
    fn signal_outputs(&self) -> impl Iterator<Item = &[u8]> {
        self.aliases[self.layout.signal_inputs as usize..]
            .iter()
            .map(|&alias| &self.signals[alias][..FLOAT * self.frames])
    }

    /// Tells whether a call after `run` has written to the signal outputs.
    #[cold]
    pub fn signal_digest(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.signal_outputs()
            .for_each(|frames| hasher.write(frames));
        hasher.finish()
    }

    /// Whether the control inputs are no longer as the host sent them.
    #[inline(always)]
    pub fn has_rewritten_controls(&self) -> bool {
        differ(&self.controls, &self.sent_controls)
    }

    /// Writes a reply's ports, and says whether the plugin announces a change of its state.
    #[inline(always)]
    pub fn write(&mut self, types: &Types, flags: Flags, output: &mut Cursor) -> Option<bool> {
        let (inputs, outputs) = self.controls.split_at(self.sent_controls.len());
        output.write(outputs)?;
        Cursor::over(&mut self.replied_controls).write(outputs)?;
        if flags.intersects(Flags::PROGRAM | Flags::REWRITTEN) {
            let sent = self.sent_controls.as_chunks::<FLOAT>().0;
            for (sent, left) in sent.iter().zip(inputs.as_chunks().0) {
                output.put([*sent, *left])?;
            }
        }
        if flags.contains(Flags::SIGNALS) {
            self.signal_outputs()
                .try_for_each(|frames| output.write(frames))?;
        }
        self.atom_outputs
            .iter_mut()
            .try_fold(false, |changed, atom| {
                Some(changed | atom.write(types, output)?)
            })
    }
}
