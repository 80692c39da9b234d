//! Which link an instance has now. It outlives its servers, and the host's calls find the present one here.
//!
//! # Locks and invariants
//!
//! - The lock around [`Present`] is only ever held briefly, and is taken after any extension's.
//! - A link is published only when it has all that the extensions remember, and is as active as the host
//!   believes. Whoever takes it out again has to end it.
//! - A call that changes what an extension remembers holds that lock from [`Life::await_link`] to its end.
//!   A restart takes the same lock to read, so it has either all of the change or comes before it.

pub mod lifecycle;

use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use shm_protocol::formats::description::Interface;
use shm_protocol::formats::sharing::{Build, Reason};
use shm_protocol::lock;
use shm_protocol::rpc::incident::Incident;
use shm_protocol::rpc::message::{Call, Reply};

use self::lifecycle::Lifecycle;
use crate::audio::shared::Outlook;
use crate::server::link::Link;

/// What changes as servers come and go.
pub struct Present {
    pub lifecycle: Lifecycle,
    /// The link that the host's calls use.
    pub link: Option<Arc<Link>>,
    /// The link that is being set up.
    pub starting: Option<Arc<Link>>,
    /// Those that the plugin had when it was last loaded, or else when it was wrapped.
    pub interfaces: Vec<Interface>,
    pub is_active: bool,
    pub is_closing: bool,
    /// Whether the plugin's library loads only with the host's `LD_LIBRARY_PATH`.
    pub needs_library_path: bool,
    /// Why it no longer shares a server, or never has.
    pub alone_because: Option<Reason>,
    /// The build of the plugin that its last server was started for.
    pub build: Build,
    pub last_failure: Option<String>,
    /// The failure that the user has yet to be told of.
    pub untold: Option<Incident>,
    /// Until when, by the clock, the user is told of nothing but that it is given up.
    pub quiet_until: Duration,
}

pub struct Life {
    present: Mutex<Present>,
    changed: Condvar,
    outlook: Arc<Outlook>,
}

impl Life {
    pub fn new(interfaces: Vec<Interface>, outlook: Arc<Outlook>) -> Self {
        let present = Present {
            lifecycle: Lifecycle::new(),
            link: None,
            starting: None,
            interfaces,
            is_active: false,
            is_closing: false,
            needs_library_path: false,
            alone_because: None,
            build: Build::default(),
            last_failure: None,
            untold: None,
            quiet_until: Duration::ZERO,
        };
        Self {
            present: Mutex::new(present),
            changed: Condvar::new(),
            outlook,
        }
    }

    pub fn lock(&self) -> MutexGuard<'_, Present> {
        lock(&self.present)
    }

    /// Makes a change that others may be waiting for.
    pub fn change<T>(&self, change: impl FnOnce(&mut Present) -> T) -> T {
        let mut present = self.lock();
        let result = change(&mut present);
        self.outlook.announce(
            present.lifecycle.is_given_up() || present.is_closing,
            present.lifecycle.faults,
        );
        self.changed.notify_all();
        result
    }

    /// Waits for [`Self::change`], at most for `time`.
    pub fn await_change<'a>(
        &self,
        present: MutexGuard<'a, Present>,
        time: Option<Duration>,
    ) -> MutexGuard<'a, Present> {
        match time {
            Some(time) => {
                self.changed
                    .wait_timeout(present, time)
                    .unwrap_or_else(PoisonError::into_inner)
                    .0
            }
            None => self
                .changed
                .wait(present)
                .unwrap_or_else(PoisonError::into_inner),
        }
    }

    pub fn has(&self, interface: Interface) -> bool {
        self.lock().interfaces.contains(&interface)
    }

    /// The link, unless the plugin is down just now.
    pub fn link(&self) -> Option<Arc<Link>> {
        self.lock().link.clone().filter(|link| link.is_alive())
    }

    /// Waits out a restart, and locks `memory` so that no other can begin unseen. There is no link
    /// if the plugin has been given up.
    pub fn await_link<'a, T>(
        &self,
        memory: &'a Mutex<T>,
    ) -> (Option<Arc<Link>>, MutexGuard<'a, T>) {
        loop {
            let (memory, present) = (lock(memory), self.lock());
            if present.link.as_ref().is_some_and(|link| link.is_alive())
                || present.lifecycle.is_given_up()
                || present.is_closing
            {
                return (present.link.clone(), memory);
            }
            drop(memory);
            drop(self.await_change(present, None));
        }
    }

    /// Makes a call that only asks for something, and gives nothing if the plugin stays down.
    pub fn ask(&self, call: &Call) -> Option<Reply> {
        self.await_link(&Mutex::new(())).0?.call(call).ok()
    }
}
