//! A host's `restore`.

use std::collections::BTreeMap;

use lv2_sys::{
    LV2_State_Status_LV2_STATE_ERR_NO_SPACE as NO_SPACE,
    LV2_State_Status_LV2_STATE_SUCCESS as SUCCESS,
};
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{
    Answer, Call, Callback, MAX_STATE_SIZE, PROPERTY_OVERHEAD, Property, Reply,
};

use super::checkpoint::Checkpoint;
use super::host_call::HostCall;
use crate::extensions::context::Context;
use crate::server::inbox::{Down, Trigger};
use crate::server::link::{CallOptions, Link};

/// Gives the type, flags and value of the host's property with a key.
pub type Retrieve<'a> = &'a dyn Fn(u32) -> Option<(u32, u32, &'a [u8])>;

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

/// Gives the plugin the host's state, and fills `checkpoint` with it. If the plugin is down or fails now,
/// the state is complete all the same, and waits for its return. The error is the status for the host.
pub fn run(
    context: Context,
    link: Option<&Link>,
    call: &HostCall,
    flags: u32,
    retrieve: Retrieve,
    checkpoint: &mut Checkpoint,
) -> Result<(), u32> {
    let host = context.host;
    let confinement = host.files.confinement.get();
    let retrieve = |key| {
        retrieve(key).inspect(|&(kind, _, value)| {
            confinement.inspect(|it| it.note_restored(kind, value, &call.paths));
        })
    };
    let mut retrieved = Retrieved {
        retrieve: &retrieve,
        properties: BTreeMap::new(),
        size: 0,
    };
    let reply = link.ok_or(Down).and_then(|link| {
        if !context.plugin.supports(uris::THREAD_SAFE_RESTORE) {
            link.set_controls(context.audio.ports.peek_controls())?;
        }
        let mut special = |callback: Callback| match callback {
            Callback::Retrieve(key) => {
                let answer = retrieved
                    .get(host.urids.real(key))
                    .cloned()
                    .map_or(Answer::Nothing, Answer::Property);
                if retrieved.is_too_large() {
                    // The plugin may have applied a part. Its successor gets the state from before.
                    link.fail(Trigger::Withdrawn, None);
                }
                Some(answer)
            }
            Callback::AbsolutePath(path) => {
                confinement.inspect(|it| it.note_mapped(path, &call.paths));
                call.answer(link, callback, checkpoint)
            }
            _ => call.answer(link, callback, checkpoint),
        };
        link.call_with(
            &Call::Restore(call.origin(), flags),
            CallOptions {
                special: Some(&mut special),
                ..CallOptions::default()
            },
        )
    });
    match reply {
        Ok(Reply::Status(SUCCESS)) => {}
        Ok(Reply::Status(status)) => return Err(status),
        // Some plugins map each key just before they ask for it, so any URID may be one.
        _ => {
            for key in host.urids.all() {
                retrieved.get(key);
            }
        }
    }
    if retrieved.is_too_large() {
        context.complain(&format!(
            "was not restored: the state is larger than the limit of {} MiB.",
            MAX_STATE_SIZE >> 20
        ));
        return Err(NO_SPACE);
    }
    for property in retrieved
        .properties
        .values()
        .filter(|property| property.kind == host.types.path)
    {
        let path = property
            .value
            .split(|&byte| byte == 0)
            .next()
            .unwrap_or_default();
        if !path.is_empty()
            && !checkpoint.files.contains_key(path)
            && let Some(absolute) = call.paths.to_absolute(path)
        {
            checkpoint.note_file(path, absolute, false);
        }
    }
    // The plugin may find the paths inside its strings only later, and the host's mapping is gone by then.
    checkpoint.folder_of_host = call
        .paths
        .to_absolute(b".")
        .filter(|folder| folder.to_bytes().starts_with(b"/"));
    checkpoint.properties = retrieved.properties.into_values().collect();
    Ok(())
}
