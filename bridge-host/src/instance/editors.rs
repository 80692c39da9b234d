//! An instance's part in its editors: it gets their sockets to the server, and switches off an
//! editor that keeps bringing the server down.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};

use shm_protocol::rpc::editor::Queue;
use shm_protocol::rpc::message::{Call, Reply};
use shm_protocol::rpc::status::EditorState;
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::clock;
use shm_protocol::{lock, try_lock};

use crate::life::Life;
use crate::life::lifecycle::Blame;
use crate::server::inbox::Trigger;
use crate::server::link::{CallOptions, Link};
use crate::sys::process::lift;
use crate::sys::thread::Thread;

/// An editor is switched off by this many crashes in a run.
const MAX_CRASHES: u32 = 3;
/// A crash this long after the one before begins a new run.
const STABLE: Duration = Duration::from_secs(60);

/// How long a closed editor's frame is kept.
const LINGER: Duration = Duration::from_secs(2);

/// Stands for an editor that is open, or waits to be.
pub struct Ticket {
    /// The server's end of its socket, until the server has it.
    socket: Mutex<Option<OwnedFd>>,
    pub is_frozen: AtomicBool,
}

impl Ticket {
    pub fn is_delivered(&self) -> bool {
        lock(&self.socket).is_none()
    }
}

#[derive(Default)]
struct Record {
    crashes: u32,
    last_crash: Duration,
}

pub struct Editors {
    life: Arc<Life>,
    tickets: Mutex<Vec<Weak<Ticket>>>,
    record: Mutex<Record>,
    /// Closed editors' frames, and when each is to go, soonest first.
    retired: Mutex<Vec<(Box<dyn Send>, Instant)>>,
    /// Makes the calls that the host's interface must not wait for. The first editor starts it.
    thread: Mutex<Option<Thread>>,
}

impl Editors {
    pub fn new(life: Arc<Life>) -> Self {
        Self {
            life,
            tickets: Mutex::default(),
            record: Mutex::default(),
            retired: Mutex::default(),
            thread: Mutex::new(None),
        }
    }

    /// Gives the stub's end of a socket whose other end goes to the next server that runs, while the
    /// ticket is held.
    pub fn submit(self: &Arc<Self>) -> io::Result<(Queue, Arc<Ticket>)> {
        let (near, far) = UnixStream::pair()?;
        let (near, far) = (lift(near.into())?, lift(far.into())?);
        let ticket = Arc::new(Ticket {
            socket: Mutex::new(Some(far)),
            is_frozen: AtomicBool::new(false),
        });
        lock(&self.tickets).push(Arc::downgrade(&ticket));
        self.life.change(|life| {
            let mut thread = lock(&self.thread);
            if thread.is_none() && !life.is_closing {
                let editors = Arc::clone(self);
                *thread = Some(Thread::spawn(c"lv2bridge-edit", move || deliver(&editors))?);
            }
            Ok((near.into(), ticket))
        })
    }

    /// Destroys a hidden frame later. jalv.gtk3 may yet send it a key that it has queued, and would die of
    /// the X error.
    pub fn retire(&self, frame: Box<dyn Send>) {
        self.life
            .change(|_| lock(&self.retired).push((frame, Instant::now() + LINGER)));
    }

    /// The thread to wait for once the instance is closing.
    pub fn take_thread(&self) -> Option<Thread> {
        try_lock(&self.thread)?.take()
    }

    /// Why no editor can open until the user does something, and what that is.
    pub fn obstacle(&self) -> Option<String> {
        let cause = if self.life.lock().lifecycle.is_given_up() {
            "the plugin has failed too often"
        } else if self.is_switched_off() {
            "it kept crashing, and is switched off"
        } else {
            return None;
        };
        Some(format!(
            "{cause}. See 'lv2bridge crashes', and run 'lv2bridge restart' to try again"
        ))
    }

    fn tickets(&self) -> Vec<Arc<Ticket>> {
        let mut tickets = lock(&self.tickets);
        tickets.retain(|ticket| ticket.strong_count() > 0);
        tickets.iter().filter_map(Weak::upgrade).collect()
    }

    /// Counts a failure against the editor if it was there, and gives the blame that the plugin gets.
    pub fn share_blame(&self, blame: Blame, place: Option<Place>) -> Blame {
        let is_editors = place == Some(Place::Editor) && !self.is_switched_off();
        if blame == Blame::Own && is_editors {
            self.note_crash(clock::now());
            return Blame::Nobody;
        }
        blame
    }

    pub fn note_crash(&self, now: Duration) {
        let mut record = lock(&self.record);
        if now.saturating_sub(record.last_crash) >= STABLE && record.crashes < MAX_CRASHES {
            record.crashes = 0;
        }
        (record.crashes, record.last_crash) = (record.crashes.saturating_add(1), now);
    }

    /// The plugin keeps crashing, and an editor that is open may be what corrupts or blocks it.
    pub fn suspect(&self) {
        if !self.tickets().is_empty() {
            lock(&self.record).crashes = MAX_CRASHES;
        }
    }

    pub fn is_switched_off(&self) -> bool {
        lock(&self.record).crashes >= MAX_CRASHES
    }

    pub fn state(&self) -> EditorState {
        let tickets = self.tickets();
        match () {
            () if self.is_switched_off() => EditorState::SwitchedOff,
            () if tickets.iter().any(|ticket| ticket.is_frozen.load(Relaxed)) => {
                EditorState::Frozen
            }
            () if tickets.is_empty() => EditorState::Closed,
            () => EditorState::Open,
        }
    }

    /// Gives the editor a fresh start, and says whether it needed one. Only a new server ends a freeze.
    pub fn revive(&self, link: Option<&Link>) -> bool {
        let state = self.state();
        *lock(&self.record) = Record::default();
        if let Some(link) = link.filter(|_| state == EditorState::Frozen) {
            link.fail(Trigger::Withdrawn, Some(Place::Editor));
        }
        state.needs_restart()
    }
}

/// Passes sockets to the server and destroys retired frames, until the instance closes. An editor
/// whose socket is lost on the way submits another.
fn deliver(editors: &Editors) {
    let mut life = editors.life.lock();
    while !life.is_closing {
        let link = life
            .link
            .clone()
            .filter(|link| link.is_alive() && !editors.is_switched_off());
        let socket = || {
            editors
                .tickets()
                .iter()
                .find_map(|ticket| lock(&ticket.socket).take())
        };
        let Some((link, socket)) = link.and_then(|link| Some((link, socket()?))) else {
            let due = lock(&editors.retired).first().map(|&(_, due)| due);
            let time_left = due.map(|due| due.saturating_duration_since(Instant::now()));
            if time_left == Some(Duration::ZERO) {
                drop(life);
                let (frame, _) = lock(&editors.retired).remove(0);
                drop(frame);
                life = editors.life.lock();
            } else {
                life = editors.life.await_change(life, time_left);
            }
            continue;
        };
        drop(life);
        let options = CallOptions {
            fd: Some(socket.as_fd()),
            ..CallOptions::default()
        };
        if link
            .call_with(&Call::OpenEditor, options)
            .is_ok_and(|reply| !matches!(reply, Reply::Done))
        {
            editors.note_crash(clock::now());
        }
        life = editors.life.lock();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_crashes_in_a_run_switch_an_editor_off_and_only_revival_switches_it_on() {
        let editors = Editors::new(Arc::new(Life::new(Vec::new(), Arc::default())));
        let is_off_after = |second: u64| {
            editors.note_crash(Duration::from_secs(second));
            editors.is_switched_off()
        };
        let seen = [100, 200, 300, 301, 302, 900].map(is_off_after);
        assert_eq!(seen, [false, false, false, false, true, true]);
        assert!(editors.revive(None));
        assert!(!is_off_after(901));
        editors.suspect();
        assert!(!editors.revive(None), "no editor was open");
    }
}
