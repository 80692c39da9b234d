//! The log feature. `log.c` formats the text.

use std::ffi::{CStr, c_char, c_int, c_void};

use shm_protocol::rpc::message::Notice;

use crate::host::Host;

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

pub fn feature(host: &'static Host) -> Log {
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
