//! The host's log, or standard error where it has none.

use std::collections::VecDeque;
use std::ffi::CString;
use std::sync::Mutex;

use lv2_sys::LV2_Log_Log;
use shm_protocol::lock;
use shm_protocol::lv2::uris;

use crate::host::urid::Urids;

/// How many of the plugin's messages a crash report gets, and how many bytes of each.
const RECENT: usize = 20;
const RECENT_SIZE: usize = 400;

pub struct Log {
    feature: Option<&'static LV2_Log_Log>,
    error: u32,
    trace: u32,
    recent: Mutex<VecDeque<String>>,
}

/// A message of the bridge's own, as a log shows it.
pub fn line(text: &str) -> String {
    format!("lv2bridge: {text}\n")
}

/// Writes to standard error, without the locks and thread-local state of Rust's own.
pub fn print(text: &str) {
    // SAFETY: the text has this many bytes.
    unsafe { libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len()) };
}

impl Log {
    pub fn new(feature: Option<&'static LV2_Log_Log>, urids: &Urids) -> Self {
        Self {
            feature,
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
        match self.feature {
            Some(&LV2_Log_Log {
                handle,
                printf: Some(printf),
                ..
            // SAFETY: the format takes one terminated string.
            }) => drop(unsafe { printf(handle, kind, c"%s".as_ptr(), text.as_ptr()) }),
            _ if kind == self.trace => {}
            _ => print(&text.to_string_lossy()),
        }
    }
}
