//! LV2's core entry points. They only convert their arguments and keep panics from the host.

use std::ffi::{CStr, OsStr, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr;
use std::sync::Arc;

use lv2_sys::{LV2_Descriptor, LV2_Feature, LV2_Lib_Descriptor};
use shm_protocol::formats::description::Interface;

use super::original::{self, Loaded};
use super::{catalog, unwrapped};
use crate::host::Host;
use crate::host::features::Features;
use crate::instance::{Instance, Wrapped};
use crate::sys::cancellation::uninterrupted;
use crate::sys::thread::guard;
use crate::sys::{caller, process};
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

/// # Safety
/// `path` is null or a terminated string that outlives the result.
unsafe fn as_path<'a>(path: *const c_char) -> Option<&'a Path> {
    // SAFETY: the caller vouches for the string.
    let bytes = || unsafe { CStr::from_ptr(path) }.to_bytes();
    (!path.is_null()).then(|| Path::new(OsStr::from_bytes(bytes())))
}

#[unsafe(no_mangle)]
extern "C" fn lv2_descriptor(index: u32) -> *const LV2_Descriptor {
    guard(ptr::null(), || catalog::descriptor(index as usize))
}

#[unsafe(no_mangle)]
unsafe extern "C" fn lv2_lib_descriptor(
    bundle: *const c_char,
    _: *const *const LV2_Feature,
) -> *const LV2_Lib_Descriptor {
    // SAFETY: the host passes its bundle's path.
    let bundle = unsafe { as_path(bundle) };
    guard(ptr::null(), || catalog::library(bundle))
}

/// Runs when the library is closed, and when the host exits.
#[used]
#[unsafe(link_section = ".fini_array")]
static UNLOAD: extern "C" fn() = {
    extern "C" fn unload() {
        guard((), || {
            if registry::abandon_all() && unwrapped::clear() {
                catalog::clear();
                caller::forget();
            }
        });
    }
    unload
};

/// The descriptor of a stub for a plugin with these interfaces. `uri` must outlive it.
pub fn descriptor(uri: &CStr, interfaces: &[Interface]) -> LV2_Descriptor {
    LV2_Descriptor {
        URI: uri.as_ptr(),
        instantiate: Some(instantiate),
        connect_port: Some(connect_port),
        activate: Some(set_active::<true>),
        run: Some(uninterrupted!(run(handle: *mut c_void, frames: u32) -> ())),
        deactivate: Some(set_active::<false>),
        cleanup: Some(cleanup),
        extension_data: Some(extension_data_for(interfaces)),
    }
}

unsafe extern "C" fn instantiate(
    descriptor: *const LV2_Descriptor,
    rate: f64,
    bundle: *const c_char,
    features: *const *const LV2_Feature,
) -> *mut c_void {
    // SAFETY: the host passes one of our descriptors, a path, and its features.
    guard(ptr::null_mut(), || unsafe {
        let uri = CStr::from_ptr((*descriptor).URI);
        match catalog::describe(uri, as_path(bundle)) {
            Ok(wrapped) if process::borrows_memory() => {
                unprotected(descriptor.cast_mut(), &wrapped, rate, features)
            }
            wrapped => bridge(wrapped, rate, features, |now| catalog::revise(uri, now)),
        }
    })
}

/// Starts an instance in a server. `found` hears which interfaces it turns out to have.
///
/// # Safety
/// `features` is the host's array, whose functions outlive the instance.
pub unsafe fn bridge(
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

/// Instantiates an original in the host's own process.
///
/// # Safety
/// `features` is the host's array.
pub unsafe fn instantiate_original(
    Loaded { descriptor, bundle }: Loaded<LV2_Descriptor>,
    rate: f64,
    features: *const *const LV2_Feature,
) -> *mut c_void {
    // SAFETY: the arguments are as LV2 prescribes.
    let call = |instantiate: unsafe extern "C" fn(_, _, _, _) -> _| unsafe {
        instantiate(ptr::from_ref(descriptor), rate, bundle.as_ptr(), features)
    };
    descriptor.instantiate.map_or(ptr::null_mut(), call)
}

/// lv2lint makes each call from a new process that shares only its memory, and waits until that
/// process has no thread left. No link to a server outlasts such a call, so it gets the original.
///
/// # Safety
/// `held` is the descriptor that the host has passed with these `features`.
unsafe fn unprotected(
    held: *mut LV2_Descriptor,
    Wrapped {
        uri,
        bundle,
        plugin,
        ..
    }: &Wrapped,
    rate: f64,
    features: *const *const LV2_Feature,
) -> *mut c_void {
    let (name, cause) = (
        &plugin.name,
        "this host makes each call from a new process, which no link to a server outlasts",
    );
    let loaded = original::locate(bundle, uri, plugin).and_then(|located| {
        if !located.has_same_ports || plugin.appended_ports().next().is_some() {
            return Err(format!(
                "{name} does not start: {cause}. Unwrap it for this host."
            ));
        }
        // SAFETY: the caller vouches for the features.
        unsafe { original::plugin(&located, &plugin.uri, features) }
            .map_err(|reason| format!("{name} does not load: {reason}. Unwrap it for this host."))
    });
    // SAFETY: the caller vouches for both. In such a host, no instance is ever bridged.
    unsafe {
        let host = Host::new(&Features::new(features));
        match loaded {
            Ok(loaded) => {
                host.complain(&format!("{name} runs unprotected: {cause}."));
                unwrapped::redirect(held, loaded.descriptor);
                instantiate_original(loaded, rate, features)
            }
            Err(reason) => {
                host.complain(&reason);
                ptr::null_mut()
            }
        }
    }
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
