//! A plugin instance as its audio thread sees it.

use std::ops::Deref;

use shm_protocol::formats::description::{Port, PortKind};

use crate::wiring::{Layout, is_atom};
use crate::{AtomWiring, Error, Feature, Host, Remote, State, Target, Wiring, atom, narrow};

/// An instance and its buffers. It dereferences to its [`Remote`]. Dropping it deactivates the
/// plugin and cleans it up.
pub struct Instance {
    // Dropped before the buffers, which some plugins read in `cleanup`.
    remote: Remote,
    pub(crate) ports: Vec<Port>,
    pub(crate) wiring: Wiring,
    pub(crate) layout: Layout,
    /// The atom and event ports, so that a block need not walk all the others.
    event_ports: Vec<usize>,
    active: bool,
}

impl Deref for Instance {
    type Target = Remote;

    fn deref(&self) -> &Remote {
        &self.remote
    }
}

impl std::fmt::Debug for Instance {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Instance({:?})", self.handle())
    }
}

impl Host {
    /// Loads and instantiates `target`, and connects its ports, with controls at their defaults.
    pub fn instantiate(&self, target: &Target) -> Result<Instance, Error> {
        Instance::new(self, target)
    }
}

impl Instance {
    pub(crate) fn new(host: &Host, target: &Target) -> Result<Self, Error> {
        let has_events = |port: &Port| is_atom(port) || port.kind == PortKind::Event;
        let mut instance = Self {
            remote: Remote::instantiate(host, target)?,
            ports: target.ports.clone(),
            wiring: host.wiring,
            layout: Layout {
                buffers: Vec::new(),
                of_port: vec![None; target.ports.len()],
            },
            event_ports: (0..target.ports.len())
                .filter(|&port| has_events(&target.ports[port]))
                .collect(),
            active: false,
        };
        // lilv connects every port to NULL first.
        instance.connect_all(0);
        instance.rewire(host.wiring);
        if host.features.contains(&Feature::LoadDefaultState) && !target.default_state.is_empty() {
            // Hosts carry on when a plugin rejects its own default state.
            let _ = instance.restore(&State::from_default(&target.default_state));
        }
        Ok(instance)
    }

    /// A handle for other threads.
    pub fn remote(&self) -> Remote {
        self.remote.clone()
    }

    /// Connects every port to a new buffer. Controls keep their values, and the old buffers are freed.
    pub fn rewire(&mut self, wiring: Wiring) {
        let old = std::mem::replace(&mut self.layout, wiring.lay_out(&self.ports));
        self.wiring = wiring;
        for (index, port) in self.ports.iter().enumerate() {
            if let (PortKind::Control, Some(buffer)) = (port.kind, self.layout.of_port[index]) {
                let first = if port.output { 0.0 } else { port.default };
                let value =
                    old.of_port[index].map_or(first, |buffer| old.buffers[buffer].floats()[0]);
                self.layout.buffers[buffer].floats_mut()[0] = value;
            }
        }
        self.reset_events(false);
        self.connect_all(0);
    }

    /// Tells the plugin where `port` is. An audio or CV port starts `offset` frames into its buffer.
    pub(crate) fn connect(&mut self, port: usize, offset: usize) {
        let sampled = matches!(self.ports[port].kind, PortKind::Audio | PortKind::Cv);
        let (data, size) = match self.layout.of_port[port] {
            Some(buffer) => {
                let skipped = if sampled { 4 * offset } else { 0 };
                let buffer = &self.layout.buffers[buffer];
                (
                    buffer.as_ptr().wrapping_byte_add(skipped),
                    buffer.bytes().len() - skipped,
                )
            }
            None => (std::ptr::null_mut(), 0),
        };
        // SAFETY: the instance lives, and a buffer is freed only after its ports have left it.
        unsafe { self.callbacks().connections.connect(port, data, size) };
    }

    fn connect_all(&mut self, offset: usize) {
        for port in 0..self.ports.len() {
            self.connect(port, offset);
        }
    }

    /// Activates the plugin, unless it is active.
    pub fn activate(&mut self) {
        self.set_active(true);
    }

    /// Deactivates the plugin, if it is active.
    pub fn deactivate(&mut self) {
        self.set_active(false);
    }

    fn set_active(&mut self, active: bool) {
        let descriptor = &self.remote.0.descriptor;
        let call = if active {
            descriptor.activate
        } else {
            descriptor.deactivate
        };
        if let (true, Some(call)) = (std::mem::replace(&mut self.active, active) != active, call) {
            // SAFETY: the instance lives, and the two calls alternate.
            unsafe { call(self.handle()) };
        }
    }

    /// Runs one block as a host does: prepares the outputs, calls `run`, delivers the worker's
    /// responses, and empties the event inputs. It allocates only if the plugin resizes a port.
    pub fn run(&mut self, frames: usize) {
        if self.wiring.reconnect_each_block {
            self.connect_all(0);
        }
        self.reset_events(true);
        self.run_only(frames);
        self.callbacks()
            .work
            .end_run(self.remote.0.host.wrong_end_run_handle);
        for (port, buffer) in self.callbacks().connections.take_grown() {
            self.layout.of_port[port] = Some(self.layout.add(buffer));
        }
        self.reset_events(false);
    }

    /// Runs one part of a split cycle, with audio and CV ports moved `offset` frames on.
    pub fn run_slice(&mut self, offset: usize, frames: usize) {
        self.check_length(offset + frames);
        let reconnecting = std::mem::replace(&mut self.wiring.reconnect_each_block, false);
        self.connect_all(offset);
        self.run(frames);
        self.connect_all(0);
        self.wiring.reconnect_each_block = reconnecting;
    }

    /// Calls `run` and does nothing else.
    pub fn run_only(&mut self, frames: usize) {
        self.check_length(frames);
        if let Some(run) = self.remote.0.descriptor.run {
            // SAFETY: the instance lives, and its buffers are long enough.
            unsafe { run(self.handle(), narrow(frames)) };
        }
    }

    fn check_length(&self, frames: usize) {
        assert!(
            narrow(frames) <= self.wiring.frames,
            "{frames} frames do not fit the host's buffers"
        );
    }

    /// Plays one signal into each audio input, in blocks whose lengths repeat `blocks`, and returns
    /// each audio output. It runs for `frames` frames; an input that ends sooner is silent after.
    pub fn process(
        &mut self,
        inputs: &[impl AsRef<[f32]>],
        frames: usize,
        blocks: &[usize],
    ) -> Vec<Vec<f32>> {
        assert!(
            blocks.iter().any(|&length| length > 0),
            "no block has any frames"
        );
        let [input_ports, output_ports] =
            [false, true].map(|output| self.ports_of(PortKind::Audio, output));
        let mut outputs = vec![Vec::with_capacity(frames); output_ports.len()];
        let mut done = 0;
        for &length in blocks.iter().cycle() {
            if done == frames {
                break;
            }
            let length = length.min(frames - done);
            for (channel, &port) in input_ports.iter().enumerate() {
                let signal = inputs.get(channel).map_or(&[][..], AsRef::as_ref);
                for (frame, sample) in self.audio_mut(port)[..length].iter_mut().enumerate() {
                    *sample = signal.get(done + frame).copied().unwrap_or(0.0);
                }
            }
            self.run(length);
            for (output, &port) in outputs.iter_mut().zip(&output_ports) {
                output.extend_from_slice(&self.audio(port)[..length]);
            }
            done += length;
        }
        outputs
    }

    pub(crate) fn reset_events(&mut self, outputs: bool) {
        for &index in &self.event_ports {
            let port = &self.ports[index];
            let neglected = is_atom(port) && self.wiring.atoms == AtomWiring::OneEmptyAtom;
            if let (true, Some(buffer)) = (
                port.output == outputs && !neglected,
                self.layout.of_port[index],
            ) {
                atom::reset(self.layout.buffers[buffer].bytes_mut(), port.kind, outputs);
            }
        }
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        self.deactivate();
        if std::sync::Arc::strong_count(&self.remote.0) > 1 {
            // The plugin outlives its buffers.
            self.layout.of_port.fill(None);
            self.connect_all(0);
        }
    }
}
