//! The ports between the host's buffers and the ring. The formats are those of [`shm_protocol::shm::block`].

use std::io;
use std::ops::Range;

use shm_protocol::formats::description::{Plugin, Role};
use shm_protocol::lv2::atom::{HEADER, Types};
use shm_protocol::lv2::uris;
use shm_protocol::narrow;
use shm_protocol::shm::block::{Flags, UNCONNECTED};
use shm_protocol::shm::layout::Layout;
use shm_protocol::sys::memory::{Cursor, Pages};
use shm_protocol::sys::prefetch::{self, Part};

use super::aliasing::Aliasing;
use super::atom_input::{AtomInput, Span};
use super::atom_output::AtomOutput;
use super::catch_up::{CatchUp, Keys};
use super::output_delay::OutputDelay;
use super::rewrites::Rewrites;
use crate::audio::plan::{Format, Rule};
use crate::host::Host;
use crate::host::ports::{Buffers, Ports, Sample};

/// One call of the plugin's `run`.
#[derive(Clone, Copy, Default)]
pub struct Piece {
    /// The time of its first frame.
    pub start: i64,
    pub frames: u32,
    /// How much later its output is due.
    pub latency: u32,
    /// Where it starts in the host's buffers, unless it has been gathered from several blocks.
    pub offset: Option<usize>,
}

impl Piece {
    #[inline(always)]
    pub fn due(&self) -> Range<i64> {
        let start = self.start + i64::from(self.latency);
        start..start + i64::from(self.frames)
    }
}

/// What a request has after its start is made from this.
pub struct Body<'a> {
    pub buffers: &'a Buffers<'a>,
    pub flags: Flags,
    /// What it runs and which events it takes, unless it only follows up.
    pub piece: Option<(Piece, Span)>,
}

pub struct Staging {
    pub layout: Layout,
    pub types: Types,
    pub delay: OutputDelay,
    pub atom_inputs: Vec<AtomInput>,
    pub atom_outputs: Vec<AtomOutput>,
    pub latency_port: Option<u32>,
    pub rewrites: Rewrites,
    aliases: Aliasing,
    runs_in_place: bool,
    /// The inputs of a regrouped piece so far, and the frames that each has room for.
    gathered: Option<(Pages, usize)>,
    /// Where an atom output is checked.
    scratch: Option<Pages>,
    /// The last piece that has its reply.
    last: Piece,
}

impl Staging {
    pub fn new(plugin: &Plugin, host: &Host, format: &Format) -> io::Result<Self> {
        let Format {
            rate,
            plan,
            ref layout,
            ..
        } = *format;
        let nominal = plan.promise.nominal as usize;
        let regroups = plan.promise.rule != Rule::Any;
        let span = (plan.delay + layout.max_frames) as usize + if regroups { nominal } else { 0 };
        let gathered = regroups
            .then(|| Pages::new(layout.input_signals().len() * nominal * size_of::<Sample>()));
        let largest = layout
            .atom_outputs
            .iter()
            .map(|port| HEADER + port.capacity as usize)
            .max();
        let minimum_size = |index: u32| plugin.ports[index as usize].minimum_size;
        let confinement = || host.files.confinement.get().cloned();
        Ok(Self {
            types: host.types,
            delay: OutputDelay::new(layout.output_signals().len(), span)?,
            atom_inputs: layout
                .atom_inputs
                .iter()
                .map(|&port| {
                    AtomInput::new(port, CatchUp::new(Keys::new(host), rate), confinement())
                })
                .collect::<io::Result<_>>()?,
            atom_outputs: layout
                .atom_outputs
                .iter()
                .map(|&port| AtomOutput::new(port, minimum_size(port.index), confinement()))
                .collect::<io::Result<_>>()?,
            latency_port: (layout.control_outputs.iter().copied())
                .find(|&index| plugin.ports[index as usize].role == Some(Role::Latency)),
            aliases: Aliasing::new(layout.signals.len()),
            runs_in_place: !plugin.supports(uris::IN_PLACE_BROKEN),
            gathered: gathered.transpose()?.map(|pages| (pages, nominal)),
            scratch: largest.map(Pages::new).transpose()?,
            rewrites: Rewrites::new(layout.control_inputs.len()),
            last: Piece::default(),
            layout: layout.clone(),
        })
    }

    /// Takes over the events and notes of an earlier layout.
    pub fn take_over(&mut self, old: &mut Self) {
        self.rewrites.is_habit = old.rewrites.is_habit;
        self.atom_inputs
            .iter_mut()
            .zip(&mut old.atom_inputs)
            .for_each(|(new, old)| new.take_over(old, &self.types));
        self.atom_outputs
            .iter_mut()
            .zip(&mut old.atom_outputs)
            .for_each(|(new, old)| new.take_over(old, &self.types));
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        prefetch::start_of(&*self.layout.control_inputs);
        prefetch::start_of(&*self.layout.signals);
    }

    /// Lists the memory that a block uses of it and of the host's buffers.
    pub fn list_parts(&self, buffers: &Buffers, add: &mut dyn FnMut(Part)) {
        let layout = &self.layout;
        for list in [
            &layout.control_inputs,
            &layout.control_outputs,
            &layout.signals,
            &layout.optional,
        ] {
            add(Part::of_list(list));
        }
        add(self.aliases.part());
        add(Part::of_list(&self.atom_inputs));
        add(Part::of_list(&self.atom_outputs));
        let buffer = |index: u32, size: usize| Part::of_buffer(buffers.address(index), size);
        if let Some(&first) = layout.control_inputs.first() {
            // Most hosts keep an instance's controls side by side.
            add(buffer(
                first,
                size_of::<f32>() * layout.control_inputs.len(),
            ));
        }
        for &index in &layout.signals {
            add(buffer(
                index,
                size_of::<Sample>() * buffers.frames() as usize,
            ));
        }
    }

    /// Begins the host's block at `start`. Says whether all its events had room.
    #[inline(always)]
    pub fn open(&mut self, buffers: &Buffers, start: i64) -> bool {
        let mut is_whole = true;
        for input in &mut self.atom_inputs {
            is_whole &= input.receive(buffers, start, &self.types);
        }
        self.atom_outputs
            .iter_mut()
            .for_each(|output| output.open(buffers));
        is_whole
    }

    /// Adds a range of the host's inputs to the piece that is being gathered, which has `at` frames.
    pub fn gather(&mut self, buffers: &Buffers, range: &Range<usize>, at: usize) {
        let Some((samples, stride)) = &mut self.gathered else {
            return;
        };
        for (channel, &index) in samples
            .as_chunks_mut()
            .0
            .chunks_mut(*stride)
            .zip(self.layout.input_signals())
        {
            let kept: &mut [Sample] = &mut channel[at..][..range.len()];
            if buffers
                .signal(index, range.clone(), |input| kept.copy_from_slice(input))
                .is_none()
            {
                kept.fill([0; 4]);
            }
        }
    }

    /// Writes all that a request has between its start and its catching up.
    #[inline(always)]
    pub fn write(&mut self, request: &mut Cursor, body: &Body) -> Option<()> {
        match &body.piece {
            Some((piece, span)) => self.write_piece(request, body.buffers, piece, body.flags, span),
            None if body.flags.contains(Flags::PROGRAM) => {
                Self::write_controls(request, body.buffers, &self.layout.control_inputs)
            }
            None => Some(()),
        }
    }

    #[inline(always)]
    fn write_controls(request: &mut Cursor, buffers: &Buffers, ports: &[u32]) -> Option<()> {
        for &index in ports {
            request.put(buffers.control(index))?;
        }
        Some(())
    }

    #[inline(always)]
    fn write_piece(
        &mut self,
        request: &mut Cursor,
        buffers: &Buffers,
        piece: &Piece,
        flags: Flags,
        span: &Span,
    ) -> Option<()> {
        for &index in &self.layout.optional {
            request.put(u32::from(buffers.address(index) != 0))?;
        }
        Self::write_controls(request, buffers, &self.layout.control_inputs)?;
        if flags.contains(Flags::SEEDED_CONTROLS) {
            for &index in &self.layout.control_outputs {
                // The host's latency includes the bridge's, which must not pass for the plugin's own.
                request.put(if piece.latency > 0 && self.latency_port == Some(index) {
                    buffers.ports().value(index)
                } else {
                    buffers.control(index)
                })?;
            }
        }
        self.write_signals(request, buffers, piece)?;
        for input in &mut self.atom_inputs {
            input.write(request, buffers, span, &self.types)?;
        }
        for output in &self.atom_outputs {
            output.write(request, &self.types)?;
        }
        Some(())
    }

    #[inline(always)]
    fn write_signals(
        &mut self,
        request: &mut Cursor,
        buffers: &Buffers,
        piece: &Piece,
    ) -> Option<()> {
        let (frames, is_seeded) = (piece.frames as usize, piece.latency == 0);
        let shares_buffers = is_seeded && self.runs_in_place;
        if shares_buffers {
            self.aliases.update(&self.layout.signals, buffers);
        }
        for (place, &index) in self.layout.signals.iter().enumerate() {
            let is_input = place < self.layout.signal_inputs as usize;
            let alias = match piece.offset {
                _ if shares_buffers => self.aliases.first(place),
                Some(_) if buffers.address(index) == 0 => UNCONNECTED,
                _ => narrow(place),
            };
            request.put(alias)?;
            if alias as usize == place && (is_input || is_seeded) {
                match (piece.offset, &self.gathered) {
                    (Some(offset), _) => {
                        buffers.signal(index, offset..offset + frames, |samples| {
                            request.write(samples.as_flattened())
                        })??
                    }
                    (None, gathered) => gathered.as_ref().and_then(|(samples, stride)| {
                        request.write(&samples[4 * place * stride..][..4 * frames])
                    })?,
                }
            }
        }
        Some(())
    }

    /// Reads all that a reply has after its start. Without `piece`, it follows up the last. A piece's
    /// signals are offered to `take` once the rest has proved sound, and are delayed unless it takes them.
    #[inline(always)]
    pub fn read(
        &mut self,
        reply: &mut Cursor,
        flags: Flags,
        piece: Option<Piece>,
        ports: &Ports,
        now: i64,
        take: impl FnOnce(Piece, Cursor) -> bool,
    ) -> Option<()> {
        self.last = piece.unwrap_or(self.last);
        for &index in &self.layout.control_outputs {
            ports.set_value(index, reply.get()?);
        }
        if flags.intersects(Flags::PROGRAM | Flags::REWRITTEN) {
            self.rewrites.is_habit |= !flags.contains(Flags::PROGRAM);
            self.rewrites.read(reply, &self.layout.control_inputs)?;
        }
        let has_signals = flags.contains(Flags::SIGNALS);
        let size =
            self.layout.output_signals().len() * self.last.frames as usize * size_of::<Sample>();
        let mut signals = reply.part(if has_signals { size } else { 0 })?;
        for output in &mut self.atom_outputs {
            let scratch = self.scratch.as_deref_mut().unwrap_or_default();
            output.read(reply, scratch, self.last.due(), &self.types)?;
        }
        if has_signals && !piece.is_some_and(|piece| take(piece, signals.rest())) {
            self.delay.write(self.last.due(), now, |samples| {
                signals.read(samples.as_flattened_mut())
            })?;
        }
        Some(())
    }

    /// Gives the host the control outputs as they last were, and the inputs that the plugin has changed.
    #[inline(always)]
    pub fn emit_controls(&mut self, buffers: &Buffers) {
        for &index in &self.layout.control_outputs {
            buffers.set_control(index, buffers.ports().value(index));
        }
        self.rewrites.give(buffers);
    }
}
