//! The state interface, and the features for paths in a state.

use std::collections::HashMap;
use std::ffi::{CStr, c_char, c_void};
use std::ptr;

use lv2_sys::{
    LV2_State_Free_Path, LV2_State_Make_Path, LV2_State_Map_Path,
    LV2_State_Status_LV2_STATE_ERR_NO_SPACE as NO_SPACE,
    LV2_State_Status_LV2_STATE_ERR_UNKNOWN as UNKNOWN,
    LV2_State_Status_LV2_STATE_SUCCESS as SUCCESS,
};
use shm_protocol::lv2::abi::bytes;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{
    Answer, Callback, MAX_STATE_SIZE, Origin, PROPERTY_OVERHEAD, Property, Reply, Scope,
};

use crate::extensions::worker;
use crate::host::Host;
use crate::instance::Member;
use crate::plugin::features::Features;

/// Asks the host about a path.
///
/// # Safety
/// `handle` is a feature's, and `path` is null or a terminated string.
unsafe fn ask_path(
    handle: *mut c_void,
    path: *const c_char,
    question: impl FnOnce(&[u8]) -> Callback,
) -> *mut c_char {
    // SAFETY: the caller vouches for both.
    unsafe {
        Host::from_handle(handle).ask_text(question(if path.is_null() {
            b""
        } else {
            CStr::from_ptr(path).to_bytes()
        }))
    }
}

pub fn map_path_feature(host: &'static Host) -> LV2_State_Map_Path {
    unsafe extern "C" fn abstract_path(handle: *mut c_void, path: *const c_char) -> *mut c_char {
        // SAFETY: the plugin passes the feature's handle and a path.
        unsafe { ask_path(handle, path, |path| Callback::AbstractPath(path)) }
    }
    unsafe extern "C" fn absolute_path(handle: *mut c_void, path: *const c_char) -> *mut c_char {
        // SAFETY: as above.
        unsafe { ask_path(handle, path, |path| Callback::AbsolutePath(path)) }
    }
    LV2_State_Map_Path {
        handle: host.handle(),
        abstract_path: Some(abstract_path),
        absolute_path: Some(absolute_path),
    }
}

pub fn make_path_feature(host: &'static Host, scope: Scope) -> LV2_State_Make_Path {
    unsafe extern "C" fn make<const IN_CALL: bool>(
        handle: *mut c_void,
        path: *const c_char,
    ) -> *mut c_char {
        let scope = if IN_CALL {
            Scope::Call
        } else {
            Scope::Instance
        };
        // SAFETY: the plugin passes the feature's handle and a path.
        unsafe { ask_path(handle, path, |path| Callback::MakePath(scope, path)) }
    }
    LV2_State_Make_Path {
        handle: host.handle(),
        path: Some(if scope == Scope::Call {
            make::<true>
        } else {
            make::<false>
        }),
    }
}

pub fn free_path_feature() -> LV2_State_Free_Path {
    unsafe extern "C" fn free(_: *mut c_void, path: *mut c_char) {
        // SAFETY: every path that the plugin is given comes from `strdup`.
        unsafe { libc::free(path.cast()) }
    }
    LV2_State_Free_Path {
        handle: ptr::null_mut(),
        free_path: Some(free),
    }
}

fn call_features(member: &Member, origin: Origin) -> Features {
    let (make_path, schedule) = match origin {
        Origin::Host {
            make_path,
            schedule,
        } => (make_path, schedule),
        Origin::Bridge => (true, false),
    };
    let mut features = Features::default();
    features.add(uris::MAP_PATH, map_path_feature(member.host));
    features.add(uris::FREE_PATH, free_path_feature());
    if make_path || member.description.requires(uris::MAKE_PATH) {
        features.add(uris::MAKE_PATH, make_path_feature(member.host, Scope::Call));
    }
    if schedule || member.description.requires(uris::THREAD_SAFE_RESTORE) {
        features.add(
            uris::WORKER_SCHEDULE,
            worker::feature(member.host, Scope::Call),
        );
    }
    features
}

#[derive(Default)]
struct Stored {
    properties: Vec<Property>,
    size: usize,
}

unsafe extern "C" fn store(
    stored: *mut c_void,
    key: u32,
    value: *const c_void,
    size: usize,
    kind: u32,
    flags: u32,
) -> u32 {
    // SAFETY: the handle is the one that `save` passed.
    let stored = unsafe { &mut *stored.cast::<Stored>() };
    if key == 0 {
        return UNKNOWN;
    }
    stored.size = stored
        .size
        .saturating_add(size)
        .saturating_add(PROPERTY_OVERHEAD);
    if stored.size > MAX_STATE_SIZE {
        return NO_SPACE;
    }
    stored.properties.push(Property {
        key,
        kind,
        flags,
        // SAFETY: the plugin passes a value of this size.
        value: unsafe { bytes(value, size) }.to_vec().into(),
    });
    SUCCESS
}

/// Collects the whole state before any of it crosses, so that the host never gets a part.
pub fn save(member: &Member, origin: Origin, flags: u32) -> Reply {
    let Some(save) = member
        .plugin
        .extensions
        .state
        .and_then(|interface| interface.save)
    else {
        return Reply::State(SUCCESS, Vec::new());
    };
    member.watch_for_changes();
    let mut stored = Stored::default();
    let mut features = call_features(member, origin);
    // SAFETY: the instance is live, and the handle and the features outlive the call.
    let status = unsafe {
        save(
            member.plugin.handle,
            Some(store),
            (&raw mut stored).cast(),
            flags,
            features.array(),
        )
    };
    if stored.size > MAX_STATE_SIZE {
        return Reply::Refused(format!(
            "its state is larger than the limit of {} MiB",
            MAX_STATE_SIZE >> 20
        ));
    }
    Reply::State(status, stored.properties)
}

struct Retrieved {
    host: &'static Host,
    properties: HashMap<u32, Option<Property>>,
}

unsafe extern "C" fn retrieve(
    retrieved: *mut c_void,
    key: u32,
    size: *mut usize,
    kind: *mut u32,
    flags: *mut u32,
) -> *const c_void {
    // SAFETY: the handle is the one that `restore` passed.
    let Retrieved { host, properties } = unsafe { &mut *retrieved.cast() };
    let property =
        properties
            .entry(key)
            .or_insert_with(|| match host.ask(Callback::Retrieve(key)) {
                Answer::Property(mut property) => {
                    // Plugins read strings up to a terminator, whatever size was stored.
                    property.value.push(0);
                    Some(property)
                }
                _ => None,
            });
    let Some(property) = property else {
        return ptr::null();
    };
    // SAFETY: each of the three is null or writable.
    unsafe {
        size.as_mut()
            .into_iter()
            .for_each(|size| *size = property.value.len() - 1);
        kind.as_mut()
            .into_iter()
            .for_each(|kind| *kind = property.kind);
        flags
            .as_mut()
            .into_iter()
            .for_each(|flags| *flags = property.flags);
    }
    property.value.as_ptr().cast()
}

pub fn restore(member: &Member, origin: Origin, flags: u32) -> Reply {
    let Some(restore) = member
        .plugin
        .extensions
        .state
        .and_then(|interface| interface.restore)
    else {
        return Reply::Status(SUCCESS);
    };
    member.is_restored.fetch_or(
        origin != Origin::Bridge,
        std::sync::atomic::Ordering::Relaxed,
    );
    let mut retrieved = Retrieved {
        host: member.host,
        properties: HashMap::new(),
    };
    let mut features = call_features(member, origin);
    // SAFETY: the instance is live, and the handle and the features outlive the call.
    Reply::Status(unsafe {
        restore(
            member.plugin.handle,
            Some(retrieve),
            (&raw mut retrieved).cast(),
            flags,
            features.array(),
        )
    })
}
