//! The host's URIDs, asked for once each, and the old extensions that came before them.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{CStr, CString, c_char, c_void};
use std::sync::{Mutex, PoisonError, RwLock};

use lv2_sys::{LV2_Event, LV2_Event_Feature, LV2_URI_Map_Feature, LV2_URID_Map, LV2_URID_Unmap};
use shm_protocol::lock;
use shm_protocol::rpc::message::{Answer, Callback, PROVISIONAL_URIDS};

use crate::host::Host;

#[derive(Default)]
struct Table {
    ids: HashMap<&'static CStr, u32>,
    uris: HashMap<u32, &'static CStr>,
}

/// One member's cache. Members do not share one, since ffmpeg has a map for each instance.
pub struct Urids(RwLock<Table>);

/// Keeps a URI for ever, since a plugin may keep what `unmap` returns.
fn intern(uri: &CStr) -> &'static CStr {
    static URIS: Mutex<BTreeSet<&'static CStr>> = Mutex::new(BTreeSet::new());
    let mut uris = lock(&URIS);
    uris.get(uri).copied().unwrap_or_else(|| {
        let kept = &*Box::leak(Box::from(uri));
        uris.insert(kept);
        kept
    })
}

impl Urids {
    pub fn new(known: &[(u32, CString)]) -> Self {
        let urids = Self(RwLock::default());
        for (id, uri) in known {
            urids.learn(*id, uri);
        }
        urids
    }

    pub fn clear(&self) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = Table::default();
    }

    fn learn(&self, id: u32, uri: &CStr) -> &'static CStr {
        let uri = intern(uri);
        let mut table = self.0.write().unwrap_or_else(PoisonError::into_inner);
        table.ids.insert(uri, id);
        table.uris.insert(id, uri);
        uri
    }

    fn look<T>(&self, find: impl FnOnce(&Table) -> Option<T>) -> Option<T> {
        find(&self.0.read().unwrap_or_else(PoisonError::into_inner))
    }
}

impl Host {
    pub fn map(&self, uri: &CStr) -> u32 {
        self.urids
            .look(|table| table.ids.get(uri).copied())
            .unwrap_or_else(|| {
                let id = self.ask_number(Callback::Map(uri.to_bytes()), 0);
                // The next call that a host thread waits for gets the real URID in place of a provisional one.
                if id != 0 && !PROVISIONAL_URIDS.contains(&id) {
                    self.urids.learn(id, uri);
                }
                id
            })
    }

    fn unmap(&self, id: u32) -> Option<&'static CStr> {
        self.urids
            .look(|table| table.uris.get(&id).copied())
            .or_else(|| match self.ask(Callback::Unmap(id)) {
                Answer::Text(uri) if PROVISIONAL_URIDS.contains(&id) => Some(intern(&uri)),
                Answer::Text(uri) => Some(self.urids.learn(id, &uri)),
                _ => None,
            })
    }
}

unsafe extern "C" fn map_uri(handle: *mut c_void, uri: *const c_char) -> u32 {
    if uri.is_null() {
        0
    } else {
        // SAFETY: the handle is the feature's, and a URI is a terminated string.
        unsafe { Host::from_handle(handle).map(CStr::from_ptr(uri)) }
    }
}

pub fn map_feature(host: &'static Host) -> LV2_URID_Map {
    LV2_URID_Map {
        handle: host.handle(),
        map: Some(map_uri),
    }
}

pub fn unmap_feature(host: &'static Host) -> LV2_URID_Unmap {
    unsafe extern "C" fn unmap_id(handle: *mut c_void, id: u32) -> *const c_char {
        // SAFETY: the handle is the feature's.
        unsafe { Host::from_handle(handle) }
            .unmap(id)
            .map_or(std::ptr::null(), CStr::as_ptr)
    }
    LV2_URID_Unmap {
        handle: host.handle(),
        unmap: Some(unmap_id),
    }
}

pub fn uri_map_feature(host: &'static Host) -> LV2_URI_Map_Feature {
    unsafe extern "C" fn uri_to_id(
        handle: *mut c_void,
        _context: *const c_char,
        uri: *const c_char,
    ) -> u32 {
        // SAFETY: the arguments are those of `map`.
        unsafe { map_uri(handle, uri) }
    }
    LV2_URI_Map_Feature {
        callback_data: host.handle(),
        uri_to_id: Some(uri_to_id),
    }
}

/// It counts references to events that hold pointers. None of those cross, so there is nothing to count.
pub fn event_feature(host: &'static Host) -> LV2_Event_Feature {
    extern "C" fn count(_: *mut c_void, _: *mut LV2_Event) -> u32 {
        0
    }
    LV2_Event_Feature {
        callback_data: host.handle(),
        lv2_event_ref: Some(count),
        lv2_event_unref: Some(count),
    }
}
