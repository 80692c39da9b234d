//! A plugin that adds its word size to each sample, so that its output shows which server ran it.
//!
//! `lv2bridge doctor` carries it, because a machine may have no plugin of either word size.

use std::ffi::{c_char, c_void};
use std::ptr::null_mut;

use lv2_sys::{LV2_Descriptor, LV2_Feature, LV2_Handle};

/// The input's buffer, then the output's.
type Ports = [*mut f32; 2];

const DESCRIPTOR: LV2_Descriptor = LV2_Descriptor {
    URI: c"urn:lv2bridge:canary".as_ptr(),
    instantiate: Some(instantiate),
    connect_port: Some(connect_port),
    activate: None,
    run: Some(run),
    deactivate: None,
    cleanup: Some(cleanup),
    extension_data: None,
};

/// LV2's entry point.
#[unsafe(no_mangle)]
pub extern "C" fn lv2_descriptor(index: u32) -> Option<&'static LV2_Descriptor> {
    (index == 0).then_some(&DESCRIPTOR)
}

extern "C" fn instantiate(
    _: *const LV2_Descriptor,
    _: f64,
    _: *const c_char,
    _: *const *const LV2_Feature,
) -> LV2_Handle {
    Box::into_raw(Box::<Ports>::new([null_mut(); 2])).cast()
}

unsafe extern "C" fn connect_port(handle: LV2_Handle, port: u32, buffer: *mut c_void) {
    // SAFETY: the handle comes from `instantiate`.
    let ports = unsafe { &mut *handle.cast::<Ports>() };
    ports[port as usize] = buffer.cast();
}

unsafe extern "C" fn run(handle: LV2_Handle, frames: u32) {
    // SAFETY: the handle comes from `instantiate`, and both ports have buffers of `frames` samples.
    unsafe {
        let [input, output] = *handle.cast::<Ports>();
        for frame in 0..frames as usize {
            *output.add(frame) = *input.add(frame) + usize::BITS as f32;
        }
    }
}

unsafe extern "C" fn cleanup(handle: LV2_Handle) {
    // SAFETY: the handle comes from `instantiate`, and is not used again.
    drop(unsafe { Box::from_raw(handle.cast::<Ports>()) });
}
