//! What reaches an instance from its server while it makes no call: callbacks, word of changes, and the
//! server's end. The connection's thread fills it, and the instance's supervisor sleeps on it.

use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shm_protocol::formats::description::Settings;
use shm_protocol::rpc::message::{Answer, Callback, Notice, Scope};
use shm_protocol::shm::layout::RESIZABLE_CAPACITY;
use shm_protocol::shm::ring::Ring;
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::prefetch::Part;
use shm_protocol::sys::{clock, futex};
use shm_protocol::try_lock;

use crate::host::Host;

shm_protocol::coded! {
    /// Why the stub gave a link up.
    Trigger {
        Ended = 1, "ended";
        Corrupt = 2, "overwrote the bridge's memory";
        HungLive = 3, "--hang-timeout";
        HungOffline = 4, "--offline-timeout";
        HungInCall = 5, "--call-timeout";
        Withdrawn = 6, "was ended by the bridge";
        Panicked = 7, "met a fault in lv2bridge itself";
        Restarted = 8, "was restarted on request";
        NotFinite = 9, "kept making samples that are not finite (NaN or infinity)";
        StillNotFinite = 10, "still makes samples that are not finite (NaN or infinity)";
    }
}

impl Trigger {
    /// What it means when a socket fails so.
    pub fn of(error: &io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::InvalidData => Self::Corrupt,
            io::ErrorKind::TimedOut => Self::HungInCall,
            _ => Self::Ended,
        }
    }

    /// For how long the server had been of no use by then.
    pub fn delay(self, settings: &Settings) -> Duration {
        clock::milliseconds(match self {
            Self::HungLive => settings.hang_timeout_ms,
            Self::HungOffline => settings.offline_timeout_ms,
            Self::HungInCall => settings.call_timeout_ms,
            _ => 0,
        })
    }

    /// Whether the server is still sound, so that only this instance need leave it.
    pub fn spares_server(self) -> bool {
        matches!(
            self,
            Self::Restarted | Self::NotFinite | Self::StillNotFinite
        )
    }

    pub fn is_hang(self) -> bool {
        matches!(self, Self::HungLive | Self::HungOffline | Self::HungInCall)
    }
}

/// The link has failed.
#[derive(Debug)]
pub struct Down;

bitflags::bitflags! {
    /// What the supervisor has yet to hear.
    #[derive(Clone, Copy)]
    pub struct News: u32 {
        const FAILED = 1;
        /// The state may differ from the last that was saved.
        const CHANGED = 1 << 1;
        /// It may go on changing for a while.
        const CHANGE_REQUESTED = 1 << 2;
        /// The host has stopped waiting for the inline display, which may have hung.
        const SLOW_PICTURE = 1 << 3;
    }
}

#[repr(C)]
pub struct Inbox {
    /// A [`Trigger`] and the [`Place`] above it, or zero.
    failure: AtomicU32,
    /// Tells the link from the instance's earlier ones. It is never zero.
    pub generation: u32,
    /// Whether the host's calls reach the link. Until then one thread owns it, and is setting it up.
    pub is_up: AtomicBool,
    /// Whether the plugin has completed a block. A block uses the fields up to here.
    pub has_played: AtomicBool,
    /// For how many milliseconds a block had been overdue when it was declared hung.
    pub stalled_ms: AtomicU32,
    news: AtomicU32,
    pub host: Arc<Host>,
    pub ring: Mutex<Option<Ring>>,
    /// Whether the host may still be called. It is held while the connection's thread does so.
    pub is_open: Mutex<bool>,
}

impl Inbox {
    pub fn new(host: Arc<Host>) -> Self {
        static GENERATION: AtomicU32 = AtomicU32::new(1);
        Self {
            failure: 0.into(),
            generation: GENERATION.fetch_add(1, Relaxed),
            is_up: false.into(),
            has_played: false.into(),
            stalled_ms: 0.into(),
            news: 0.into(),
            host,
            ring: Mutex::new(None),
            is_open: Mutex::new(true),
        }
    }

    /// The memory that a block uses of it.
    pub fn part(&self) -> Part {
        Part::between(&self.failure, &self.has_played)
    }

    /// Declares the link failed, and wakes the supervisor and the audio thread. The first reason
    /// counts. It neither allocates nor waits.
    #[cold]
    pub fn fail(&self, trigger: Trigger, place: Option<Place>) -> Down {
        let code = trigger as u32 | place.map_or(0, |place| place as u32) << 8;
        if self
            .failure
            .compare_exchange(0, code, SeqCst, SeqCst)
            .is_ok()
        {
            self.post(News::FAILED);
            if let Some(ring) = try_lock(&self.ring).as_deref().and_then(Option::as_ref) {
                ring.header().reply.plain.force();
            }
        }
        Down
    }

    /// Why it failed, and in which call if that is known.
    pub fn failure(&self) -> Option<(Trigger, Option<Place>)> {
        let code = self.failure.load(SeqCst);
        Some((
            Trigger::from_code(code & 0xff)?,
            Place::from_code(code >> 8),
        ))
    }

    #[inline(always)]
    pub fn has_failed(&self) -> bool {
        self.failure.load(SeqCst) != 0
    }

    pub fn post(&self, news: News) {
        self.news.fetch_or(news.bits(), SeqCst);
        futex::wake(&self.news);
    }

    /// Supervisor: waits for news, at most `until` a time.
    pub fn take_news(&self, until: Option<Duration>) -> News {
        futex::wait(&self.news, 0, until);
        News::from_bits_retain(self.news.swap(0, SeqCst))
    }

    /// Answers a callback that means the same in every call outside a block.
    pub fn answer(&self, callback: Callback) -> Answer {
        let host = &self.host;
        match callback {
            Callback::Tell(Notice::Changed) => self.post(News::CHANGED),
            Callback::Tell(Notice::ChangeRequested) => {
                self.post(News::CHANGED | News::CHANGE_REQUESTED)
            }
            // While a link is set up, the host's worker is not ready for it.
            Callback::Schedule(Scope::Instance, request) if self.is_up.load(SeqCst) => {
                return host.work.schedule_outside_run(
                    host.work.schedule,
                    self.generation,
                    request,
                );
            }
            // A pipeline's block, whose output the host's buffer grows for when it arrives.
            Callback::Resize(_, size)
                if host.services.can_resize() && size <= RESIZABLE_CAPACITY =>
            {
                return Answer::Number(0);
            }
            _ => return host.answer(callback, self.generation),
        }
        Answer::Nothing
    }
}
