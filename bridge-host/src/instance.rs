//! One instance of a wrapped plugin: what the host's handle points to. It outlives its servers.

pub mod checkpoint;
pub mod default_state;
pub mod inline_display;
pub mod midnam;
pub mod options;
pub mod programs;
pub mod state;
pub mod worker;

use std::ffi::CStr;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use shm_protocol::formats::description::{Interface, Plugin, server_file};
use shm_protocol::lock;
use shm_protocol::rpc::message::{Call, Reply};
use shm_protocol::sys::futex::{self, SECOND};

use crate::audio::Audio;
use crate::editor::Desk;
use crate::host::Host;
use crate::instance::checkpoint::Checkpoints;
use crate::instance::options::Setup;
use crate::registry;
use crate::server::link::{Down, Link, Manner};
use crate::supervisor;
use crate::supervisor::failure::{self, Failure};
use crate::supervisor::lifecycle::Lifecycle;
use crate::supervisor::startup;
use crate::sys::launch::Program;
use crate::sys::stopwatch::milliseconds;
use crate::sys::thread::Thread;

/// How often a first start is tried when it crashes, and when it hangs.
const FIRST_TRIES: u32 = 3;
const FIRST_TRIES_HUNG: u32 = 2;
/// A host that closes a plugin has nothing to gain by waiting longer than this.
const CLOSING_LIMIT: u64 = 10 * SECOND;

/// What changes as servers come and go. Its lock is only ever held briefly.
pub struct Life {
    pub lifecycle: Lifecycle,
    /// The link that the host's calls use. Whoever takes it out has to end it.
    pub link: Option<Arc<Link>>,
    /// The link that is being set up.
    pub starting: Option<Arc<Link>>,
    pub interfaces: Option<Vec<Interface>>,
    pub is_active: bool,
    pub is_closing: bool,
    /// Whether the plugin's library loads only with the host's `LD_LIBRARY_PATH`.
    pub needs_library_path: bool,
    pub last_failure: Option<String>,
}

pub struct Instance {
    pub audio: Audio,
    pub id: u32,
    /// The URI that the host sees.
    pub uri: String,
    pub plugin: Plugin,
    pub rate: f64,
    pub host: Arc<Host>,
    pub program: Arc<Program>,
    /// Held through any call that changes it, so that a restart waits and has the result.
    pub setup: Mutex<Setup>,
    /// Likewise.
    pub checkpoints: Mutex<Checkpoints>,
    /// How many states were kept so far.
    pub kept: AtomicU32,
    pub listed_program: Mutex<programs::Listed>,
    pub picture: Mutex<inline_display::Shown>,
    pub editors: Desk,
    life: Mutex<Life>,
    life_changed: Condvar,
    supervisor: Mutex<Option<Thread>>,
}

impl Instance {
    /// Starts the plugin. The error is a message for the host's log.
    pub fn new(
        uri: &CStr,
        bundle: &Path,
        plugin: Plugin,
        rate: f64,
        host: Arc<Host>,
    ) -> Result<Arc<Self>, String> {
        static IDS: AtomicU32 = AtomicU32::new(1);
        let name = plugin.name.clone();
        let refusal = |reason: String| format!("{name} does not start: {reason}.");
        let server = bundle.join(server_file(plugin.bits));
        let program = Program::open(&server).map_err(|error| {
            refusal(format!(
                "cannot open {}: {error}. Run 'lv2bridge sync'",
                server.display()
            ))
        })?;
        let setup = Setup::new(&plugin, &host).map_err(refusal)?;
        let instance = Arc::new(Self {
            audio: Audio::new(&plugin, rate, &host, &setup)
                .map_err(|error| refusal(format!("no memory for its buffers: {error}")))?,
            id: IDS.fetch_add(1, Relaxed),
            uri: uri.to_string_lossy().into(),
            rate,
            program,
            setup: Mutex::new(setup),
            checkpoints: Mutex::new(Checkpoints::new(&plugin, &host)),
            kept: AtomicU32::new(0),
            listed_program: Mutex::default(),
            picture: Mutex::default(),
            editors: Desk::default(),
            life: Mutex::new(Life {
                lifecycle: Lifecycle::new(),
                link: None,
                starting: None,
                interfaces: None,
                is_active: false,
                is_closing: false,
                needs_library_path: false,
                last_failure: None,
            }),
            life_changed: Condvar::new(),
            supervisor: Mutex::new(None),
            plugin,
            host,
        });
        registry::add(&instance);
        let supervised = Arc::clone(&instance);
        let thread = instance.start_first().and_then(|()| {
            Thread::spawn(c"lv2bridge-watch", move || supervisor::run(&supervised))
                .map_err(|error| refusal(format!("no thread for it: {error}")))
        });
        *lock(&instance.supervisor) = Some(thread.inspect_err(|_| instance.close())?);
        Ok(instance)
    }

    fn start_first(&self) -> Result<(), String> {
        let name = &self.plugin.name;
        let mut tries = 0;
        let failure = loop {
            let Err(failure) = startup::start(self) else {
                return Ok(());
            };
            tries += 1;
            if failure.is_refusal
                || tries
                    >= if failure.is_hang {
                        FIRST_TRIES_HUNG
                    } else {
                        FIRST_TRIES
                    }
            {
                break failure;
            }
            self.life().lifecycle.faults += 1;
            self.host
                .complain(&format!("{name} {}. Trying again.", failure.summary));
        };
        // A silent instance would save an empty state over the user's. But lv2apply, which offers no
        // features, runs whatever `instantiate` returns.
        let has_state =
            crate::registry::catalog::interfaces_of(&self.uri).contains(&Interface::State);
        if self.host.offered.is_empty() || !(failure.is_refusal || has_state) {
            self.host.complain(&format!(
                "{name} {}. {}",
                failure.summary,
                self.advice_when_given_up()
            ));
            self.change_life(|life| {
                life.lifecycle.give_up();
                life.last_failure = Some(failure.summary);
            });
            return Ok(());
        }
        let advice = if failure.is_refusal {
            ""
        } else {
            " See 'lv2bridge crashes'."
        };
        Err(format!("{name} {}.{advice}", failure.summary))
    }

    fn advice_when_given_up(&self) -> String {
        format!(
            "It stays off until you run: lv2bridge restart '{}'",
            self.uri
        )
    }

    pub fn life(&self) -> MutexGuard<'_, Life> {
        lock(&self.life)
    }

    /// Makes a change that others may be waiting for.
    pub fn change_life<T>(&self, change: impl FnOnce(&mut Life) -> T) -> T {
        let mut life = self.life();
        let result = change(&mut life);
        self.audio.announce(
            life.lifecycle.is_given_up() || life.is_closing,
            life.lifecycle.faults,
        );
        self.life_changed.notify_all();
        result
    }

    /// Waits for [`Self::change_life`], at most for `time`.
    pub fn await_change<'a>(
        &self,
        life: MutexGuard<'a, Life>,
        time: Option<Duration>,
    ) -> MutexGuard<'a, Life> {
        match time {
            Some(time) => {
                self.life_changed
                    .wait_timeout(life, time)
                    .unwrap_or_else(PoisonError::into_inner)
                    .0
            }
            None => self
                .life_changed
                .wait(life)
                .unwrap_or_else(PoisonError::into_inner),
        }
    }

    /// Decides what follows a failure, and tells the host's log.
    pub fn note_failure(&self, failure: Failure) {
        let blame = self.editors.share_blame(&failure);
        let mut life = self.life();
        life.lifecycle.failed(futex::now(), blame);
        if life.lifecycle.suspects_newest_checkpoint() {
            self.editors.suspect();
        }
        let has_previous =
            life.lifecycle.suspects_newest_checkpoint() && self.kept.load(Relaxed) > 1;
        let sequel = match () {
            () if life.is_closing => String::new(),
            () if life.lifecycle.is_given_up() => {
                format!(" It keeps failing. {}", self.advice_when_given_up())
            }
            () if has_previous => " Restarting it with its previous checkpoint.".into(),
            () => " Restarting it.".into(),
        };
        life.last_failure = Some(failure.summary.clone());
        drop(life);
        if failure.is_news {
            self.host.complain(&format!(
                "{} {}.{sequel}",
                self.plugin.name, failure.summary
            ));
        }
        self.change_life(|_| ());
    }

    /// The interfaces that the stub offers for this plugin.
    pub fn interfaces(&self) -> Vec<Interface> {
        let mut interfaces = self
            .life()
            .interfaces
            .clone()
            .unwrap_or_else(|| crate::registry::catalog::interfaces_of(&self.uri));
        // The stub itself needs to hear of a new period.
        interfaces.extend(self.plugin.may_add_latency().then_some(Interface::Options));
        interfaces
    }

    pub fn has(&self, interface: Interface) -> bool {
        self.life()
            .interfaces
            .iter()
            .flatten()
            .any(|&present| present == interface)
    }

    /// The link, unless the plugin is down just now.
    pub fn link(&self) -> Option<Arc<Link>> {
        self.life().link.clone().filter(|link| link.is_alive())
    }

    /// Waits out a restart, and locks `memory` so that no other can begin unseen. There is no link
    /// if the plugin has been given up.
    pub fn await_link<'a, T>(
        &self,
        memory: &'a Mutex<T>,
    ) -> (Option<Arc<Link>>, MutexGuard<'a, T>) {
        let is_settled = |life: &Life| {
            life.link.as_ref().is_some_and(|link| link.is_alive())
                || life.lifecycle.is_given_up()
                || life.is_closing
        };
        loop {
            let memory = lock(memory);
            let life = self.life();
            if is_settled(&life) {
                return (life.link.clone(), memory);
            }
            drop(memory);
            drop(self.await_change(life, None));
        }
    }

    /// Makes a call that only asks for something, and gives nothing if the plugin stays down.
    pub fn ask(&self, call: &Call) -> Option<Reply> {
        self.await_link(&Mutex::new(())).0?.call(call).ok()
    }

    pub fn set_active(&self, is_active: bool) {
        self.audio.settle();
        let mut controls = Vec::new();
        if is_active {
            self.audio.reset();
            controls = self.audio.ports.peek_controls();
        }
        let link = {
            let mut life = self.life();
            life.is_active = is_active;
            life.link.clone()
        };
        // If it fails, the restart sees to it.
        let _ = link.map(|link| {
            startup::set_controls(&link, controls)
                .and_then(|()| startup::set_active(&link, is_active))
        });
    }

    fn closing_limit(&self) -> u64 {
        milliseconds(self.plugin.settings.call_timeout_ms).min(CLOSING_LIMIT)
    }

    /// Has the plugin cleaned up, and reaps its server if it was the last there.
    pub fn close_link(&self, link: &Link) -> Result<(), Down> {
        match link.call_with(
            &Call::Cleanup,
            Manner {
                limit: Some(self.closing_limit()),
                ..Manner::default()
            },
        )? {
            Reply::Closed(true) => drop(link.server.bury(SECOND)),
            Reply::Closed(false) => {}
            _ => return Err(link.misbehaved(&Call::Cleanup)),
        }
        Ok(())
    }

    /// Stops further restarts, and takes the link.
    fn begin_closing(&self, grace: u64) -> Option<Arc<Link>> {
        self.change_life(|life| {
            life.is_closing = true;
            if let Some(starting) = &life.starting {
                // Cutting a start short ends the server, and with it any other members.
                starting.abandon_after(if starting.is_grouped { grace } else { 0 });
            }
            life.link
                .take()
                .inspect(|link| link.abandon_after(2 * grace))
        })
    }

    /// Ends the plugin, its server and the supervisor.
    pub fn close(&self) {
        let link = self.begin_closing(self.closing_limit());
        self.audio.settle();
        let failed = link.filter(|link| {
            let outcome = self.close_link(link);
            link.notices.stop_receiving();
            outcome.is_err()
        });
        let supervisor = lock(&self.supervisor).take();
        let threads = supervisor.into_iter().chain(self.editors.take_courier());
        threads.for_each(Thread::join);
        self.audio.attach(None);
        if let Some(link) = failed {
            self.note_failure(failure::examine(&link, &self.plugin));
        }
        self.audio.forget_end_run();
        self.host.scratch.remove();
        registry::remove(self);
    }

    /// Ends the servers and the threads of instances that the host never cleaned up. The host's
    /// features may be gone, and its audio thread may still be running.
    pub fn abandon_all(instances: &[Arc<Self>]) {
        // All first, or a group's other members would restart the server that one has ended.
        let links: Vec<_> = instances
            .iter()
            .filter_map(|instance| instance.begin_closing(0))
            .collect();
        for link in links {
            link.fail(failure::Trigger::Withdrawn, None);
            link.server.bury(0);
        }
        instances.iter().for_each(|instance| instance.abandon());
    }

    fn abandon(&self) {
        let supervisor =
            shm_protocol::try_lock(&self.supervisor).and_then(|mut thread| thread.take());
        for thread in supervisor.into_iter().chain(self.editors.take_courier()) {
            thread.join_within(Duration::from_secs(2));
        }
        self.host.scratch.remove();
    }
}
