//! Ardour's extension for MIDI name documents.

use std::ffi::{c_char, c_void};
use std::ptr;

use shm_protocol::lv2::abi::MidnamInterface;
use shm_protocol::rpc::message::{Call, Reply};

use crate::lv2::entry;

pub static INTERFACE: MidnamInterface = MidnamInterface {
    midnam: Some(get::<false>),
    model: Some(get::<true>),
    free: Some(free),
};

unsafe extern "C" fn get<const MODEL: bool>(handle: *mut c_void) -> *mut c_char {
    // SAFETY: the host passes its instance, and the text is terminated.
    unsafe {
        entry::with(handle, ptr::null_mut(), |instance| {
            match instance.ask(&if MODEL {
                Call::MidnamModel
            } else {
                Call::Midnam
            }) {
                Some(Reply::Text(Some(text))) => libc::strdup(text.as_ptr()),
                _ => ptr::null_mut(),
            }
        })
    }
}

unsafe extern "C" fn free(text: *mut c_char) {
    // SAFETY: the host passes what `get` gave it.
    unsafe { libc::free(text.cast()) }
}
