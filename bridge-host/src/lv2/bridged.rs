//! LV2's core calls on an instance that runs in a server.

use std::ffi::{CStr, c_char, c_void};
use std::ptr;
use std::sync::Arc;

use lv2_sys::{LV2_Descriptor, LV2_Feature};
use shm_protocol::formats::description::Interface;

use crate::host::Host;
use crate::host::features::Features;
use crate::instance::{Instance, Wrapped};
use crate::sys::cancellation::uninterrupted;
use crate::sys::thread::guard;
use crate::{extensions, registry};

pub type ExtensionData = unsafe extern "C" fn(*const c_char) -> *const c_void;

/// Like [`guard`], with the instance behind a handle.
///
/// # Safety
/// `handle` is null, or comes from `instantiate` and has not been cleaned up.
#[inline(always)]
unsafe fn with<T>(handle: *mut c_void, otherwise: T, body: impl FnOnce(&Instance) -> T) -> T {
    // SAFETY: the caller vouches for the handle.
    match unsafe { handle.cast::<Instance>().as_ref() } {
        Some(instance) => guard(otherwise, || body(instance)),
        None => otherwise,
    }
}

/// A descriptor for a plugin with these interfaces, without its URI and its `instantiate`.
pub fn functions(interfaces: &[Interface]) -> LV2_Descriptor {
    LV2_Descriptor {
        URI: ptr::null(),
        instantiate: None,
        connect_port: Some(connect_port),
        activate: Some(set_active::<true>),
        run: Some(uninterrupted!(run(handle: *mut c_void, frames: u32) -> ())),
        deactivate: Some(set_active::<false>),
        cleanup: Some(cleanup),
        extension_data: Some(extension_data_for(interfaces)),
    }
}

/// Starts an instance in a server. `found` hears which interfaces it turns out to have.
///
/// # Safety
/// `features` is the host's array, whose functions outlive the instance.
pub unsafe fn instantiate(
    wrapped: Result<Wrapped, String>,
    rate: f64,
    features: *const *const LV2_Feature,
    found: impl FnOnce(&[Interface]),
) -> *mut c_void {
    // SAFETY: the caller vouches for the features.
    let host = Arc::new(unsafe { Host::new(&Features::new(features)) });
    registry::open(wrapped, rate, &host).map_or(ptr::null_mut(), |instance| {
        found(&instance.interfaces());
        Arc::into_raw(instance).cast_mut().cast()
    })
}

/// It cannot panic, and has no guard, so that a thread can be cancelled in it.
unsafe extern "C" fn connect_port(handle: *mut c_void, port: u32, buffer: *mut c_void) {
    // SAFETY: the host passes its instance.
    if let Some(instance) = unsafe { handle.cast::<Instance>().as_ref() } {
        instance.audio.ports.connect(port, buffer);
    }
}

unsafe extern "C" fn set_active<const ACTIVE: bool>(handle: *mut c_void) {
    // SAFETY: the host passes its instance.
    unsafe { with(handle, (), |instance| instance.set_active(ACTIVE)) }
}

#[inline(never)]
#[unsafe(link_section = "block_code")]
unsafe extern "C" fn run(handle: *mut c_void, frames: u32) {
    // SAFETY: the host passes its instance, and has connected buffers for this many frames.
    unsafe {
        with(handle, (), |instance| {
            instance.audio.run(&instance.audio.ports.buffers(frames))
        })
    }
}

unsafe extern "C" fn cleanup(handle: *mut c_void) {
    if !handle.is_null() {
        // SAFETY: the handle is the reference that `instantiate` gave the host, which is done with it.
        let instance = unsafe { Arc::from_raw(handle.cast::<Instance>()) };
        guard((), move || registry::close(&instance));
    }
}

/// `extension_data` is not told which plugin is asked, so there is one for each set of interfaces.
pub fn extension_data_for(interfaces: &[Interface]) -> ExtensionData {
    macro_rules! table {
        ($($high:literal)*) => { [$(table!($high: 0 1 2 3 4 5 6 7)),*] };
        ($high:literal: $($low:literal)*) => { [$(extension_data::<{ $high * 8 + $low }> as ExtensionData),*] };
    }
    const TABLE: [[ExtensionData; 8]; (1 << Interface::ALL.len()) / 8] = table!(0 1 2 3 4 5 6 7);
    let set = interfaces
        .iter()
        .fold(0, |set, &interface| set | 1 << interface as usize);
    TABLE.as_flattened()[set]
}

unsafe extern "C" fn extension_data<const SET: usize>(uri: *const c_char) -> *const c_void {
    // SAFETY: the host passes a URI.
    unsafe { find_interface(SET, uri) }
}

#[inline(never)]
unsafe fn find_interface(set: usize, uri: *const c_char) -> *const c_void {
    // SAFETY: the caller passes null or a terminated string.
    let uri = (!uri.is_null()).then(|| unsafe { CStr::from_ptr(uri) });
    let is_asked =
        |interface: &Interface| set & 1 << *interface as usize != 0 && Some(interface.uri()) == uri;
    Interface::ALL
        .into_iter()
        .find(is_asked)
        .map_or(ptr::null(), extensions::interface::<Instance>)
}
