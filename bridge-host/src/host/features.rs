//! The features that a host offers, and those that its plugin is offered in turn.

use std::ffi::{CStr, CString, c_void};

use lv2_sys::LV2_Feature;
use shm_protocol::formats::description::Plugin;
use shm_protocol::lv2::uris;

/// A plugin gets these in any host.
const ALWAYS: [&CStr; 7] = [
    uris::URID_MAP,
    uris::URID_UNMAP,
    uris::LOG,
    uris::OPTIONS,
    uris::WORKER_SCHEDULE,
    uris::BOUNDED_BLOCK_LENGTH,
    uris::FREE_PATH,
];
/// Hosts claim these without keeping them (ffmpeg, PipeWire), so a plugin gets them only where the bridge enforces them.
const ENFORCED: [&CStr; 2] = [uris::FIXED_BLOCK_LENGTH, uris::POWER_OF_2_BLOCK_LENGTH];

/// A host's feature array.
pub struct Features<'a>(Vec<(&'a CStr, *mut c_void)>);

impl<'a> Features<'a> {
    /// # Safety
    /// `array` is null or terminated, and it and the features' data last for `'a`.
    pub unsafe fn new(mut array: *const *const LV2_Feature) -> Self {
        let mut features = Vec::new();
        // SAFETY: the caller vouches for each entry up to the end, and for its URI.
        unsafe {
            while let Some(feature) = array.as_ref().and_then(|feature| feature.as_ref()) {
                if !feature.URI.is_null() {
                    features.push((CStr::from_ptr(feature.URI), feature.data));
                }
                array = array.add(1);
            }
        }
        Self(features)
    }

    /// The data of the feature with this URI.
    ///
    /// # Safety
    /// `T` is the structure that the feature defines.
    pub unsafe fn data<T>(&self, uri: &CStr) -> Option<&'a T> {
        let data = self.pointer(uri)?;
        // SAFETY: the caller vouches for the type.
        unsafe { data.cast::<T>().as_ref() }
    }

    /// The data of the feature with this URI as it was given, which may be null.
    pub fn pointer(&self, uri: &CStr) -> Option<*mut c_void> {
        let found = self.0.iter().find(|(offered, _)| *offered == uri);
        found.map(|&(_, data)| data)
    }

    /// Those among them that the bridge carries.
    pub fn carried(&self) -> Vec<&'static CStr> {
        carried()
            .filter(|uri| self.0.iter().any(|(offered, _)| offered == uri))
            .collect()
    }
}

fn carried() -> impl Iterator<Item = &'static CStr> {
    uris::SUPPLIED_FEATURES
        .iter()
        .chain(uris::RELAYED_FEATURES)
        .copied()
}

/// The features for `plugin` in a host that has `offered` these.
pub fn for_plugin(plugin: &Plugin, offered: &[&CStr]) -> Vec<CString> {
    let is_given = |uri: &&CStr| {
        let is_supplied =
            ALWAYS.contains(uri) || (plugin.requires(uri) && uris::SUPPLIED_FEATURES.contains(uri));
        is_supplied || (offered.contains(uri) && !ENFORCED.contains(uri))
    };
    carried().filter(is_given).map(CString::from).collect()
}
