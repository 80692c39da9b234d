//! The URID map. One table serves the process, so that atoms and states pass between instances.

use std::collections::HashMap;
use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::{LazyLock, Mutex};
use std::thread::{self, ThreadId};

use shm_protocol::lv2::uris;

use crate::{lock, narrow};

/// A URI, as either kind of string.
pub trait Uri {
    /// Its text.
    fn text(&self) -> &str;
}

impl Uri for str {
    fn text(&self) -> &str {
        self
    }
}

impl Uri for String {
    fn text(&self) -> &str {
        self
    }
}

impl Uri for CStr {
    fn text(&self) -> &str {
        self.to_str().expect("a URI is UTF-8")
    }
}

#[derive(Default)]
struct Table {
    urids: HashMap<Vec<u8>, u32>,
    uris: Vec<CString>,
}

impl Table {
    fn map(&mut self, uri: &[u8]) -> u32 {
        if let Some(&urid) = self.urids.get(uri) {
            return urid;
        }
        self.uris.push(CString::new(uri).expect("a URI has no NUL"));
        let urid = narrow(self.uris.len());
        self.urids.insert(uri.to_vec(), urid);
        urid
    }

    fn uri(&self, urid: u32) -> Option<&CStr> {
        Some(self.uris.get(urid.checked_sub(1)? as usize)?)
    }
}

// These are mapped first: the run path needs them without a lock, and the old event extension has
// only 16 bits for a type.
pub(crate) const SEQUENCE: u32 = 1;
pub(crate) const CHUNK: u32 = 2;
pub(crate) const MIDI_EVENT: u32 = 3;

static TABLE: LazyLock<Mutex<Table>> = LazyLock::new(|| {
    let mut table = Table::default();
    for uri in [uris::ATOM_SEQUENCE, uris::ATOM_CHUNK, uris::MIDI_EVENT] {
        table.map(uri.to_bytes());
    }
    Mutex::new(table)
});

/// The URID of `uri`.
pub fn map(uri: &(impl Uri + ?Sized)) -> u32 {
    lock(&TABLE).map(uri.text().as_bytes())
}

/// The URI of `urid`, if it was mapped.
pub fn unmap(urid: u32) -> Option<String> {
    Some(lock(&TABLE).uri(urid)?.to_string_lossy().into_owned())
}

/// Every URI mapped so far. Mapping them in this order gives another process the same URIDs.
pub fn mapped() -> Vec<String> {
    let table = lock(&TABLE);
    table
        .uris
        .iter()
        .map(|uri| uri.to_string_lossy().into_owned())
        .collect()
}

/// One instance's use of the map.
#[derive(Default)]
pub(crate) struct Usage {
    pub threads: Vec<ThreadId>,
    pub calls: u64,
}

/// # Safety
/// `handle` points to a live `Mutex<Usage>`.
unsafe fn record(handle: *mut c_void) {
    // SAFETY: the caller's promise.
    let mut usage = lock(unsafe { &*handle.cast::<Mutex<Usage>>() });
    usage.calls += 1;
    let caller = thread::current().id();
    if !usage.threads.contains(&caller) {
        usage.threads.push(caller);
    }
}

pub(crate) unsafe extern "C" fn map_callback(handle: *mut c_void, uri: *const c_char) -> u32 {
    if uri.is_null() {
        return 0;
    }
    // SAFETY: the plugin passes the feature's handle, and a C string.
    unsafe {
        record(handle);
        lock(&TABLE).map(CStr::from_ptr(uri).to_bytes())
    }
}

pub(crate) unsafe extern "C" fn unmap_callback(handle: *mut c_void, urid: u32) -> *const c_char {
    // SAFETY: the plugin passes the feature's handle.
    unsafe { record(handle) };
    // The table never drops a string, so the pointer outlives the lock.
    lock(&TABLE)
        .uri(urid)
        .map_or(std::ptr::null(), CStr::as_ptr)
}

pub(crate) unsafe extern "C" fn uri_to_id_callback(
    handle: *mut c_void,
    _context: *const c_char,
    uri: *const c_char,
) -> u32 {
    // SAFETY: the contract is that of `map`.
    unsafe { map_callback(handle, uri) }
}
