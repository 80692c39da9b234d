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
use shm_protocol::sys::futex::{self, SECOND};
use shm_protocol::{lock, try_lock};

use super::frame::Frame;
use crate::instance::Instance;
use crate::server::link::{Link, Manner};
use crate::supervisor::failure::{Failure, Trigger};
use crate::supervisor::lifecycle::Blame;
use crate::sys::launch::lift;
use crate::sys::thread::Thread;

/// An editor is switched off by this many crashes in a run.
const MAX_CRASHES: u32 = 3;
/// A crash this long after the one before begins a new run.
const STABLE: u64 = 60 * SECOND;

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
    last_crash: u64,
}

#[derive(Default)]
pub struct Desk {
    tickets: Mutex<Vec<Weak<Ticket>>>,
    record: Mutex<Record>,
    /// Closed editors' frames, and when each is to go, soonest first.
    retired: Mutex<Vec<(Frame, Instant)>>,
    /// Makes the calls that the host's interface must not wait for. The first editor starts it.
    courier: Mutex<Option<Thread>>,
}

impl Desk {
    /// Gives the stub's end of a socket whose other end goes to the next server that runs, while the
    /// ticket is held.
    pub fn submit(instance: &Arc<Instance>) -> io::Result<(Queue, Arc<Ticket>)> {
        let (near, far) = UnixStream::pair()?;
        let (near, far) = (lift(near.into())?, lift(far.into())?);
        let ticket = Arc::new(Ticket {
            socket: Mutex::new(Some(far)),
            is_frozen: AtomicBool::new(false),
        });
        let desk = &instance.editors;
        lock(&desk.tickets).push(Arc::downgrade(&ticket));
        instance.change_life(|life| {
            let mut courier = lock(&desk.courier);
            if courier.is_none() && !life.is_closing {
                let instance = Arc::clone(instance);
                *courier = Some(Thread::spawn(c"lv2bridge-edit", move || {
                    deliver(&instance)
                })?);
            }
            Ok((near.into(), ticket))
        })
    }

    /// Hides a frame now, and destroys it later. jalv.gtk3 may yet send it a key that it has queued,
    /// and would die of the X error.
    pub fn retire(instance: &Instance, frame: Frame) {
        frame.withdraw();
        let entry = (frame, Instant::now() + LINGER);
        instance.change_life(|_| lock(&instance.editors.retired).push(entry));
    }

    /// The thread to wait for once the instance is closing.
    pub fn take_courier(&self) -> Option<Thread> {
        try_lock(&self.courier)?.take()
    }

    /// Why no editor can open until the user does something, and what that is.
    pub fn obstacle(instance: &Instance) -> Option<String> {
        let cause = if instance.life().lifecycle.is_given_up() {
            "the plugin has failed too often"
        } else if instance.editors.is_switched_off() {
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
    pub fn share_blame(&self, failure: &Failure) -> Blame {
        let is_editors = failure.place == Some(Place::Editor) && !self.is_switched_off();
        if failure.blame == Blame::Own && is_editors {
            self.note_crash(futex::now());
            return Blame::Nobody;
        }
        failure.blame
    }

    pub fn note_crash(&self, now: u64) {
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
fn deliver(instance: &Instance) {
    let desk = &instance.editors;
    let mut life = instance.life();
    while !life.is_closing {
        let link = life
            .link
            .clone()
            .filter(|link| link.is_alive() && !desk.is_switched_off());
        let socket = || {
            desk.tickets()
                .iter()
                .find_map(|ticket| lock(&ticket.socket).take())
        };
        let Some((link, socket)) = link.and_then(|link| Some((link, socket()?))) else {
            let due = lock(&desk.retired).first().map(|&(_, due)| due);
            let time_left = due.map(|due| due.saturating_duration_since(Instant::now()));
            if time_left == Some(Duration::ZERO) {
                drop(life);
                let (frame, _) = lock(&desk.retired).remove(0);
                drop(frame);
                life = instance.life();
            } else {
                life = instance.await_change(life, time_left);
            }
            continue;
        };
        drop(life);
        let manner = Manner {
            fd: Some(socket.as_fd()),
            ..Manner::default()
        };
        if link
            .call_with(&Call::OpenEditor, manner)
            .is_ok_and(|reply| !matches!(reply, Reply::Done))
        {
            desk.note_crash(futex::now());
        }
        life = instance.life();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_crashes_in_a_run_switch_an_editor_off_and_only_revival_switches_it_on() {
        let desk = Desk::default();
        let is_off_after = |second: u64| {
            desk.note_crash(second * SECOND);
            desk.is_switched_off()
        };
        let seen = [100, 200, 300, 301, 302, 900].map(is_off_after);
        assert_eq!(seen, [false, false, false, false, true, true]);
        assert!(desk.revive(None));
        assert!(!is_off_after(901));
        desk.suspect();
        assert!(!desk.revive(None), "no editor was open");
    }
}
