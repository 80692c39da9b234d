//! Ardour's extension for MIDI name documents.

use std::ffi::{CStr, c_char, c_void};

use shm_protocol::lv2::abi::{MidnamInterface, Notifier};
use shm_protocol::rpc::message::{Notice, Reply};

use crate::host::Host;
use crate::plugin::Plugin;

type Getter = Option<unsafe extern "C" fn(*mut c_void) -> *mut c_char>;

pub fn feature(host: &'static Host) -> Notifier {
    unsafe extern "C" fn update(handle: *mut c_void) {
        // SAFETY: the handle is the feature's.
        unsafe { Host::from_handle(handle) }.tell(Notice::MidnamUpdate);
    }
    Notifier {
        handle: host.handle(),
        notify: Some(update),
    }
}

/// Gets the string of the function that `choose` picks.
pub fn get(plugin: &Plugin, choose: fn(&MidnamInterface) -> Getter) -> Reply {
    // SAFETY: the instance is live, and gives null or a terminated string that is ours to free.
    Reply::Text(plugin.extensions.midnam.and_then(|interface| unsafe {
        let text = Some(choose(interface)?(plugin.handle)).filter(|text| !text.is_null())?;
        let copy = CStr::from_ptr(text).into();
        interface.free.iter().for_each(|free| free(text));
        Some(copy)
    }))
}
