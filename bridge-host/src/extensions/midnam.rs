//! Ardour's extension for MIDI name documents.

use std::ffi::{c_char, c_void};
use std::ptr;

use shm_protocol::lv2::abi::MidnamInterface;
use shm_protocol::rpc::message::{Call, Reply};

use super::context::{Has, with};

pub const fn interface<I: Has<()>>() -> MidnamInterface {
    MidnamInterface {
        midnam: Some(get::<I, false>),
        model: Some(get::<I, true>),
        free: Some(free),
    }
}

unsafe extern "C" fn get<I: Has<()>, const MODEL: bool>(handle: *mut c_void) -> *mut c_char {
    let call = if MODEL {
        Call::MidnamModel
    } else {
        Call::Midnam
    };
    // SAFETY: the host passes its instance, and the text is terminated.
    unsafe {
        with::<I, _, _>(handle, ptr::null_mut(), |(), context| {
            match context.life.ask(&call) {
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
