//! Plugins' editors, which take turns on the [`main_thread`] between its calls.
//!
//! A [`Session`] is one opening of one editor. It holds the real [`ui`], in a [`toolkit`]'s window if
//! it needs one, and the [`controller`] through which that reaches the host.

mod controller;
mod gtk;
mod qt;
mod toolkit;
mod ui;

use std::cell::RefCell;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use shm_protocol::lock;
use shm_protocol::rpc::editor::{FromEditor, ToEditor};
use shm_protocol::shm::server_page::Place;

use self::controller::Controller;
use self::ui::Ui;
use crate::crash::context::{self, Route};
use crate::extensions::Extensions;
use crate::host::Change;
use crate::instance::{Instance, main_thread};

/// Nothing tells when an editor reaches into its plugin, so that is assumed this often.
const CHANGE_INTERVAL: Duration = Duration::from_millis(500);
/// How long one turn may spend on the host's messages.
const MAX_TURN: Duration = Duration::from_millis(20);
const SKIPPED_TURN: Duration = Duration::from_millis(1);

/// Keeps a plugin instance alive for its editors. The last holder runs the cleanup that was put off.
#[derive(Default)]
struct KeepAlive(Mutex<Option<Box<dyn FnOnce() + Send>>>);

impl Drop for KeepAlive {
    fn drop(&mut self) {
        lock(&self.0).take().into_iter().for_each(|end| end());
    }
}

/// What the main thread needs to start a session.
struct Arrival {
    instance: Arc<Instance>,
    extensions: Arc<Extensions>,
    controller: &'static Controller,
    /// The controller's socket, to wait on without its lock.
    socket: OwnedFd,
    keep_alive: Arc<KeepAlive>,
}

struct Session {
    arrival: Arrival,
    ui: Option<Ui>,
    next_idle: Instant,
    next_change: Instant,
}

static ARRIVALS: Mutex<Vec<Arrival>> = Mutex::new(Vec::new());

thread_local! {
    /// Empty on all but the main thread.
    static SESSIONS: RefCell<Vec<Session>> = const { RefCell::new(Vec::new()) };
}

/// One instance's editors. What it holds is shared with them, from the first that opens.
#[derive(Default)]
pub struct Editors(Mutex<Option<Arc<KeepAlive>>>);

impl Editors {
    /// Starts serving the stub's editor at the other end of `socket`.
    pub fn admit(
        &self,
        instance: &Arc<Instance>,
        extensions: &Arc<Extensions>,
        socket: OwnedFd,
    ) -> io::Result<()> {
        let arrival = Arrival {
            instance: Arc::clone(instance),
            extensions: Arc::clone(extensions),
            controller: Controller::new(socket.try_clone()?.into(), instance),
            socket,
            keep_alive: Arc::clone(lock(&self.0).get_or_insert_default()),
        };
        lock(&ARRIVALS).push(arrival);
        main_thread::wake();
        Ok(())
    }

    /// Closes the editors, then runs `cleanup`. If one holds the main thread, both happen when it lets go.
    pub fn dismiss(&self, cleanup: impl FnOnce() + Send + 'static) {
        let Some(keep_alive) = lock(&self.0).take() else {
            return cleanup();
        };
        *lock(&keep_alive.0) = Some(Box::new(cleanup));
        SESSIONS.with_borrow_mut(|sessions| {
            let is_its =
                |session: &mut Session| Arc::ptr_eq(&session.arrival.keep_alive, &keep_alive);
            sessions.extract_if(.., is_its).for_each(Session::close);
        });
    }
}

/// Main thread: whether there is an editor to serve.
pub fn any() -> bool {
    SESSIONS.with_borrow_mut(|sessions| {
        sessions.extend(lock(&ARRIVALS).drain(..).map(|arrival| Session {
            arrival,
            ui: None,
            next_idle: Instant::now(),
            next_change: Instant::now() + CHANGE_INTERVAL,
        }));
        !sessions.is_empty()
    })
}

/// Main thread: gives each editor a turn, then sleeps until one has more to do.
pub fn serve() {
    SESSIONS.with_borrow_mut(|sessions| {
        for mut session in std::mem::take(sessions) {
            sessions.extend(main_thread::draw(|| {
                let instance = Arc::clone(&session.arrival.instance);
                let turn = instance
                    .turns
                    .in_editor(|| inside(instance.host.member, || session.turn()));
                if turn.is_none() {
                    // Its socket may stay readable, and must not keep this thread spinning.
                    std::thread::sleep(SKIPPED_TURN);
                }
                if turn != Some(false) {
                    return Some(session);
                }
                session.close();
                None
            }));
        }
        if let Some(next) = sessions.iter().map(|session| session.next_idle).min() {
            let sockets = sessions
                .iter()
                .map(|session| session.arrival.socket.as_fd());
            main_thread::sleep(sockets, next);
        }
    });
}

fn inside<T>(member: u32, body: impl FnOnce() -> T) -> T {
    context::enter(member, Route::Nowhere, || context::at(Place::Editor, body))
}

impl Session {
    /// Says whether the session goes on.
    fn turn(&mut self) -> bool {
        if lock(&self.arrival.keep_alive.0).is_some() {
            return false;
        }
        let (controller, started) = (self.arrival.controller, Instant::now());
        loop {
            match (controller.receive(), &mut self.ui) {
                (Ok(None), _) => break,
                (Ok(Some(ToEditor::Open(opening))), None) => {
                    match Ui::open(
                        &self.arrival.instance,
                        &self.arrival.extensions,
                        controller,
                        opening,
                    ) {
                        Ok(ui) => {
                            controller.send(&FromEditor::Opened(self.ui.insert(ui).window()));
                            self.next_idle = started;
                        }
                        Err(reason) => {
                            controller.send(&FromEditor::Refused(reason));
                            return false;
                        }
                    }
                }
                (Ok(Some(message)), Some(ui)) => drop(ui.take(message)),
                _ => return false,
            }
            if started.elapsed() >= MAX_TURN {
                break;
            }
        }
        let now = Instant::now();
        if now >= self.next_idle {
            self.next_idle = now + self.ui.as_ref().map_or(CHANGE_INTERVAL, Ui::period);
            self.ui.iter_mut().for_each(Ui::idle);
        }
        if now >= self.next_change {
            self.next_change = now + CHANGE_INTERVAL;
            self.note_change();
        }
        controller.flush();
        true
    }

    fn note_change(&self) {
        if self.ui.as_ref().is_some_and(Ui::reaches_into_plugin) {
            self.arrival.instance.host.note_change(Change::Made);
            self.arrival.extensions.state.end_restoring();
        }
    }

    fn close(mut self) {
        let member = self.arrival.instance.host.member;
        self.note_change();
        inside(member, || self.ui.take().into_iter().for_each(Ui::close));
        self.arrival.controller.close();
        context::enter(member, Route::Nowhere, || drop(self));
    }
}
