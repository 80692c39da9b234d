//! The log feature, which keeps what a plugin prints.

use std::ffi::{c_char, c_int, c_void};
use std::sync::Mutex;

use crate::{handle_of, lock, owned_text, urid};

/// One message in the host's log.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct LogLine {
    /// The URI of its type, such as `log:Error`.
    pub level: String,
    /// The message, as it was formatted.
    pub text: String,
}

/// Begins as `struct sink` in log.c does.
#[repr(C)]
pub(crate) struct Sink {
    record: unsafe extern "C" fn(&Sink, u32, *const c_char),
    pub lines: Mutex<Vec<LogLine>>,
}

/// `LV2_Log_Log`, without the `va_list` type that differs between processors.
#[repr(C)]
pub(crate) struct LogFeature {
    handle: *mut c_void,
    functions: [unsafe extern "C" fn() -> c_int; 2],
}

// Only their addresses are taken here.
unsafe extern "C" {
    fn probe_log_printf() -> c_int;
    fn probe_log_vprintf() -> c_int;
}

impl Sink {
    pub fn new() -> Self {
        Self {
            record,
            lines: Mutex::default(),
        }
    }

    pub fn feature(&self) -> LogFeature {
        LogFeature {
            handle: handle_of(self),
            functions: [probe_log_printf, probe_log_vprintf],
        }
    }
}

unsafe extern "C" fn record(sink: &Sink, level: u32, text: *const c_char) {
    lock(&sink.lines).push(LogLine {
        level: urid::unmap(level).unwrap_or_default(),
        // SAFETY: log.c passes the string that it formatted.
        text: unsafe { owned_text(text) }.unwrap_or_default(),
    });
}
