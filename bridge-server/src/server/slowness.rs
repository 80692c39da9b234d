//! Notices a plugin that is slow to load, and keeps it out of its host's shared server from then on.
//!
//! Instances load one after another on the main thread, so after a crash all the others would wait for it.

use std::time::{Duration, Instant};

use shm_protocol::formats::description::Plugin;
use shm_protocol::formats::sharing::{self, Build, Reason};

/// A plugin is slow if it takes longer than this to instantiate, to restore a state or to activate.
const LIMIT: Duration = Duration::from_millis(250);

/// How long this thread has waited for a core so far. A busy machine is not the plugin's fault.
fn time_without_core() -> Duration {
    let statistics = std::fs::read_to_string("/proc/thread-self/schedstat").unwrap_or_default();
    let nanoseconds = statistics.split(' ').nth(1).and_then(|n| n.parse().ok());
    Duration::from_nanos(nanoseconds.unwrap_or(0))
}

/// Times one step of loading, on the thread that takes it.
pub struct Timer {
    started: Instant,
    without_core: Duration,
}

impl Timer {
    /// The timer, if it matters how long this plugin takes.
    pub fn start(plugin: &Plugin) -> Option<Self> {
        plugin.settings.shares_automatically().then(|| Self {
            without_core: time_without_core(),
            started: Instant::now(),
        })
    }

    pub fn stop(self, plugin: &Plugin) {
        let taken = self.started.elapsed();
        if taken > LIMIT
            && taken > LIMIT + time_without_core().saturating_sub(self.without_core)
            && let Some(records) = sharing::folder()
        {
            // Without the record it goes on sharing, which only costs time.
            let _ = sharing::record(&records, plugin, Build::of(plugin), Reason::SlowToLoad);
        }
    }
}
