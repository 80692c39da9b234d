//! The real editor's life as the stub sees it, and all that a new one needs to take its place.

use std::collections::{BTreeSet, VecDeque};
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use shm_protocol::formats::description::PortKind;
use shm_protocol::lv2::atom;
use shm_protocol::narrow;
use shm_protocol::rpc::editor::{FromEditor, Opening, Question, Queue, ToEditor, Transfer, uris};
use shm_protocol::rpc::message::OptionValue;
use shm_protocol::sys::clock;

use super::display::{Size, Window};
use super::frame::{self, Frame};
use crate::instance::Instance;
use crate::instance::editors::Ticket;

/// An editor that has not answered for this long counts as frozen.
const FROZEN_AFTER: Duration = Duration::from_secs(3);

/// A call to make to the host.
pub enum Order {
    Write(Transfer),
    Touch(u32, bool),
    Resize(Size),
    Ask(u32, Question),
    Closed,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Stage {
    /// No server has begun to open it.
    Waiting,
    /// It has been heard from.
    Opening,
    Open,
    Closing,
    /// It is closed. A window of the editor's own opens again when it is shown.
    Closed,
    Refused(String),
}

pub struct Session {
    instance: Arc<Instance>,
    opening: Opening,
    /// Only an editor with a window of its own has none.
    frame: Option<Frame>,
    host_can_resize: bool,
    line: Option<(Queue, Arc<Ticket>)>,
    pub stage: Stage,
    /// When the ping was sent that has no answer yet.
    unanswered: Option<Instant>,
    orders: VecDeque<Order>,
    /// Each control's last value, whichever side set it.
    values: Vec<Option<f32>>,
    /// Whether the editor has missed values, and whether it has missed atoms.
    lacks_values: bool,
    lacks_atoms: bool,
    grabbed: BTreeSet<u32>,
    /// The size that the first editor asked for before it had a window.
    first_size: Option<Size>,
    has_had_size: bool,
    /// Whether `instantiate` has returned, so that a refusal has to be told here.
    is_settled: bool,
    /// Why it cannot open, as last told.
    obstacle: Option<String>,
    is_shown: bool,
    pub is_closed_by_user: bool,
}

impl Session {
    pub fn new(
        instance: Arc<Instance>,
        opening: Opening,
        frame: Option<Frame>,
        host_can_resize: bool,
    ) -> Self {
        let mut session = Self {
            values: vec![None; instance.plugin.ports.len()],
            instance,
            opening,
            frame,
            host_can_resize,
            line: None,
            stage: Stage::Waiting,
            unanswered: None,
            orders: VecDeque::new(),
            lacks_values: false,
            lacks_atoms: false,
            grabbed: BTreeSet::new(),
            first_size: None,
            has_had_size: false,
            is_settled: false,
            obstacle: None,
            is_shown: false,
            is_closed_by_user: false,
        };
        session.connect();
        session
    }

    fn connect(&mut self) {
        if let Some(confinement) = self.instance.host.files.confinement.get() {
            confinement.allow_display();
        }
        let (mut queue, ticket) = match self.instance.editors.submit() {
            Ok(ends) => ends,
            Err(error) => {
                return self.refuse(format!("it gets no socket ({error}). Close some files"));
            }
        };
        queue.push(&ToEditor::Open(self.opening.clone()));
        queue.push(&ToEditor::Show(self.is_shown));
        queue.flush();
        self.line = Some((queue, ticket));
        self.unanswered = None;
        (self.stage, self.lacks_values) = (Stage::Waiting, true);
        if self.obstacle.is_none() {
            let name = &self.instance.plugin.name;
            self.vacate(&format!("The editor of {name} is opening."));
        }
    }

    fn vacate(&mut self, notice: &str) {
        self.frame.iter_mut().for_each(|frame| frame.vacate(notice));
    }

    fn hang_up(&mut self, stage: Stage) {
        (self.line, self.stage) = (None, stage);
        // The host would never automate these again.
        let grabbed = std::mem::take(&mut self.grabbed).into_iter();
        self.orders
            .extend(grabbed.map(|port| Order::Touch(port, false)));
    }

    fn refuse(&mut self, reason: String) {
        self.explain(&reason);
        self.hang_up(Stage::Refused(reason));
    }

    fn explain(&mut self, reason: &str) {
        if self.is_settled {
            let text = refusal(&self.instance.plugin.name, reason);
            self.instance.host.complain(&text);
            self.advise(&text);
        }
    }

    /// Shows a notice that needs more room than a frame has before its first editor.
    fn advise(&mut self, notice: &str) {
        if let Some(frame) = self.frame.as_mut().filter(|_| !self.has_had_size) {
            frame.resize(frame::NOTICE_SIZE);
            self.orders.push_back(Order::Resize(frame::NOTICE_SIZE));
        }
        self.vacate(notice);
    }

    /// The window for the host, unless the editor has its own.
    pub fn window(&self) -> Option<Window> {
        self.frame.as_ref().map(|frame| frame.outer)
    }

    /// Whether the editor may yet open and get its window.
    pub fn is_opening(&self) -> bool {
        match self.stage {
            Stage::Waiting | Stage::Opening => self.obstacle.is_none(),
            Stage::Open => self.frame.as_ref().is_some_and(|frame| !frame.has_guest()),
            _ => false,
        }
    }

    /// Ends the wait in `instantiate`, with the reason if that is to fail.
    pub fn settle(&mut self) -> Result<(), String> {
        self.is_settled = true;
        match (&self.stage, &self.obstacle) {
            (Stage::Refused(reason), _) | (_, Some(reason)) => Err(reason.clone()),
            _ => Ok(()),
        }
    }

    pub fn wait(&self, limit: Duration) {
        self.line.iter().for_each(|(queue, _)| queue.wait(limit));
    }

    /// Comes after the editor's messages have been read.
    pub fn end_round(&mut self) {
        if let Some((queue, ticket)) = self
            .line
            .as_mut()
            .filter(|(_, ticket)| ticket.is_delivered())
        {
            let sent = self.unanswered.get_or_insert_with(|| {
                queue.push(&ToEditor::Ping);
                Instant::now()
            });
            let is_frozen = sent.elapsed() > FROZEN_AFTER;
            if !ticket.is_frozen.swap(is_frozen, Relaxed) && is_frozen && self.stage != Stage::Open
            {
                let (name, uri) = (&self.instance.plugin.name, &self.instance.uri);
                self.advise(&format!(
                    "The editor of {name} does not respond. Wait, or run: lv2bridge restart '{uri}'"
                ));
            }
        }
        self.flush();
    }

    fn flush(&mut self) {
        self.line.iter_mut().for_each(|(queue, _)| queue.flush());
    }

    fn is_listening(&self) -> bool {
        matches!(self.stage, Stage::Opening | Stage::Open)
            && self
                .line
                .as_ref()
                .is_some_and(|(queue, _)| !queue.is_backed_up())
    }

    pub fn send(&mut self, message: &ToEditor) {
        if let Some((queue, _)) = self
            .line
            .as_mut()
            .filter(|(queue, _)| !queue.is_backed_up())
        {
            queue.push(message);
        }
    }

    fn is_forbidden(&self, transfer: &Transfer) -> bool {
        let port = self.instance.plugin.ports.get(transfer.port as usize);
        let confinement = self.instance.host.files.confinement.get();
        port.is_some_and(|port| port.kind != PortKind::Control)
            && confinement.is_some_and(|it| !it.admits_from_editor(&transfer.bytes))
    }

    fn remember(&mut self, transfer: &Transfer) -> bool {
        let value = transfer.bytes[..]
            .try_into()
            .ok()
            .filter(|_| transfer.protocol == 0);
        let slot = self.values.get_mut(transfer.port as usize).zip(value);
        slot.map(|(slot, value)| *slot = Some(f32::from_ne_bytes(value)))
            .is_some()
    }

    pub fn port_event(&mut self, event: Transfer) {
        // The stub may have ports that the original lacks.
        if event.port as usize >= self.values.len() {
            return;
        }
        let is_value = self.remember(&event);
        if self.is_listening() {
            self.catch_up();
            self.send(&ToEditor::PortEvent(event));
        } else if is_value {
            self.lacks_values = true;
        } else {
            self.lacks_atoms = true;
        }
    }

    /// Makes up for what the editor has missed.
    fn catch_up(&mut self) {
        if self.is_listening() && std::mem::take(&mut self.lacks_values) {
            for port in 0..self.values.len() {
                if let Some(value) = self.values[port] {
                    let (port, bytes) = (narrow(port), value.to_ne_bytes().to_vec().into());
                    self.send(&ToEditor::PortEvent(Transfer {
                        port,
                        protocol: 0,
                        bytes,
                    }));
                }
            }
        }
        if self.is_listening() && self.stage == Stage::Open && std::mem::take(&mut self.lacks_atoms)
        {
            self.orders.extend(self.patch_get().map(Order::Write));
        }
    }

    /// What hosts send when an editor opens, so that the plugin tells its parameters.
    fn patch_get(&self) -> Option<Transfer> {
        let (host, mut ports) = (&self.instance.host, self.instance.plugin.ports.iter());
        let port = ports.position(|port| port.kind == PortKind::Sequence && !port.output)?;
        let object = [
            atom::pair(8, host.types.object),
            atom::pair(0, host.types.patch_get),
        ];
        Some(Transfer {
            port: narrow(port),
            protocol: host.urids.map(uris::EVENT_TRANSFER),
            bytes: object.concat().into(),
        })
    }

    pub fn set_options(&mut self, values: Vec<OptionValue>) {
        let options = &mut self.opening.options;
        options.retain(|old| !values.iter().any(|new| new.is_same_option(old)));
        options.extend(values.iter().cloned());
        self.send(&ToEditor::SetOptions(values));
    }

    /// The host has given the editor this size.
    pub fn resize(&mut self, width: i32, height: i32) {
        if let Some(size) = frame::plausible(width, height) {
            self.frame.iter_mut().for_each(|frame| frame.resize(size));
            self.send(&ToEditor::Resize(width, height));
        }
    }

    pub fn show(&mut self, shown: bool) {
        self.is_shown = shown;
        self.is_closed_by_user &= !shown;
        match &self.frame {
            Some(frame) => frame.show(shown),
            None if shown && self.stage == Stage::Closed => self.connect(),
            None => self.send(&ToEditor::Show(shown)),
        }
        self.flush();
    }

    /// Asks the editor to close.
    pub fn finish(&mut self) {
        match (&mut self.line, &self.stage) {
            (Some((queue, _)), Stage::Open) => {
                queue.finish();
                self.stage = Stage::Closing;
            }
            _ => self.hang_up(Stage::Closed),
        }
    }

    /// Stops waiting for it to close, and takes the frame away.
    pub fn end(&mut self) {
        self.hang_up(Stage::Closed);
        if let Some(frame) = self.frame.take() {
            frame.withdraw();
            self.instance.editors.retire(Box::new(frame));
        }
    }

    /// Looks at all but the socket.
    pub fn begin_round(&mut self) {
        let news = self.frame.as_mut().map(Frame::attend).unwrap_or_default();
        self.take_size(news.size);
        if news.is_closed {
            self.show(false);
            self.is_closed_by_user = true;
        }
        if self.stage == Stage::Waiting {
            let obstacle = self.instance.editors.obstacle();
            if let Some(reason) = obstacle.as_ref().filter(|_| obstacle != self.obstacle) {
                self.explain(reason);
            }
            self.obstacle = obstacle;
        }
        self.catch_up();
    }

    /// The frame has followed the editor's window to this size.
    fn take_size(&mut self, size: Option<Size>) {
        if let Some((frame, size)) = self.frame.as_mut().zip(size) {
            let asked = self.first_size.take().inspect(|&size| frame.resize(size));
            if !std::mem::replace(&mut self.has_had_size, true) && self.is_settled {
                frame.insist();
            }
            self.orders.push_back(Order::Resize(asked.unwrap_or(size)));
        }
    }

    /// What the host is to do next. It reads at most a few messages, and gives nothing after those.
    pub fn next_order(&mut self) -> Option<Order> {
        for _ in 0..64 {
            if !self.orders.is_empty() {
                break;
            }
            match self.line.as_mut()?.0.pop() {
                Ok(message) => self.hear(message?),
                Err(error) => self.lose(&error),
            }
        }
        self.orders.pop_front()
    }

    fn lose(&mut self, error: &io::Error) {
        let was_closing = self.stage == Stage::Closing;
        self.hang_up(Stage::Closed);
        if error.kind() == io::ErrorKind::InvalidData {
            self.instance.editors.note_crash(clock::now());
        }
        if !was_closing {
            self.lacks_atoms = true;
            self.connect();
        }
    }

    fn hear(&mut self, message: FromEditor) {
        if self.stage == Stage::Waiting {
            (self.stage, self.obstacle) = (Stage::Opening, None);
        }
        match message {
            FromEditor::Opened(window) if self.stage == Stage::Opening => {
                self.stage = Stage::Open;
                let size = self.frame.as_mut().and_then(|frame| frame.expect(window));
                self.take_size(size);
                self.catch_up();
            }
            FromEditor::Opened(_) => {}
            FromEditor::Pong => self.unanswered = None,
            FromEditor::Refused(reason) => self.refuse(
                reason
                    .chars()
                    .filter(|c| !c.is_control())
                    .take(1000)
                    .collect(),
            ),
            FromEditor::Write(transfer) if self.is_forbidden(&transfer) => {
                let context = self.instance.context();
                context.complain("is confined, and its editor names a file that it may not read. Choose the file in the host, or wrap it with --allow-read.");
            }
            FromEditor::Write(transfer) => {
                self.remember(&transfer);
                self.orders.push_back(Order::Write(transfer));
            }
            FromEditor::Touch(port, grabbed) => {
                let known = self.instance.plugin.ports.get(port as usize);
                if known.is_some_and(|port| port.kind == PortKind::Control && !port.output) {
                    if grabbed {
                        self.grabbed.insert(port)
                    } else {
                        self.grabbed.remove(&port)
                    };
                    self.orders.push_back(Order::Touch(port, grabbed));
                }
            }
            FromEditor::Resize(width, height) => {
                match self.frame.as_mut().zip(frame::plausible(width, height)) {
                    Some((_, size)) if !self.has_had_size => self.first_size = Some(size),
                    Some((frame, size)) if frame.has_guest() => match self.host_can_resize {
                        true => self.orders.push_back(Order::Resize(size)),
                        false => frame.resize(size),
                    },
                    _ => {}
                }
            }
            FromEditor::Ask(number, question) => {
                self.orders.push_back(Order::Ask(number, question))
            }
            FromEditor::Closed if self.frame.is_none() && self.stage != Stage::Closing => {
                self.hang_up(Stage::Closed);
                (self.is_shown, self.is_closed_by_user) = (false, true);
                self.orders.push_back(Order::Closed);
            }
            FromEditor::Closed => {}
        }
    }
}

/// What the log and the frame say when an editor does not open.
pub fn refusal(plugin: &str, reason: &str) -> String {
    format!("The editor of {plugin} does not open: {reason}.")
}
