//! The state interface. Whatever passes through it is kept as a checkpoint, and the supervisor takes
//! further ones unknown to the host. A new server is given the newest.

pub mod checkpoint;
mod default_state;
mod files;
mod host_call;
mod restore;
mod save;

use std::ffi::{CString, c_void};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use lv2_sys::{
    LV2_Feature, LV2_State_Interface, LV2_State_Retrieve_Function,
    LV2_State_Status_LV2_STATE_ERR_UNKNOWN as UNKNOWN,
    LV2_State_Status_LV2_STATE_SUCCESS as SUCCESS, LV2_State_Store_Function,
};
use shm_protocol::formats::description::Plugin;
use shm_protocol::lv2::abi;
use shm_protocol::rpc::message::{Answer, Call, Callback, Caller, Origin, Property, Reply, Scope};
use shm_protocol::sys::clock;
use shm_protocol::{lock, try_lock};

use self::checkpoint::{Checkpoint, Checkpoints};
use self::default_state::PORTABLE_DATA;
use self::host_call::HostCall;
use self::restore::Retrieve;
use self::save::Save;
use super::context::{Context, Has, with};
use crate::host::features::Features;
use crate::host::{Host, text_answer};
use crate::server::inbox::Down;
use crate::server::link::{CallOptions, Link};
use crate::sys::caller;

pub const fn interface<I: Has<State>>() -> LV2_State_Interface {
    LV2_State_Interface {
        save: Some(save::<I>),
        restore: Some(restore::<I>),
    }
}

unsafe extern "C" fn save<I: Has<State>>(
    handle: *mut c_void,
    store: LV2_State_Store_Function,
    target: *mut c_void,
    flags: u32,
    features: *const *const LV2_Feature,
) -> u32 {
    let Some(store) = store else { return UNKNOWN };
    // SAFETY: the host passes its instance, a function that takes `target`, and features for this call.
    unsafe {
        let store = |property: &Property| {
            // An empty vector points nowhere, but hosts read a string whatever its size.
            let value = Some(&property.value[..]).filter(|value| !value.is_empty());
            store(
                target,
                property.key,
                value.unwrap_or(&[0; 8]).as_ptr().cast(),
                property.value.len(),
                property.kind,
                property.flags,
            )
        };
        with::<I, _, _>(handle, UNKNOWN, |state, context| {
            state.save(
                context,
                HostCall::new(&Features::new(features)),
                flags,
                &store,
            )
        })
    }
}

unsafe extern "C" fn restore<I: Has<State>>(
    handle: *mut c_void,
    retrieve: LV2_State_Retrieve_Function,
    source: *mut c_void,
    flags: u32,
    features: *const *const LV2_Feature,
) -> u32 {
    // SAFETY: as for `save`. A retrieved value lasts until `restore` returns.
    unsafe {
        let retrieve = |key| {
            let (mut size, mut kind, mut flags) = (0, 0, 0);
            let value = retrieve?(source, key, &mut size, &mut kind, &mut flags);
            (!value.is_null()).then(|| (kind, flags, abi::bytes(value, size)))
        };
        with::<I, _, _>(handle, UNKNOWN, |state, context| {
            state.restore(
                context,
                &HostCall::new(&Features::new(features)),
                flags,
                &retrieve,
            )
        })
    }
}

pub struct State {
    checkpoints: Mutex<Checkpoints>,
    /// How many states were kept so far, for those who cannot wait for the lock.
    kept: AtomicU32,
    /// How often the host has saved.
    saves: AtomicU32,
}

/// A state for a new server.
pub struct Chosen {
    checkpoint: Arc<Checkpoint>,
    /// When the plugin last gave or was given a state, by the clock.
    pub kept_at: Duration,
}

fn begin_checkpoint() -> Checkpoint {
    Checkpoint {
        locale: caller::current().locale,
        ..Checkpoint::default()
    }
}

/// Whether the server runs on the previous checkpoint, and has yet to show that this helps. Until then
/// the newest may be innocent, and what the plugin would save must not take its place.
fn is_on_trial(context: Context, checkpoints: &Checkpoints) -> bool {
    checkpoints.is_newest_suspect() && !context.life.lock().lifecycle.is_stable(clock::now())
}

impl State {
    pub fn new(plugin: &Plugin, host: &Host) -> Self {
        Self {
            checkpoints: Mutex::new(Checkpoints::new(plugin, host)),
            kept: 0.into(),
            saves: 0.into(),
        }
    }

    pub fn kept(&self) -> u32 {
        self.kept.load(Relaxed)
    }

    fn save(
        &self,
        context: Context,
        mut call: HostCall,
        flags: u32,
        store: &dyn Fn(&Property) -> u32,
    ) -> u32 {
        let mut checkpoints = lock(&self.checkpoints);
        let link = context
            .life
            .link()
            .filter(|_| !is_on_trial(context, &checkpoints));
        // A state that the host has saved before may still need the files of that save.
        let earlier = self.saves.fetch_add(1, Relaxed);
        let [earlier, part] = [earlier, earlier + 1].map(|number| format!("save-{number}"));
        call.part = Some(part.clone());
        let status = Save {
            context,
            call: &call,
            flags,
            store,
            checkpoints: &mut checkpoints,
        }
        .run(link.as_deref(), begin_checkpoint());
        context.host.files.share_unchanged(&part, &earlier);
        self.kept.store(checkpoints.count, Relaxed);
        status
    }

    fn restore(&self, context: Context, call: &HostCall, flags: u32, retrieve: Retrieve) -> u32 {
        context
            .life
            .link()
            .inspect(|link| context.audio.await_blocks(link, &context.plugin.settings));
        let ((link, mut checkpoints), mut checkpoint) = (
            context.life.await_link(&self.checkpoints),
            begin_checkpoint(),
        );
        if let Err(status) = restore::run(
            context,
            link.as_deref(),
            call,
            flags,
            retrieve,
            &mut checkpoint,
        ) {
            return status;
        }
        checkpoints.keep(checkpoint, &context.host.files);
        self.kept.store(checkpoints.count, Relaxed);
        SUCCESS
    }

    /// Supervisor: saves unknown to the host. It gives nothing if that has to wait.
    pub fn take_checkpoint(&self, context: Context, link: &Link) -> Option<Result<(), Down>> {
        let _saving = try_lock(&link.connection.saving)?;
        let mut checkpoints =
            try_lock(&self.checkpoints).filter(|checkpoints| !is_on_trial(context, checkpoints))?;
        let (host, mut checkpoint) = (context.host, begin_checkpoint());
        let folder = host.files.new_folder();
        let mut special = |callback: Callback| {
            Some(text_answer(match callback {
                Callback::Map(uri) => {
                    return Some(Answer::Number(
                        CString::new(uri).map_or(0, |uri| host.urids.map_unseen(&uri)),
                    ));
                }
                Callback::AbstractPath(path) => CString::new(path)
                    .ok()
                    .inspect(|absolute| checkpoint.note_file(path, absolute.clone(), false)),
                Callback::AbsolutePath(path) => CString::new(path).ok(),
                Callback::MakePath(Scope::Call, path) => folder.make(path),
                _ => return None,
            }))
        };
        let options = CallOptions {
            special: Some(&mut special),
            ..CallOptions::default()
        };
        match link.call_with(&Call::Save(Origin::Bridge, PORTABLE_DATA), options) {
            Ok(Reply::State(SUCCESS, properties)) => {
                checkpoint.properties = properties;
                checkpoint
                    .folders
                    .extend(folder.path.exists().then_some(folder));
                checkpoints.keep(checkpoint, &host.files);
                self.kept.store(checkpoints.count, Relaxed);
                Some(Ok(()))
            }
            // The server was in the middle of another call.
            Ok(Reply::Done) => None,
            reply => Some(reply.map(drop)),
        }
    }

    /// The newest checkpoint, or if that is suspected the one before.
    pub fn choose(&self, prefers_previous: bool) -> Option<Chosen> {
        let mut checkpoints = lock(&self.checkpoints);
        Some(Chosen {
            checkpoint: checkpoints.choose(prefers_previous)?,
            kept_at: checkpoints.kept_at,
        })
    }

    /// Frees the checkpoints and their files.
    pub fn clear(&self) {
        try_lock(&self.checkpoints).map(|mut checkpoints| std::mem::take(&mut *checkpoints));
    }
}

impl Chosen {
    pub fn restore(&self, context: Context, link: &Link) -> Result<(), Down> {
        let (checkpoint, host) = (&self.checkpoint, context.host);
        // A plugin that keeps absolute paths does not ask where its files are.
        let absolute = checkpoint
            .files
            .iter()
            .filter(|(path, file)| **path == file.absolute.to_bytes());
        let moved: Vec<_> = absolute
            .map(|(path, file)| (path.clone(), file.locate()))
            .filter(|(old, new)| *old != new.to_bytes())
            .collect();
        let properties: Vec<_> = checkpoint
            .properties
            .iter()
            .map(|property| checkpoint::revised(property, &moved, host))
            .collect();
        let mut special = |callback: Callback| {
            Some(text_answer(match callback {
                Callback::Retrieve(key) => {
                    return Some(
                        properties
                            .iter()
                            .find(|property| property.key == key)
                            .cloned()
                            .map_or(Answer::Nothing, Answer::Property),
                    );
                }
                Callback::AbsolutePath(path) => checkpoint.locate(path),
                Callback::AbstractPath(path) => CString::new(path).ok(),
                Callback::MakePath(Scope::Call, path) => host.files.make_lasting(None, path),
                _ => return None,
            }))
        };
        let caller = Caller {
            locale: checkpoint.locale.clone(),
            ..caller::current()
        };
        let options = CallOptions {
            special: Some(&mut special),
            caller: Some(caller),
            ..CallOptions::default()
        };
        if let Reply::Status(status @ 1..) =
            link.call_with(&Call::Restore(Origin::Bridge, PORTABLE_DATA), options)?
        {
            context.complain(&format!(
                "answered its checkpoint with error {status}. Check its settings."
            ));
        }
        Ok(())
    }
}
