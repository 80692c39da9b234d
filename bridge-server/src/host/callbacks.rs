//! The C functions through which a plugin calls its host, and the features that carry them.

use std::ffi::{CStr, c_char, c_int, c_void};

use lv2_sys::{
    LV2_Event, LV2_Event_Feature, LV2_Resize_Port_Resize,
    LV2_Resize_Port_Status_LV2_RESIZE_PORT_ERR_UNKNOWN as UNKNOWN, LV2_URI_Map_Feature,
    LV2_URID_Map, LV2_URID_Unmap,
};
use shm_protocol::narrow;
use shm_protocol::rpc::message::{Callback, Notice};

use crate::host::Host;

unsafe extern "C" fn map_uri(handle: *mut c_void, uri: *const c_char) -> u32 {
    if uri.is_null() {
        0
    } else {
        // SAFETY: the handle is the feature's, and a URI is a terminated string.
        unsafe { Host::from_handle(handle).map(CStr::from_ptr(uri)) }
    }
}

pub fn map_feature(host: &'static Host) -> LV2_URID_Map {
    LV2_URID_Map {
        handle: host.handle(),
        map: Some(map_uri),
    }
}

pub fn unmap_feature(host: &'static Host) -> LV2_URID_Unmap {
    unsafe extern "C" fn unmap_id(handle: *mut c_void, id: u32) -> *const c_char {
        // SAFETY: the handle is the feature's.
        unsafe { Host::from_handle(handle) }
            .unmap(id)
            .map_or(std::ptr::null(), CStr::as_ptr)
    }
    LV2_URID_Unmap {
        handle: host.handle(),
        unmap: Some(unmap_id),
    }
}

pub fn uri_map_feature(host: &'static Host) -> LV2_URI_Map_Feature {
    unsafe extern "C" fn uri_to_id(
        handle: *mut c_void,
        _context: *const c_char,
        uri: *const c_char,
    ) -> u32 {
        // SAFETY: the arguments are those of `map`.
        unsafe { map_uri(handle, uri) }
    }
    LV2_URI_Map_Feature {
        callback_data: host.handle(),
        uri_to_id: Some(uri_to_id),
    }
}

/// It counts references to events that hold pointers. None of those cross, so there is nothing to count.
pub fn event_feature(host: &'static Host) -> LV2_Event_Feature {
    extern "C" fn count(_: *mut c_void, _: *mut LV2_Event) -> u32 {
        0
    }
    LV2_Event_Feature {
        callback_data: host.handle(),
        lv2_event_ref: Some(count),
        lv2_event_unref: Some(count),
    }
}

unsafe extern "C" {
    fn lv2bridge_log_printf(handle: *mut c_void, kind: u32, format: *const c_char, ...) -> c_int;
    fn lv2bridge_log_vprintf(
        handle: *mut c_void,
        kind: u32,
        format: *const c_char,
        arguments: *mut c_void,
    ) -> c_int;
}

/// `LV2_Log_Log`, without naming `va_list`, whose type differs between word sizes.
#[repr(C)]
pub struct Log {
    handle: *mut c_void,
    printf: unsafe extern "C" fn(*mut c_void, u32, *const c_char, ...) -> c_int,
    vprintf: unsafe extern "C" fn(*mut c_void, u32, *const c_char, *mut c_void) -> c_int,
}

/// `log.c` formats the text.
pub fn log_feature(host: &'static Host) -> Log {
    Log {
        handle: host.handle(),
        printf: lv2bridge_log_printf,
        vprintf: lv2bridge_log_vprintf,
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lv2bridge_log_text(handle: *mut c_void, kind: u32, text: *const c_char) {
    // SAFETY: the handle is the feature's, and `log.c` passes a terminated string.
    let (host, text) = unsafe { (Host::from_handle(handle), CStr::from_ptr(text)) };
    host.tell(Notice::Log(kind, text.to_bytes()));
}

/// A plugin's buffer already has all the room that the ring has, so only the host's needs to grow.
pub fn resize_feature(host: &'static Host) -> LV2_Resize_Port_Resize {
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
