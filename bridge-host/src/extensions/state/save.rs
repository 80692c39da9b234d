//! A host's `save`.
//!
//! The plugin's whole state is collected before the host gets any of it, so that a crash leaves no part
//! behind. Only if the host refuses a property does the plugin save once more, and hear each answer.

use std::sync::Arc;

use lv2_sys::{
    LV2_State_Status_LV2_STATE_ERR_NO_SPACE as NO_SPACE,
    LV2_State_Status_LV2_STATE_SUCCESS as SUCCESS,
};
use shm_protocol::rpc::message::{
    Answer, Call, Callback, MAX_STATE_SIZE, PROPERTY_OVERHEAD, Property, Reply,
};

use super::checkpoint::{self, Checkpoint, Checkpoints};
use super::default_state::PLAIN_DATA;
use super::host_call::HostCall;
use crate::extensions::context::Context;
use crate::server::link::{CallOptions, Link};

pub struct Save<'a> {
    pub context: Context<'a>,
    pub call: &'a HostCall<'a>,
    pub flags: u32,
    /// The host's function, which gives a status.
    pub store: &'a dyn Fn(&Property) -> u32,
    pub checkpoints: &'a mut Checkpoints,
}

impl Save<'_> {
    /// Gives the host the plugin's state, or the last good one if the plugin is down or fails now.
    pub fn run(&mut self, link: Option<&Link>, mut fresh: Checkpoint) -> u32 {
        let reply = link.and_then(|link| {
            self.context.audio.let_export_catch_up(link);
            let mut special = |callback: Callback| self.call.answer(link, callback, &mut fresh);
            link.call_with(
                &Call::Save(self.call.origin(), self.flags),
                CallOptions {
                    special: Some(&mut special),
                    ..CallOptions::default()
                },
            )
            .ok()
        });
        let (status, link) = match (reply, link) {
            (Some(Reply::State(status, properties)), Some(link)) => {
                fresh.properties = properties;
                (status, link)
            }
            (Some(Reply::Refused(reason)), _) => {
                self.context.complain(&format!("was not saved: {reason}."));
                return NO_SPACE;
            }
            _ => return self.give_newest(),
        };
        let state = if status == SUCCESS {
            self.checkpoints.keep(fresh, &self.context.host.files)
        } else {
            Arc::new(fresh)
        };
        let mut statuses = state
            .properties
            .iter()
            .map(|property| self.give(property, &[]))
            .enumerate();
        match statuses.find(|&(_, status)| status != SUCCESS) {
            Some((place, refusal)) => self
                .save_directly(link, &state.properties, place, refusal)
                .unwrap_or(status),
            None => status,
        }
    }

    /// Lets the plugin fall back on another form. The host has taken the `first` round's properties before
    /// `place`, and has answered that one with `refusal`.
    fn save_directly(
        &mut self,
        link: &Link,
        first: &[Property],
        place: usize,
        refusal: u32,
    ) -> Option<u32> {
        let (call, flags) = (self.call, self.flags);
        let (mut taken, mut size): (Vec<_>, _) = (
            first[..place].iter().map(|property| property.key).collect(),
            0,
        );
        let mut special = |callback: Callback| {
            let Callback::Store(key, kind, flags, value) = callback else {
                return call.answer(link, callback, &mut Checkpoint::default());
            };
            let property = Property {
                key,
                kind,
                flags,
                value: value.to_vec().into(),
            };
            size = (value.len() + PROPERTY_OVERHEAD).saturating_add(size);
            let status = match () {
                () if size > MAX_STATE_SIZE => NO_SPACE,
                () if property == first[place] => refusal,
                () if taken[..place].contains(&key) => SUCCESS,
                () => self.give(&property, &[]),
            };
            taken.extend((status == SUCCESS).then_some(key));
            Some(Answer::Number(status))
        };
        let options = CallOptions {
            special: Some(&mut special),
            ..CallOptions::default()
        };
        if let Ok(Reply::Status(status)) =
            link.call_with(&Call::SaveDirectly(call.origin(), flags), options)
        {
            return Some(status);
        }
        for property in first[place + 1..]
            .iter()
            .filter(|property| !taken.contains(&property.key))
        {
            self.give(property, &[]);
        }
        None
    }

    /// Gives the host the newest checkpoint. Its paths were mapped for another folder, or not at all.
    fn give_newest(&mut self) -> u32 {
        let (state, host) = (
            self.checkpoints.newest().unwrap_or_default(),
            self.context.host,
        );
        let used = state.files.iter().filter(|(path, _)| state.mentions(path));
        let changes = used.filter_map(|(path, file)| {
            let source = file.source_for_saving();
            // A path that the plugin has not mapped must stay absolute.
            let is_mapped = !file.is_made || *path != file.absolute.to_bytes();
            let new = if is_mapped {
                self.call.abstract_path(host, source.to_bytes())?
            } else {
                source
            };
            Some((path.clone(), new))
        });
        let changes: Vec<_> = changes.collect();
        for property in &state.properties {
            self.give(property, &changes);
        }
        SUCCESS
    }

    fn give(&mut self, property: &Property, changes: &[(Vec<u8>, std::ffi::CString)]) -> u32 {
        let host = self.context.host;
        let mut property = checkpoint::revised(property, changes, host);
        // Hosts walk containers to write them out, and believe the sizes in them.
        if !host.types.is_sound(property.kind, &property.value) {
            property.kind = host.types.chunk;
            self.context
                .complain("has a malformed atom in its state. It is saved as plain bytes.");
        }
        if let Some(confinement) = host.files.confinement.get()
            && confinement.blank_paths(
                property.kind,
                &mut property.value,
                &|path| self.call.may_store(confinement, path),
                &host.urids,
            )
        {
            self.context.complain("is confined, and its state names a file that it may not read. That name is not saved.");
        }
        self.checkpoints.pin_folders(&property.value);
        if property.flags & PLAIN_DATA != 0 {
            return (self.store)(&property);
        }
        let lent = &mut self.checkpoints.lent;
        let place = lent
            .iter()
            .position(|known| *known == property)
            .unwrap_or(lent.len());
        lent.extend((place == lent.len()).then_some(property));
        (self.store)(&lent[place])
    }
}
