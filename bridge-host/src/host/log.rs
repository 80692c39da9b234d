//! The host's log, or standard error where it has none.

use std::collections::VecDeque;
use std::ffi::CString;
use std::sync::Mutex;

use shm_protocol::lock;
use shm_protocol::lv2::uris;

use crate::host::features::Services;
use crate::host::urid::Urids;
use crate::sys::process::print;

/// How many of the plugin's messages a crash report gets, and how many bytes of each.
const RECENT: usize = 20;
const RECENT_SIZE: usize = 400;

pub struct Log {
    services: Services,
    pub(super) is_muted: bool,
    error: u32,
    trace: u32,
    recent: Mutex<VecDeque<String>>,
}

/// A message of the bridge's own, as a log shows it.
pub fn line(text: &str) -> String {
    format!("lv2bridge: {text}\n")
}

impl Log {
    pub fn new(services: Services, urids: &Urids) -> Self {
        Self {
            services,
            is_muted: false,
            error: urids.map(uris::LOG_ERROR),
            trace: urids.map(uris::LOG_TRACE),
            recent: Mutex::default(),
        }
    }

    pub fn error(&self, text: &str) {
        self.write(self.error, text.as_bytes());
    }

    /// Passes on a message of the plugin's.
    pub fn relay(&self, kind: u32, text: &[u8], urids: &Urids) {
        {
            let mut recent = lock(&self.recent);
            if recent.len() == RECENT {
                recent.pop_front();
            }
            recent.push_back(String::from_utf8_lossy(&text[..text.len().min(RECENT_SIZE)]).into());
        }
        // Hosts unmap the type, and do not all check it first.
        self.write(if urids.knows(kind) { kind } else { 0 }, text);
    }

    /// The plugin's last lines, which are then forgotten.
    pub fn take_recent(&self) -> Vec<String> {
        std::mem::take(&mut *lock(&self.recent))
            .iter()
            .flat_map(|text| text.lines())
            .map(String::from)
            .collect()
    }

    fn write(&self, kind: u32, text: &[u8]) {
        let Ok(text) = CString::new(text) else { return };
        if self.services.log(kind, &text).is_none() && kind != self.trace && !self.is_muted {
            print(&text.to_string_lossy());
        }
    }
}
