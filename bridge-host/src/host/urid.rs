//! The host's URIDs. Each pair is remembered, so that a new server starts with all of them and the
//! host's map, which may have no lock (ffmpeg), is not called from the supervisor's thread.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{CStr, CString};
use std::sync::{Arc, Mutex};

use lv2_sys::{LV2_URI_Map_Feature, LV2_URID_Map, LV2_URID_Unmap};
use shm_protocol::lock;
use shm_protocol::narrow;
use shm_protocol::sys::futex;

/// A plugin that maps more than this is running away, and must not take the host's memory with it.
const MAX_BYTES: usize = 64 << 20;
const PAIR_OVERHEAD: usize = 100;
/// A host whose URIDs pass this does not get them by counting.
const MAX_COUNTED: u32 = 1 << 18;

#[derive(Default)]
struct Table {
    ids: BTreeMap<Arc<CStr>, u32>,
    uris: BTreeMap<u32, Arc<CStr>>,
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
    map: Option<&'static LV2_URID_Map>,
    unmap: Option<&'static LV2_URID_Unmap>,
    uri_map: Option<&'static LV2_URI_Map_Feature>,
    table: Mutex<Table>,
}

impl Urids {
    pub fn new(
        map: Option<&'static LV2_URID_Map>,
        unmap: Option<&'static LV2_URID_Unmap>,
        uri_map: Option<&'static LV2_URI_Map_Feature>,
    ) -> Self {
        Self {
            map,
            unmap,
            uri_map,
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
        let id = self.ask_host(uri).unwrap_or(narrow(table.ids.len() + 1));
        if id != 0 {
            table.learn(id, uri);
        }
        id
    }

    fn ask_host(&self, uri: &CStr) -> Option<u32> {
        // SAFETY: these are the calls that the features define.
        unsafe {
            match (self.map, self.uri_map) {
                (Some(feature), _) => Some(feature.map?(feature.handle, uri.as_ptr())),
                (_, Some(feature)) => Some(feature.uri_to_id?(
                    feature.callback_data,
                    std::ptr::null(),
                    uri.as_ptr(),
                )),
                _ => None,
            }
        }
    }

    pub fn unmap(&self, id: u32) -> Option<CString> {
        let mut table = lock(&self.table);
        if let Some(uri) = table.uris.get(&id) {
            return Some(CString::from(&**uri));
        }
        let feature = self.unmap.filter(|_| id != 0)?;
        // SAFETY: this is the call that the feature defines, and it gives null or a terminated string.
        let uri = unsafe {
            let uri = feature.unmap?(feature.handle, id);
            (!uri.is_null()).then(|| CStr::from_ptr(uri))?
        };
        table.learn(id, uri);
        Some(uri.into())
    }

    /// Whether the host has given this URID to the plugin or the stub.
    pub fn knows(&self, id: u32) -> bool {
        lock(&self.table).uris.contains_key(&id)
    }

    /// Every URID of a host that counts them up, as all known ones do. Of any other host, those that
    /// have passed through here. Not all hosts bear being asked about one that they never gave out.
    pub fn all(&self) -> BTreeSet<u32> {
        let unique = CString::new(format!("urn:lv2bridge:newest:{}", futex::now()));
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
