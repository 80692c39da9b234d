//! Ardour's extension for MIDI name documents.

use std::ffi::{CStr, c_void};

use shm_protocol::formats::description::Interface;
use shm_protocol::lv2::abi::{MidnamInterface, Notifier};
use shm_protocol::rpc::message::{Notice, Reply};

use crate::host::Host;
use crate::plugin::Plugin;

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

/// Gets the document, or only the name of its model.
pub fn get(plugin: &Plugin, is_model: bool) -> Reply {
    // SAFETY: the type is the interface's. The plugin gives null or a terminated string that is ours to free.
    let text = || unsafe {
        let (interface, handle) = plugin.interface::<MidnamInterface>(Interface::Midnam)?;
        let get = if is_model {
            interface.model
        } else {
            interface.midnam
        };
        let text = Some(get?(handle)).filter(|text| !text.is_null())?;
        let copy = CStr::from_ptr(text).into();
        interface.free.iter().for_each(|free| free(text));
        Some(copy)
    };
    Reply::Text(text())
}
