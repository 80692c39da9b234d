//! What the audio thread shares with an instance's other threads.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shm_protocol::formats::description::{Mode, Plugin, Settings};
use shm_protocol::lock;
use shm_protocol::rpc::status::Wait;
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::{clock, futex};

use super::responses::Responses;
use super::ring_client::RingClient;
use crate::host::Host;
use crate::host::ports::Ports;
use crate::server::inbox::Trigger;
use crate::server::link::Link;
use crate::sys::stopwatch::Stopwatch;

/// A count that only the audio thread raises.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline(always)]
    pub fn count(&self, happened: bool) {
        self.0.store(self.get() + u64::from(happened), Relaxed);
    }

    #[inline(always)]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// What the audio thread shows to `lv2bridge status`.
#[derive(Default)]
pub struct Gauges {
    pub blocks: Counter,
    pub missed_blocks: Counter,
    pub spun_blocks: Counter,
    pub lent_blocks: Counter,
    /// The bits of an `f32`.
    pub load: AtomicU32,
    pub added_latency: AtomicU32,
    wait: AtomicU8,
    pub is_late: AtomicBool,
}

impl Gauges {
    #[inline(always)]
    pub fn set_wait(&self, wait: Wait) {
        self.wait.store(wait as u8, Relaxed);
    }

    pub fn wait(&self) -> Wait {
        let code = self.wait.load(Relaxed);
        [Wait::Live, Wait::MayBePlaying]
            .into_iter()
            .find(|&wait| wait as u8 == code)
            .unwrap_or(Wait::Export)
    }
}

pub struct Shared {
    pub ports: Ports,
    pub gauges: Gauges,
    pub host: Arc<Host>,
    /// The supervisor takes it only while the plugin is down anyway.
    pub(super) client: Mutex<Option<RingClient>>,
    /// Apart from the engine, since some hosts respond from inside `run`. Ardour also responds from inside
    /// `restore`, beside a block. That call waits, so this is held only while a request is written.
    pub(super) responses: Option<Mutex<Responses>>,
    pub outlook: Arc<Outlook>,
}

/// What a block that waits for a restart may expect.
#[derive(Default)]
pub struct Outlook {
    /// Counts changes to the other fields, and to the client.
    pub(super) epoch: AtomicU32,
    /// Whether no restart is to be expected.
    pub(super) is_hopeless: AtomicBool,
    /// How often the plugin has failed by its own fault.
    pub(super) faults: AtomicU32,
}

impl Outlook {
    pub fn announce(&self, is_hopeless: bool, faults: u32) {
        self.is_hopeless.store(is_hopeless, SeqCst);
        self.faults.store(faults, SeqCst);
        self.epoch.fetch_add(1, SeqCst);
        futex::wake(&self.epoch);
    }
}

impl Shared {
    pub(super) fn new(plugin: &Plugin, host: &Arc<Host>) -> io::Result<Self> {
        let uses_hosts_worker =
            host.work.schedule.is_some() && plugin.settings.mode == Mode::Direct;
        Ok(Self {
            ports: Ports::new(plugin),
            gauges: Gauges::default(),
            host: Arc::clone(host),
            client: Mutex::new(None),
            responses: uses_hosts_worker
                .then(|| Responses::new().map(Mutex::new))
                .transpose()?,
            outlook: Arc::default(),
        })
    }

    /// Whether the plugin's work goes through the host's worker.
    pub fn uses_hosts_worker(&self) -> bool {
        self.responses.is_some()
    }

    /// Gives blocks a client, or none. It waits for the audio thread to leave one whose link has failed.
    pub fn attach(&self, client: Option<RingClient>) {
        *lock(&self.client) = client;
    }

    /// Lets the blocks that the host has run so far finish, as they would have natively. It does not keep
    /// the host from running more. A block that hangs fails the link.
    pub fn await_blocks(&self, link: &Link, settings: &Settings) {
        let is_playing = self.gauges.wait() != Wait::Export && link.has_played.load(SeqCst);
        let trigger = if is_playing {
            Trigger::HungLive
        } else {
            Trigger::HungInCall
        };
        if !finish_blocks(link, trigger.delay(settings)) {
            link.fail(trigger, Some(Place::Run));
        }
    }

    /// Ahead of a call that may overlap blocks, gives those that an export has queued a moment to run first.
    pub fn let_export_catch_up(&self, link: &Link) {
        if self.gauges.added_latency.load(Relaxed) > 0 && self.gauges.wait() == Wait::Export {
            finish_blocks(link, Duration::from_secs(1));
        }
    }
}

/// Waits for the requests that are under way now. It fails if one takes longer than `limit`.
fn finish_blocks(link: &Link, limit: Duration) -> bool {
    let Some(ring) = link.ring() else { return true };
    let (submitted, mut completed) = ring.header().counts();
    let (mut left, mut age) = (submitted.wrapping_sub(completed), Stopwatch::UNSTARTED);
    while left > 0 && link.is_alive() {
        std::thread::sleep(Duration::from_micros(100));
        let before = std::mem::replace(&mut completed, ring.header().counts().1);
        if completed != before {
            (left, age) = (
                left.saturating_sub(completed.wrapping_sub(before)),
                Stopwatch::UNSTARTED,
            );
        } else if link.server().running_time(age.lap(clock::now())) > limit {
            return false;
        }
    }
    true
}
