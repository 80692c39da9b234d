//! The host's URIDs. Each pair is remembered, so that a new server starts with all of them.
//!
//! The host's map may have no lock (ffmpeg), and a host does not expect a call on a thread that it does
//! not know. So a URI that is new in a background save gets a *provisional* URID. That is exchanged for
//! the real one before the host sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CStr, CString};
use std::sync::{Arc, Mutex};

use shm_protocol::lock;
use shm_protocol::narrow;
use shm_protocol::rpc::message::PROVISIONAL_URIDS;
use shm_protocol::sys::clock;

use crate::host::features::Services;
use crate::sys::thread;

/// A plugin that maps more than this is running away, and must not take the host's memory with it.
const MAX_BYTES: usize = 64 << 20;
const PAIR_OVERHEAD: usize = 100;
/// A host whose URIDs pass this does not get them by counting.
const MAX_COUNTED: u32 = 1 << 18;

#[derive(Default)]
struct Table {
    ids: BTreeMap<Arc<CStr>, u32>,
    uris: BTreeMap<u32, Arc<CStr>>,
    /// The URIs that have a provisional URID, in the order of those.
    provisional: Vec<Arc<CStr>>,
    bytes: usize,
}

impl Table {
    fn learn(&mut self, id: u32, uri: &CStr) {
        self.bytes += uri.count_bytes() + PAIR_OVERHEAD;
        let uri = Arc::<CStr>::from(uri);
        self.ids.insert(Arc::clone(&uri), id);
        self.uris.insert(id, uri);
    }
}

pub struct Urids {
    services: Services,
    table: Mutex<Table>,
}

impl Urids {
    pub fn new(services: Services) -> Self {
        Self {
            services,
            table: Mutex::default(),
        }
    }

    /// The URID of `uri`, or zero. Where the host has no map, the stub numbers URIs itself.
    pub fn map(&self, uri: &CStr) -> u32 {
        let mut table = lock(&self.table);
        if let Some(&id) = table.ids.get(uri) {
            return id;
        }
        if table.bytes > MAX_BYTES {
            return 0;
        }
        let id = self
            .services
            .map(uri)
            .unwrap_or(narrow(table.ids.len() + 1));
        if id != 0 {
            table.learn(id, uri);
        }
        id
    }

    /// Like [`Self::map`], but on a thread of the stub's a new URI gets a provisional URID.
    pub fn map_unseen(&self, uri: &CStr) -> u32 {
        let mut table = lock(&self.table);
        if !thread::is_the_stubs() || !self.services.can_map() || table.ids.contains_key(uri) {
            drop(table);
            return self.map(uri);
        }
        let place = table
            .provisional
            .iter()
            .position(|known| **known == *uri)
            .unwrap_or(table.provisional.len());
        let Some(id) = PROVISIONAL_URIDS
            .clone()
            .nth(place)
            .filter(|_| table.bytes <= MAX_BYTES)
        else {
            return 0;
        };
        if place == table.provisional.len() {
            table.bytes += uri.count_bytes() + PAIR_OVERHEAD;
            table.provisional.push(uri.into());
        }
        id
    }

    fn provisional_uri(&self, id: u32) -> Option<Arc<CStr>> {
        let place = id.checked_sub(PROVISIONAL_URIDS.start)?;
        lock(&self.table).provisional.get(place as usize).cloned()
    }

    pub fn has_provisional(&self) -> bool {
        !lock(&self.table).provisional.is_empty()
    }

    /// The real URID for a provisional one, which the host may have to be asked for. Any other stays as it is.
    pub fn real(&self, id: u32) -> u32 {
        self.provisional_uri(id).map_or(id, |uri| self.map(&uri))
    }

    pub fn unmap(&self, id: u32) -> Option<CString> {
        let provisional = self.provisional_uri(id);
        let mut table = lock(&self.table);
        if let Some(uri) = provisional.as_ref().or(table.uris.get(&id)) {
            return Some(CString::from(&**uri));
        }
        (id != 0)
            .then(|| self.services.unmap(id))?
            .inspect(|uri| table.learn(id, uri))
    }

    /// Whether the host has given this URID to the plugin or the stub.
    pub fn knows(&self, id: u32) -> bool {
        lock(&self.table).uris.contains_key(&id)
    }

    /// Every URID of a host that counts them up, as all known ones do. Of any other host, those that
    /// have passed through here. Not all hosts bear being asked about one that they never gave out.
    pub fn all(&self) -> BTreeSet<u32> {
        let unique = CString::new(format!("urn:lv2bridge:newest:{}", clock::now().as_nanos()));
        let newest = Some(unique.map_or(0, |uri| self.map(&uri))).filter(|&id| id <= MAX_COUNTED);
        let known = lock(&self.table);
        (1..newest.unwrap_or(0))
            .chain(known.uris.keys().copied())
            .collect()
    }

    pub fn pairs(&self) -> Vec<(u32, CString)> {
        lock(&self.table)
            .uris
            .iter()
            .map(|(&id, uri)| (id, CString::from(&**uri)))
            .collect()
    }
}
