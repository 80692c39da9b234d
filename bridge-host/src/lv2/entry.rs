//! LV2's core entry points. They only convert their arguments and keep panics from the host.

use std::ffi::{CStr, c_char, c_void};
use std::path::Path;
use std::ptr;

use lv2_sys::{LV2_Descriptor, LV2_Feature, LV2_Lib_Descriptor};
use shm_protocol::formats::description::Interface;
use shm_protocol::formats::machine::Machine;
use shm_protocol::rpc::launch::Launch;

use super::{bridged, catalog, original, unwrapped};
use crate::host::Host;
use crate::host::features::Features;
use crate::instance::Wrapped;
use crate::registry;
use crate::sys::thread::guard;
use crate::sys::{caller, paths, process};

/// # Safety
/// `path` is null or a terminated string that outlives the result.
unsafe fn as_path<'a>(path: *const c_char) -> Option<&'a Path> {
    // SAFETY: the caller vouches for the string.
    let bytes = || unsafe { CStr::from_ptr(path) }.to_bytes();
    (!path.is_null()).then(|| paths::as_path(bytes()))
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
        ..bridged::functions(interfaces)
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
            wrapped => {
                bridged::instantiate(wrapped, rate, features, |now| catalog::revise(uri, now))
            }
        }
    })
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
    let refusal = || format!("{name} does not start: {cause}. Unwrap it for this host.");
    let located = match Launch::is_needed(plugin, Machine::OWN) {
        true => Err(refusal()),
        false => original::locate(bundle, uri, plugin),
    };
    let loaded = located.and_then(|located| {
        if !located.has_same_ports || plugin.appended_ports().next().is_some() {
            return Err(refusal());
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
                original::instantiate(loaded, rate, features)
            }
            Err(reason) => {
                host.complain(&reason);
                ptr::null_mut()
            }
        }
    }
}
