//! The state interface. Whatever passes through it is kept as a checkpoint.

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::ffi::{CString, c_void};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use lv2_sys::{
    LV2_Feature, LV2_State_Interface, LV2_State_Retrieve_Function,
    LV2_State_Status_LV2_STATE_ERR_NO_SPACE as NO_SPACE,
    LV2_State_Status_LV2_STATE_ERR_UNKNOWN as UNKNOWN,
    LV2_State_Status_LV2_STATE_SUCCESS as SUCCESS, LV2_State_Store_Function, LV2_Worker_Schedule,
};
use shm_protocol::lock;
use shm_protocol::lv2::abi;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{
    Answer, Call, Callback, MAX_STATE_SIZE, Origin, PROPERTY_OVERHEAD, Property, Reply, Scope,
};
use shm_protocol::sys::futex;
use shm_protocol::try_lock;

use crate::host::Host;
use crate::host::features::Features;
use crate::host::paths::Paths;
use crate::instance::Instance;
use crate::instance::checkpoint::{Checkpoint, Checkpoints, Folder};
use crate::lv2::entry;
use crate::server::link::{Down, Link, Manner};
use crate::supervisor::failure::Trigger;
use crate::supervisor::startup;

const PLAIN_DATA: u32 = lv2_sys::LV2_State_Flags::LV2_STATE_IS_POD.0;
/// The flags with which hosts save a session.
pub const PORTABLE_DATA: u32 = PLAIN_DATA | lv2_sys::LV2_State_Flags::LV2_STATE_IS_PORTABLE.0;

pub static INTERFACE: LV2_State_Interface = LV2_State_Interface {
    save: Some(save_entry),
    restore: Some(restore_entry),
};

unsafe extern "C" fn save_entry(
    handle: *mut c_void,
    store: LV2_State_Store_Function,
    state: *mut c_void,
    flags: u32,
    features: *const *const LV2_Feature,
) -> u32 {
    let Some(store) = store else { return UNKNOWN };
    // SAFETY: the host passes its instance, a function that takes `state`, and features for this call.
    unsafe {
        let store = |property: &Property| {
            // An empty vector points nowhere, but hosts read a string whatever its size.
            let value = Some(&property.value[..]).filter(|value| !value.is_empty());
            store(
                state,
                property.key,
                value.unwrap_or(&[0; 8]).as_ptr().cast(),
                property.value.len(),
                property.kind,
                property.flags,
            );
        };
        entry::with(handle, UNKNOWN, |instance| {
            save(instance, &HostCall::new(features), flags, store)
        })
    }
}

unsafe extern "C" fn restore_entry(
    handle: *mut c_void,
    retrieve: LV2_State_Retrieve_Function,
    state: *mut c_void,
    flags: u32,
    features: *const *const LV2_Feature,
) -> u32 {
    // SAFETY: as for `save_entry`. A retrieved value lasts until `restore` returns.
    unsafe {
        let retrieve = |key| {
            let (mut size, mut kind, mut flags) = (0, 0, 0);
            let value = retrieve?(state, key, &mut size, &mut kind, &mut flags);
            (!value.is_null()).then(|| (kind, flags, abi::bytes(value, size)))
        };
        entry::with(handle, UNKNOWN, |instance| {
            restore(instance, &HostCall::new(features), flags, &retrieve)
        })
    }
}

/// The features of one `save` or `restore`.
struct HostCall<'a> {
    paths: Paths<'a>,
    schedule: Option<&'a LV2_Worker_Schedule>,
}

impl HostCall<'_> {
    /// # Safety
    /// `features` is null or a feature array whose data outlives the result.
    unsafe fn new(features: *const *const LV2_Feature) -> Self {
        // SAFETY: the caller vouches for the array, and the type is the feature's.
        unsafe {
            let features = Features::new(features);
            Self {
                paths: Paths::of(&features),
                schedule: features.data(uris::WORKER_SCHEDULE),
            }
        }
    }

    fn origin(&self) -> Origin {
        Origin::Host {
            make_path: self.paths.can_make(),
            schedule: self.schedule.is_some(),
        }
    }

    /// A path as the host stores it. A file in the stub's own folder is first copied to the host's.
    fn abstract_path(&self, host: &Host, path: &[u8]) -> Option<CString> {
        let copy = host.scratch.hand_over(path, &self.paths);
        self.paths
            .to_abstract(copy.as_ref().map_or(path, |copy| copy.to_bytes()))
    }

    /// Answers with these features, and notes what each path stands for.
    fn answer(
        &self,
        link: &Link,
        callback: Callback,
        paths: &mut BTreeMap<Vec<u8>, CString>,
    ) -> Option<Answer> {
        let path = match callback {
            Callback::AbstractPath(absolute) => {
                let stored = self.abstract_path(&link.host, absolute);
                paths.extend(
                    stored
                        .as_ref()
                        .map(|stored| stored.to_bytes().to_vec())
                        .zip(CString::new(absolute).ok()),
                );
                stored
            }
            Callback::AbsolutePath(stored) => self
                .paths
                .to_absolute(stored)
                .inspect(|absolute| drop(paths.insert(stored.to_vec(), absolute.clone()))),
            Callback::MakePath(Scope::Call, path) if self.paths.can_make() => self.paths.make(path),
            Callback::Schedule(Scope::Call, request) => {
                return Some(link.schedule_outside_run(self.schedule, request));
            }
            _ => return None,
        };
        Some(path.map_or(Answer::Nothing, Answer::Text))
    }
}

/// The path in a property of that type.
fn path_in<'a>(property: &'a Property, host: &Host) -> Option<&'a [u8]> {
    property
        .value
        .split(|&byte| byte == 0)
        .next()
        .filter(|path| property.kind == host.types.path && !path.is_empty())
}

fn keep(
    instance: &Instance,
    checkpoints: &mut Checkpoints,
    checkpoint: Checkpoint,
) -> Arc<Checkpoint> {
    let kept = checkpoints.keep(checkpoint);
    instance.audio.program.note_state();
    instance.kept.fetch_add(1, Relaxed);
    kept
}

/// Whether the server runs on the previous checkpoint, and has yet to show that this helps. Until then
/// the newest may be innocent, and what the plugin would save must not take its place.
fn is_on_trial(instance: &Instance, checkpoints: &Checkpoints) -> bool {
    checkpoints.is_newest_suspect() && !instance.life().lifecycle.is_stable(futex::now())
}

/// Gives the host the plugin's state, or the last good one if the plugin is down or fails now.
fn save(instance: &Instance, call: &HostCall, flags: u32, store: impl Fn(&Property)) -> u32 {
    let host = &instance.host;
    let mut checkpoints = lock(&instance.checkpoints);
    let mut checkpoint = Checkpoint::default();
    let link = instance.link();
    let link = link.filter(|_| !is_on_trial(instance, &checkpoints));
    let reply = link.and_then(|link| {
        instance.audio.let_blocks_finish(&link);
        let mut special = |callback: Callback| call.answer(&link, callback, &mut checkpoint.paths);
        link.call_with(
            &Call::Save(call.origin(), flags),
            Manner {
                special: Some(&mut special),
                ..Manner::default()
            },
        )
        .ok()
    });
    let (status, state, is_fresh) = match reply {
        Some(Reply::State(SUCCESS, properties)) => (
            SUCCESS,
            keep(
                instance,
                &mut checkpoints,
                Checkpoint {
                    properties,
                    ..checkpoint
                },
            ),
            true,
        ),
        Some(Reply::State(status, properties)) => (
            status,
            Arc::new(Checkpoint {
                properties,
                ..checkpoint
            }),
            true,
        ),
        Some(Reply::Refused(reason)) => {
            host.complain(&format!(
                "{} was not saved: {reason}.",
                instance.plugin.name
            ));
            return NO_SPACE;
        }
        _ => (SUCCESS, checkpoints.newest().unwrap_or_default(), false),
    };
    for property in &state.properties {
        let mut property = Cow::Borrowed(property);
        // An older state's paths were mapped for another folder, or not at all.
        if !is_fresh
            && let Some(absolute) =
                path_in(&property, host).and_then(|path| state.absolute_path(path))
            && let Some(stored) = call.abstract_path(host, absolute.to_bytes())
        {
            let property = property.to_mut();
            (property.value, property.flags) = (
                stored.into_bytes_with_nul().into(),
                property.flags | PLAIN_DATA,
            );
        }
        // Hosts walk containers to write them out, and believe the sizes in them.
        if !host.types.is_sound(property.kind, &property.value) {
            property.to_mut().kind = host.types.chunk;
            host.complain(&format!(
                "{} has a malformed atom in its state. It is saved as plain bytes.",
                instance.plugin.name
            ));
        }
        store(&property);
    }
    let is_lent = checkpoints
        .lent
        .iter()
        .any(|lent| Arc::ptr_eq(lent, &state));
    if !is_lent
        && state
            .properties
            .iter()
            .any(|property| property.flags & PLAIN_DATA == 0)
    {
        checkpoints.lent.push(state);
    }
    status
}

/// Gives the type, flags and value of the host's property with a key.
type Retrieve<'a> = &'a dyn Fn(u32) -> Option<(u32, u32, &'a [u8])>;

/// The host's state, as far as it has been asked for. LV2 has no way to list one.
struct Retrieved<'a> {
    retrieve: Retrieve<'a>,
    properties: BTreeMap<u32, Property>,
    size: usize,
}

impl Retrieved<'_> {
    fn get(&mut self, key: u32) -> Option<&Property> {
        if !self.properties.contains_key(&key) {
            let (kind, flags, value) = (self.retrieve)(key)?;
            self.size = self
                .size
                .saturating_add(value.len())
                .saturating_add(PROPERTY_OVERHEAD);
            if self.is_too_large() {
                return None;
            }
            self.properties.insert(
                key,
                Property {
                    key,
                    kind,
                    flags,
                    value: value.to_vec().into(),
                },
            );
        }
        self.properties.get(&key)
    }

    fn is_too_large(&self) -> bool {
        self.size > MAX_STATE_SIZE
    }
}

/// Restores the host's state. If the plugin is down or fails now, the state waits for its return.
fn restore(instance: &Instance, call: &HostCall, flags: u32, retrieve: Retrieve) -> u32 {
    let host = &instance.host;
    let is_exclusive = !instance.plugin.supports(uris::THREAD_SAFE_RESTORE);
    if is_exclusive {
        instance.audio.settle();
    }
    let (link, mut checkpoints) = instance.await_link(&instance.checkpoints);
    let mut retrieved = Retrieved {
        retrieve,
        properties: BTreeMap::new(),
        size: 0,
    };
    let mut paths = BTreeMap::new();
    let reply = link.ok_or(Down).and_then(|link| {
        if is_exclusive {
            startup::set_controls(&link, instance.audio.ports.peek_controls())?;
        }
        instance.audio.let_blocks_finish(&link);
        let mut special = |callback: Callback| match callback {
            Callback::Retrieve(key) => {
                let answer = retrieved
                    .get(key)
                    .cloned()
                    .map_or(Answer::Nothing, Answer::Property);
                if retrieved.is_too_large() {
                    // The plugin may have applied a part. Its successor gets the state from before.
                    link.fail(Trigger::Withdrawn, None);
                }
                Some(answer)
            }
            _ => call.answer(&link, callback, &mut paths),
        };
        link.call_with(
            &Call::Restore(call.origin(), flags),
            Manner {
                special: Some(&mut special),
                ..Manner::default()
            },
        )
    });
    match reply {
        Ok(Reply::Status(SUCCESS)) => {}
        Ok(Reply::Status(status)) => return status,
        // Some plugins map each key just before they ask for it, so any URID may be one.
        _ => host.urids.all().into_iter().for_each(|key| {
            retrieved.get(key);
        }),
    }
    if retrieved.is_too_large() {
        host.complain(&format!(
            "{} was not restored: the state is larger than the limit of {} MiB.",
            instance.plugin.name,
            MAX_STATE_SIZE >> 20
        ));
        return NO_SPACE;
    }
    let properties: Vec<_> = retrieved.properties.into_values().collect();
    for path in properties
        .iter()
        .filter_map(|property| path_in(property, host))
    {
        if !paths.contains_key(path) {
            paths.extend(
                call.paths
                    .to_absolute(path)
                    .map(|absolute| (path.to_vec(), absolute)),
            );
        }
    }
    keep(
        instance,
        &mut checkpoints,
        Checkpoint {
            properties,
            paths,
            folders: Vec::new(),
        },
    );
    SUCCESS
}

/// Supervisor: saves unknown to the host. It gives nothing if that has to wait.
pub fn take_checkpoint(instance: &Instance, link: &Link) -> Option<Result<(), Down>> {
    let mut checkpoints = try_lock(&instance.checkpoints)
        .filter(|checkpoints| !is_on_trial(instance, checkpoints))?;
    let scratch = &instance.host.scratch;
    checkpoints.folders += 1;
    let folder = scratch.root.join(checkpoints.folders.to_string());
    let mut checkpoint = Checkpoint::default();
    let mut special = |callback: Callback| {
        let path = match callback {
            Callback::AbstractPath(path) => CString::new(path)
                .ok()
                .inspect(|absolute| drop(checkpoint.paths.insert(path.to_vec(), absolute.clone()))),
            Callback::AbsolutePath(path) => CString::new(path).ok(),
            Callback::MakePath(_, path) => scratch.make(&folder, path).inspect(|_| {
                if checkpoint.folders.is_empty() {
                    checkpoint.folders.push(Arc::new(Folder(folder.clone())));
                }
            }),
            _ => return None,
        };
        Some(path.map_or(Answer::Nothing, Answer::Text))
    };
    let manner = Manner {
        special: Some(&mut special),
        attends: true,
        ..Manner::default()
    };
    Some(
        link.call_if_idle(&Call::Save(Origin::Bridge, PORTABLE_DATA), manner)?
            .map(|reply| {
                if let Reply::State(SUCCESS, properties) = reply {
                    keep(
                        instance,
                        &mut checkpoints,
                        Checkpoint {
                            properties,
                            ..checkpoint
                        },
                    );
                }
            }),
    )
}

/// Gives a new server a state that was kept.
pub fn restore_checkpoint(
    instance: &Instance,
    link: &Link,
    checkpoint: &Checkpoint,
) -> Result<(), Down> {
    let host = &instance.host;
    let mut special = |callback: Callback| match callback {
        Callback::Retrieve(key) => Some(
            checkpoint
                .properties
                .iter()
                .find(|property| property.key == key)
                .cloned()
                .map_or(Answer::Nothing, Answer::Property),
        ),
        Callback::AbsolutePath(path) => checkpoint.absolute_path(path).map(Answer::Text),
        Callback::AbstractPath(path) => CString::new(path).ok().map(Answer::Text),
        Callback::MakePath(Scope::Call, path) => host.scratch.make_lasting(path).map(Answer::Text),
        _ => None,
    };
    let reply = link.call_with(
        &Call::Restore(Origin::Bridge, PORTABLE_DATA),
        Manner {
            special: Some(&mut special),
            ..Manner::default()
        },
    )?;
    if let Reply::Status(status @ 1..) = reply {
        host.complain(&format!(
            "{} answered its checkpoint with error {status}. Check its settings.",
            instance.plugin.name
        ));
    }
    Ok(())
}
