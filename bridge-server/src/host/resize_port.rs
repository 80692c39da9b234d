//! The resize-port feature. A plugin's buffer already has all the room that the ring has, so only
//! the host's needs to grow.

use std::ffi::c_void;

use lv2_sys::{
    LV2_Resize_Port_Resize, LV2_Resize_Port_Status_LV2_RESIZE_PORT_ERR_UNKNOWN as UNKNOWN,
};
use shm_protocol::narrow;
use shm_protocol::rpc::message::Callback;

use crate::host::Host;

pub fn feature(host: &'static Host) -> LV2_Resize_Port_Resize {
    unsafe extern "C" fn resize(handle: *mut c_void, port: u32, size: usize) -> u32 {
        // SAFETY: the handle is the feature's.
        unsafe { Host::from_handle(handle) }
            .ask_number(Callback::Resize(port, narrow(size)), UNKNOWN)
    }
    LV2_Resize_Port_Resize {
        data: host.handle(),
        resize: Some(resize),
    }
}
