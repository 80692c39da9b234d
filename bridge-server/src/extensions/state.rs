//! The state interface, and the features for paths in a state.

use std::collections::HashMap;
use std::ffi::{CStr, CString, OsStr, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use lv2_sys::{
    LV2_State_Free_Path, LV2_State_Interface, LV2_State_Make_Path, LV2_State_Map_Path,
    LV2_State_Status_LV2_STATE_ERR_NO_SPACE as NO_SPACE,
    LV2_State_Status_LV2_STATE_ERR_UNKNOWN as UNKNOWN,
    LV2_State_Status_LV2_STATE_SUCCESS as SUCCESS, LV2_State_Store_Function,
};
use shm_protocol::formats::description::Interface;
use shm_protocol::lv2::abi::bytes;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{
    Answer, Callback, MAX_STATE_SIZE, Origin, PROPERTY_OVERHEAD, Property, Reply, Scope,
};

use crate::extensions::worker::Worker;
use crate::host::Host;
use crate::instance::Instance;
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
        // SAFETY: as above. An answer is null, or a terminated string from `strdup`.
        unsafe {
            let answer = ask_path(handle, path, |path| Callback::AbsolutePath(path));
            // Presets and the default state name files in the bundle that was wrapped.
            let moved = (!answer.is_null())
                .then(|| OsStr::from_bytes(CStr::from_ptr(answer).to_bytes()))
                .and_then(|answer| Host::from_handle(handle).moved(answer.as_ref()))
                .and_then(|moved| CString::new(moved.as_os_str().as_bytes()).ok());
            moved.map_or(answer, |moved| {
                libc::free(answer.cast());
                libc::strdup(moved.as_ptr())
            })
        }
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

unsafe extern "C" fn store_directly(
    host: *mut c_void,
    key: u32,
    value: *const c_void,
    size: usize,
    kind: u32,
    flags: u32,
) -> u32 {
    if key == 0 || size > MAX_STATE_SIZE {
        return if key == 0 { UNKNOWN } else { NO_SPACE };
    }
    // SAFETY: the handle is the one that `save_directly` passed, and the value has this size.
    let (host, value) = unsafe { (Host::from_handle(host), bytes(value, size)) };
    host.ask_number(Callback::Store(key, kind, flags, value), UNKNOWN)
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

/// After this many blocks, work that is still under way is no longer taken for a restore's.
const MAX_RESTORING_BLOCKS: u32 = 2000;

pub struct State {
    worker: &'static Worker,
    /// Whether the host has restored a state since the last block.
    is_restored: AtomicBool,
    /// Not zero while the work that `restore` scheduled may be under way. It counts blocks down.
    restoring: AtomicU32,
}

fn interface(instance: &Instance) -> Option<(&LV2_State_Interface, *mut c_void)> {
    // SAFETY: this is the interface's type.
    unsafe { instance.plugin.interface(Interface::State) }
}

impl State {
    pub fn new(worker: &'static Worker) -> Self {
        Self {
            worker,
            is_restored: false.into(),
            restoring: 0.into(),
        }
    }

    fn features(&self, instance: &Instance, origin: Origin) -> Features {
        let (make_path, schedule) = match origin {
            Origin::Host {
                make_path,
                schedule,
            } => (make_path, schedule),
            Origin::Bridge => (true, false),
        };
        let mut features = Features::default();
        features.add(uris::MAP_PATH, map_path_feature(instance.host));
        features.add(uris::FREE_PATH, free_path_feature());
        if make_path || instance.description.requires(uris::MAKE_PATH) {
            features.add(
                uris::MAKE_PATH,
                make_path_feature(instance.host, Scope::Call),
            );
        }
        if schedule || instance.description.requires(uris::THREAD_SAFE_RESTORE) {
            features.add(uris::WORKER_SCHEDULE, self.worker.feature(Scope::Call));
        }
        features
    }

    /// # Safety
    /// `store` takes `target`.
    unsafe fn call_save(
        &self,
        instance: &Instance,
        origin: Origin,
        flags: u32,
        store: LV2_State_Store_Function,
        target: *mut c_void,
    ) -> u32 {
        let Some((
            &LV2_State_Interface {
                save: Some(save), ..
            },
            handle,
        )) = interface(instance)
        else {
            return SUCCESS;
        };
        instance.watch_for_changes();
        let mut features = self.features(instance, origin);
        // SAFETY: the instance is live, and the features outlive the call.
        unsafe { save(handle, store, target, flags, features.array()) }
    }

    /// Collects the whole state before any of it crosses, so that the host never gets a part.
    pub fn save(&self, instance: &Instance, origin: Origin, flags: u32) -> Reply {
        if self.restoring.load(Relaxed) != 0 {
            instance.watch_for_changes();
            return Reply::StillRestoring;
        }
        let mut stored = Stored::default();
        // SAFETY: `store` takes a `Stored`.
        let status = unsafe {
            self.call_save(
                instance,
                origin,
                flags,
                Some(store),
                (&raw mut stored).cast(),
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

    /// Lets the plugin hear the host's answer to each property.
    pub fn save_directly(&self, instance: &Instance, origin: Origin, flags: u32) -> Reply {
        // SAFETY: `store_directly` takes a host's handle.
        Reply::Status(unsafe {
            self.call_save(
                instance,
                origin,
                flags,
                Some(store_directly),
                instance.host.handle(),
            )
        })
    }

    pub fn restore(&self, instance: &Instance, origin: Origin, flags: u32) -> Reply {
        let Some((
            &LV2_State_Interface {
                restore: Some(restore),
                ..
            },
            handle,
        )) = interface(instance)
        else {
            return Reply::Status(SUCCESS);
        };
        self.is_restored.fetch_or(origin != Origin::Bridge, Relaxed);
        let mut retrieved = Retrieved {
            host: instance.host,
            properties: HashMap::new(),
        };
        let (mut features, scheduled) = (self.features(instance, origin), self.worker.scheduled());
        // SAFETY: the instance is live, and the handle and the features outlive the call.
        let status = unsafe {
            restore(
                handle,
                Some(retrieve),
                (&raw mut retrieved).cast(),
                flags,
                features.array(),
            )
        };
        let goes_on = status == SUCCESS && self.worker.scheduled() != scheduled;
        self.restoring
            .store(if goes_on { MAX_RESTORING_BLOCKS } else { 0 }, Relaxed);
        Reply::Status(status)
    }

    /// Audio thread: notes a block, and says whether a restore has taken effect with it. A restored
    /// state may be partial, so it is worth saving then.
    #[inline(always)]
    pub fn note_block(&self, is_changed: bool, has_work: impl FnOnce() -> bool) -> bool {
        match self.restoring.load(Relaxed) {
            0 => self.is_restored.load(Relaxed) && self.is_restored.swap(false, Relaxed),
            left => {
                let next = if is_changed || !has_work() {
                    0
                } else {
                    left - 1
                };
                self.restoring
                    .compare_exchange(left, next, Relaxed, Relaxed)
                    .is_ok()
                    && next == 0
            }
        }
    }

    /// Notes that the user may have changed the plugin since the last restore, as in an editor.
    pub fn end_restoring(&self) {
        self.restoring.store(0, Relaxed);
    }
}
