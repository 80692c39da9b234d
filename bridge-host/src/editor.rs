//! The editor that a stub declares, which stands in for the original's.
//!
//! The host gets a [`frame`] on the stub's own [`display`] connection.
//! A [`session`] has the real editor open in that frame, in one server after another. What that asks
//! of the host is checked and carried out by the [`controller`]. The instance's `Editors` gets each new
//! socket to the server, and keeps count of crashes.
//!
//! Only opening and closing wait for the real editor, and neither for long.

pub mod controller;
mod display;
mod frame;
mod session;

use std::ffi::CString;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use shm_protocol::lock;
use shm_protocol::rpc::editor::{Description, ExternalWidget, Opening, ToEditor, uris};

use self::controller::Controller;
use self::display::Display;
use self::frame::Frame;
pub use self::session::refusal;
use self::session::{Order, Session, Stage};
use crate::instance::Instance;
use crate::registry;

/// Hosts lay out their window when `instantiate` returns. An editor that takes longer resizes it later.
const OPENING_PATIENCE: Duration = Duration::from_secs(2);
/// Editors write to their plugin in `cleanup`, to stop its stream of meter data.
const CLOSING_PATIENCE: Duration = Duration::from_millis(300);
/// How often a wait looks at what does not come by the socket.
const SLICE: Duration = Duration::from_millis(2);
/// How long one idle call may spend on an editor that does not stop talking.
const MAX_IDLE: Duration = Duration::from_millis(10);
/// How many of its calls get through in one idle call however slow the machine is.
const LEAST_ORDERS: usize = 64;

#[repr(C)]
pub struct Editor {
    /// It comes first, because hosts call an external editor with its widget's address.
    external: ExternalWidget,
    instance: Arc<Instance>,
    /// Whether the instance was made for this editor, and ends with it.
    is_stand_in: bool,
    controller: Controller,
    /// Never held while the host is called, since hosts call back in, and even run their main loop.
    pub session: Mutex<Session>,
    is_cleaned_up: AtomicBool,
}

impl Editor {
    /// The error is the cause and the remedy.
    pub fn open(
        instance: Arc<Instance>,
        is_stand_in: bool,
        controller: Controller,
        external: ExternalWidget,
    ) -> Result<Self, String> {
        let editor = instance.plugin.editor.as_ref();
        let editor = editor.ok_or("its stub knows of none. Restart the host")?;
        if let Some(obstacle) = instance.editors.obstacle() {
            return Err(obstacle);
        }
        check_features(editor, &controller)?;
        // An editor of any kind would end its server for want of a display.
        let display = Display::open()?;
        let name = || CString::new(instance.plugin.name.as_str()).unwrap_or_default();
        let title = controller.title(&instance.host).unwrap_or_else(name);
        let is_fixed = editor.supports(uris::FIXED_SIZE) || editor.supports(uris::NO_USER_RESIZE);
        let frame = (editor.kind.is_embedded())
            .then(|| Frame::new(display, controller.parent, &title, editor.kind, is_fixed));
        let opening = Opening {
            parent: frame.as_ref().map_or(0, |frame| frame.inner),
            title,
            features: controller.offered.iter().map(|&uri| uri.into()).collect(),
            options: controller.options_for(&instance),
        };
        let session = Session::new(
            Arc::clone(&instance),
            opening,
            frame,
            controller.can_resize(),
        );
        let editor = Self {
            external,
            instance,
            is_stand_in,
            controller,
            session: Mutex::new(session),
            is_cleaned_up: AtomicBool::new(false),
        };
        editor.wait_while(OPENING_PATIENCE, Session::is_opening);
        let refusal = lock(&editor.session).settle();
        refusal.map(|()| editor)
    }

    fn wait_while(&self, patience: Duration, condition: fn(&Session) -> bool) {
        let deadline = Instant::now() + patience;
        while condition(&lock(&self.session)) && Instant::now() < deadline {
            lock(&self.session).wait(SLICE);
            self.idle();
        }
    }

    /// Passes on what has gathered in both directions, and says whether the user has closed the editor.
    pub fn idle(&self) -> bool {
        lock(&self.session).begin_round();
        let started = Instant::now();
        let has_time = |&count: &usize| count < LEAST_ORDERS || started.elapsed() < MAX_IDLE;
        for _ in (0..).take_while(has_time) {
            let Some(order) = lock(&self.session).next_order() else {
                break;
            };
            self.carry_out(order);
            if self.is_cleaned_up.load(SeqCst) {
                break;
            }
        }
        let mut session = lock(&self.session);
        session.end_round();
        session.is_closed_by_user
    }

    fn carry_out(&self, order: Order) {
        let (controller, instance) = (&self.controller, &self.instance);
        match order {
            Order::Write(transfer) => controller.write(instance, &transfer),
            Order::Touch(port, grabbed) => drop(controller.features.touch(port, grabbed)),
            Order::Resize((width, height)) => drop(controller.features.resize(width, height)),
            Order::Ask(number, question) => {
                let status = controller.ask(instance, question);
                lock(&self.session).send(&ToEditor::Answer(number, status));
            }
            Order::Closed => drop(controller.features.report_closed()),
        }
    }

    pub fn close(&self) {
        lock(&self.session).finish();
        self.wait_while(CLOSING_PATIENCE, |session| session.stage == Stage::Closing);
        lock(&self.session).end();
        // Whatever was still grabbed is released.
        self.idle();
        self.is_cleaned_up.store(true, SeqCst);
        if self.is_stand_in {
            registry::close(&self.instance);
        }
    }
}

fn check_features(editor: &Description, controller: &Controller) -> Result<(), String> {
    // These two only state a fact about the editor.
    let facts = [uris::FIXED_SIZE, uris::NO_USER_RESIZE];
    let mut needed = shm_protocol::rpc::editor::RELAYED_FEATURES.iter();
    let is_missing = |uri: &&&std::ffi::CStr| {
        editor.requires(uri) && !facts.contains(uri) && !controller.offered.contains(uri)
    };
    needed.find(is_missing).map_or(Ok(()), |uri| {
        Err(format!(
            "it requires <{}>, which this host does not offer. Use the host's own controls",
            uri.to_string_lossy()
        ))
    })
}
