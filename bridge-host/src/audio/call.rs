//! One call of the host's on the audio thread, and how long it waits.

use std::sync::MutexGuard;
use std::time::Duration;

use shm_protocol::rpc::status::Wait;
use shm_protocol::sys::scheduling::Priority;

use super::ring_client::RingClient;
use super::shared::Shared;
use crate::host::ports::Buffers;

/// How long a host's call waits.
#[derive(Clone, Copy, PartialEq)]
pub enum Limit {
    /// The host is live: until this time, and only for the call's own requests.
    Deadline(Duration),
    /// The host may be playing: like an export, until it has been held for a hang timeout.
    HangTimeout,
    /// It has been held for that long, and the plugin has not answered since: not at all.
    Released,
    /// The host exports: for every reply, and for a restart.
    Export,
    /// The call is no block: for every reply, but not for a restart.
    Settling,
}

impl Limit {
    /// Whether the call goes on without a reply that is late, and without a plugin that is down.
    #[inline(always)]
    pub fn skips_blocks(self) -> bool {
        matches!(self, Self::Deadline(_) | Self::Released)
    }

    /// What the host seems to be doing.
    #[inline(always)]
    pub fn wait(self) -> Wait {
        // A `match` would become a table, which lies on a page that a block does not otherwise touch.
        let exports = matches!(self, Self::Export | Self::Settling);
        let in_doubt = std::hint::select_unpredictable(exports, Wait::Export, Wait::MayBePlaying);
        std::hint::select_unpredictable(matches!(self, Self::Deadline(_)), Wait::Live, in_doubt)
    }
}

pub struct AudioCall<'a> {
    pub shared: &'a Shared,
    /// The host's buffers, unless the call is no block and follows none.
    pub buffers: Option<&'a Buffers<'a>>,
    pub limit: Limit,
    /// The time of the first frame whose output has not been given yet.
    pub clock: i64,
    /// The priority that the host's thread had when it was last looked at.
    pub priority: Priority,
    /// Whether only that priority suggests that the host may be playing.
    pub rests_on_priority: bool,
    /// When it began, by the wall clock.
    pub began: Duration,
    /// How many of the newest requests are its own.
    pub own: usize,
    pub client: Option<MutexGuard<'a, Option<RingClient>>>,
}

impl AudioCall<'_> {
    #[inline(always)]
    pub fn client(&mut self) -> Option<&mut RingClient> {
        self.client.as_mut()?.as_mut()
    }

    /// When the host must have its thread back, while the oldest of `under_way` requests is waited for.
    #[inline(always)]
    pub fn deadline(&self, under_way: usize) -> Duration {
        match self.limit {
            Limit::Deadline(deadline) if self.own >= under_way => deadline,
            Limit::Deadline(_) | Limit::Released => Duration::ZERO,
            _ => Duration::MAX,
        }
    }

    /// Whether the host turns out to be exporting: JACK takes the priority away while it freewheels.
    pub fn has_lost_priority(&self) -> bool {
        let counts = self.rests_on_priority || self.limit.wait() == Wait::Live;
        counts && self.priority.is_real_time() && !Priority::current().is_real_time()
    }
}
