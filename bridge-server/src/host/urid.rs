//! The host's URIDs, asked for once each.

use std::collections::{BTreeSet, HashMap};
use std::ffi::{CStr, CString};
use std::sync::{Mutex, PoisonError, RwLock};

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

    pub fn unmap(&self, id: u32) -> Option<&'static CStr> {
        self.urids
            .look(|table| table.uris.get(&id).copied())
            .or_else(|| match self.ask(Callback::Unmap(id)) {
                Answer::Text(uri) if PROVISIONAL_URIDS.contains(&id) => Some(intern(&uri)),
                Answer::Text(uri) => Some(self.urids.learn(id, &uri)),
                _ => None,
            })
    }
}
