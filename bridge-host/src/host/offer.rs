//! Which features a plugin is offered, given those that its host offers.

use std::ffi::{CStr, CString};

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

/// The features that the bridge carries.
pub fn carried() -> impl Iterator<Item = &'static CStr> {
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
