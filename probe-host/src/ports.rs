//! Reading, writing and connecting an instance's ports.
//!
//! These functions panic on a port that does not exist or has no buffer: that is a fault of the caller.

use std::ffi::c_void;

use shm_protocol::formats::description::{Morph, Port, PortKind, Role};
use shm_protocol::lv2::uris;

use crate::buffer::Buffer;
use crate::{Atom, Event, Instance, Opt, atom, narrow};

/// A port's index or symbol.
pub trait PortName: Copy + std::fmt::Debug {
    /// The index, if `ports` has such a port.
    fn find(self, ports: &[Port]) -> Option<usize>;
}

impl PortName for usize {
    fn find(self, ports: &[Port]) -> Option<usize> {
        (self < ports.len()).then_some(self)
    }
}

impl PortName for &str {
    fn find(self, ports: &[Port]) -> Option<usize> {
        ports.iter().position(|port| port.symbol == self)
    }
}

const MORPH_TYPES: [(PortKind, &std::ffi::CStr); 3] = [
    (PortKind::Control, uris::CONTROL_PORT),
    (PortKind::Audio, uris::AUDIO_PORT),
    (PortKind::Cv, uris::CV_PORT),
];

impl Instance {
    /// The ports, with the types that they have now.
    pub fn ports(&self) -> &[Port] {
        &self.ports
    }

    /// The index of a port.
    pub fn index(&self, port: impl PortName) -> usize {
        port.find(&self.ports)
            .unwrap_or_else(|| panic!("there is no port {port:?}"))
    }

    /// The indices of the inputs or outputs of one type.
    pub fn ports_of(&self, kind: PortKind, output: bool) -> Vec<usize> {
        let wanted =
            |&index: &usize| (self.ports[index].kind, self.ports[index].output) == (kind, output);
        (0..self.ports.len()).filter(wanted).collect()
    }

    fn slot(&self, port: impl PortName) -> usize {
        self.layout.of_port[self.index(port)]
            .unwrap_or_else(|| panic!("port {port:?} has no buffer"))
    }

    /// A port's whole buffer.
    pub fn bytes(&self, port: impl PortName) -> &[u8] {
        self.layout.buffers[self.slot(port)].bytes()
    }

    /// A port's whole buffer, to write.
    pub fn bytes_mut(&mut self, port: impl PortName) -> &mut [u8] {
        let slot = self.slot(port);
        self.layout.buffers[slot].bytes_mut()
    }

    /// The whole buffer of an audio or CV port.
    pub fn audio(&self, port: impl PortName) -> &[f32] {
        self.layout.buffers[self.slot(port)].floats()
    }

    /// The whole buffer of an audio or CV port, to write.
    pub fn audio_mut(&mut self, port: impl PortName) -> &mut [f32] {
        let slot = self.slot(port);
        self.layout.buffers[slot].floats_mut()
    }

    /// The value of a control port.
    pub fn control(&self, port: impl PortName) -> f32 {
        self.audio(port)[0]
    }

    /// Sets a control port.
    pub fn set_control(&mut self, port: impl PortName, value: f32) {
        self.audio_mut(port)[0] = value;
    }

    /// The latency that the plugin reports, if it has a port for it.
    pub fn latency(&self) -> Option<f32> {
        let port = self
            .ports
            .iter()
            .position(|port| port.role == Some(Role::Latency))?;
        Some(self.control(port))
    }

    /// Adds an event to an atom or event input, for the next block. The frame is not checked.
    /// Returns false if the buffer is full.
    pub fn try_send(&mut self, port: impl PortName, frame: i64, atom: &Atom) -> bool {
        let kind = self.ports[self.index(port)].kind;
        atom::append(self.bytes_mut(port), kind, frame, atom).is_some()
    }

    /// The same, but panics if the buffer is full.
    pub fn send(&mut self, port: impl PortName, frame: i64, atom: &Atom) {
        assert!(
            self.try_send(port, frame, atom),
            "the event does not fit port {port:?}"
        );
    }

    /// The last block's events on an atom or event output, or `None` if its buffer is malformed.
    pub fn try_events(&self, port: impl PortName) -> Option<Vec<Event>> {
        atom::events(self.bytes(port), self.ports[self.index(port)].kind)
    }

    /// The same, but panics if the buffer is malformed.
    pub fn events(&self, port: impl PortName) -> Vec<Event> {
        self.try_events(port)
            .unwrap_or_else(|| panic!("port {port:?} holds malformed events"))
    }

    /// Whether anything wrote just before or after one of the buffers.
    pub fn is_overrun(&self) -> bool {
        self.layout.buffers.iter().any(Buffer::is_overrun)
    }

    /// Changes what lies just before and after each buffer.
    pub(crate) fn fill_margins(&mut self, pattern: u8) {
        for buffer in &mut self.layout.buffers {
            buffer.fill_margins(pattern);
        }
    }

    fn assign(&mut self, port: impl PortName, slot: Option<usize>) {
        let port = self.index(port);
        self.layout.of_port[port] = slot;
        self.connect(port, 0);
    }

    /// Connects a port to NULL.
    pub fn disconnect(&mut self, port: impl PortName) {
        self.assign(port, None);
    }

    /// Connects a port to the buffer of another.
    pub fn share(&mut self, port: impl PortName, with: impl PortName) {
        self.assign(port, Some(self.slot(with)));
    }

    /// Connects a port to a new buffer of the usual size, at its default if it is a control input.
    pub fn connect_new(&mut self, port: impl PortName) {
        let described = self.ports[self.index(port)].clone();
        match self.wiring.size(&described) {
            Some(size) => self.connect_sized(port, size as usize),
            None => return self.disconnect(port),
        }
        if described.kind == PortKind::Control && !described.output {
            self.set_control(port, described.default);
        }
    }

    /// Connects a port to a new buffer of `bytes` bytes, which may be fewer than it should have.
    pub fn connect_sized(&mut self, port: impl PortName, bytes: usize) {
        let Port { kind, output, .. } = self.ports[self.index(port)];
        let mut buffer = Buffer::new(bytes, 0);
        if matches!(kind, PortKind::Sequence | PortKind::Atom | PortKind::Event) {
            atom::reset(buffer.bytes_mut(), kind, output);
        }
        let slot = self.layout.add(buffer);
        self.assign(port, Some(slot));
    }

    /// Calls `connect_port` with any index and address. The host no longer prepares that port.
    ///
    /// # Safety
    /// `data` suits the port for as long as the plugin may use it.
    pub unsafe fn connect_raw(&mut self, port: usize, data: *mut c_void) {
        if let Some(slot) = self.layout.of_port.get_mut(port) {
            *slot = None;
        }
        // SAFETY: the caller's promise.
        unsafe { self.callbacks().connections.connect(port, data, 0) };
    }

    /// Changes the type of a morph port, asks the ports that follow it for theirs, and gives each a
    /// new buffer. Returns whether the plugin agreed.
    pub fn morph(&mut self, port: impl PortName, kind: PortKind) -> bool {
        let port = self.index(port);
        let Some((_, uri)) = MORPH_TYPES.iter().find(|(known, _)| *known == kind) else {
            return false;
        };
        let option = Opt::new(uris::CURRENT_TYPE, uris::ATOM_URID, &Atom::urid(*uri).body);
        if self.set_options(&[option.of_port(narrow(port))]) != Some(0) {
            return false;
        }
        self.ports[port].kind = kind;
        self.connect_new(port);
        for follower in 0..self.ports.len() {
            if self.ports[follower].morph == Some(Morph::Auto) {
                let answer = self.get_option(Some(narrow(follower)), uris::CURRENT_TYPE);
                let value = answer.and_then(Result::ok).map(|option| option.value);
                let known = MORPH_TYPES
                    .iter()
                    .find(|(_, uri)| Some(Atom::urid(*uri).body) == value);
                self.ports[follower].kind = known.map_or(PortKind::Unknown, |(kind, _)| *kind);
                self.connect_new(follower);
            }
        }
        true
    }
}
