//! The states that an instance keeps, for a new server and for a host that saves while it is down.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;
use std::time::Duration;

use shm_protocol::formats::description::Plugin;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::Property;
use shm_protocol::sys::clock;

use super::default_state::{self, PLAIN_DATA};
use super::files::{self, COPY_BUDGET, StateFile};
use crate::host::Host;
use crate::host::files::{Files, Folder};
use crate::sys::paths::{as_path, as_text};

#[derive(Default)]
pub struct Checkpoint {
    pub properties: Vec<Property>,
    /// The file that each path in it stands for. The host's mapping is gone after its call.
    pub files: BTreeMap<Vec<u8>, StateFile>,
    /// The stub's folders in which some of those are.
    pub folders: Vec<Arc<Folder>>,
    /// Where the host had its relative paths lead.
    pub folder_of_host: Option<CString>,
    /// The locale in which its numbers were written.
    pub locale: CString,
}

impl Checkpoint {
    pub fn note_file(&mut self, path: &[u8], absolute: CString, is_made: bool) {
        let is_made = is_made
            || self.files.values().any(|file| {
                file.is_made
                    && as_path(absolute.to_bytes()).starts_with(as_path(file.absolute.to_bytes()))
            });
        self.files
            .insert(path.to_vec(), StateFile::new(absolute, is_made));
    }

    /// Where the file behind one of its paths is to be had now.
    pub fn locate(&self, path: &[u8]) -> Option<CString> {
        let folder = as_path(
            self.folder_of_host
                .as_ref()
                .map_or(b"", |folder| folder.to_bytes()),
        );
        let unknown = || {
            as_text(
                &folder
                    .components()
                    .collect::<std::path::PathBuf>()
                    .join(as_path(path)),
            )
        };
        self.files.get(path).map(StateFile::locate).or_else(unknown)
    }

    /// Whether a value has this path in it, as plain text.
    pub fn mentions(&self, path: &[u8]) -> bool {
        self.properties
            .iter()
            .any(|property| files::contains(&property.value, path))
    }

    fn needs(&self, folder: &Folder) -> bool {
        self.files
            .values()
            .any(|file| as_path(file.absolute.to_bytes()).starts_with(&folder.path))
            || self.mentions(folder.path.as_os_str().as_bytes())
    }

    fn all_folders(&self) -> impl Iterator<Item = &Arc<Folder>> {
        self.folders.iter().chain(
            self.files
                .values()
                .filter_map(|file| Some(&file.backup.as_ref()?.folder)),
        )
    }

    fn is_same_state(&self, other: &Self) -> bool {
        let paths = |checkpoint: &Self| {
            checkpoint
                .files
                .values()
                .map(|file| file.absolute.clone())
                .collect::<Vec<_>>()
        };
        self.properties == other.properties && paths(self) == paths(other)
    }
}

/// A property with real URIDs in the place of provisional ones, and with these paths replaced if it is text.
pub fn revised(property: &Property, changes: &[(Vec<u8>, CString)], host: &Host) -> Property {
    let mut property = property.clone();
    if host.urids.has_provisional() {
        (property.key, property.kind) = (
            host.urids.real(property.key),
            host.urids.real(property.kind),
        );
        for word in property
            .value
            .as_chunks_mut()
            .0
            .iter_mut()
            .filter(|_| property.kind != host.types.chunk)
        {
            *word = host.urids.real(u32::from_ne_bytes(*word)).to_ne_bytes();
        }
    }
    let text = property
        .value
        .strip_suffix(b"\0")
        .unwrap_or(&property.value);
    if !changes.is_empty() && !text.contains(&0) {
        let value = files::replace_paths(&property.value, changes);
        property.flags |= if property.kind == host.types.path && value != *property.value {
            PLAIN_DATA
        } else {
            0
        };
        property.value = value.into();
    }
    property
}

#[derive(Default)]
pub struct Checkpoints {
    newest: Option<Arc<Checkpoint>>,
    previous: Option<Arc<Checkpoint>>,
    /// Whether the server was started from `previous`, because `newest` seems to crash it.
    is_newest_suspect: bool,
    /// The values given to the host that are not plain data. It keeps only a pointer to those.
    pub lent: Vec<Property>,
    /// How many states were kept so far.
    pub count: u32,
    /// When the plugin last gave or was given a state, by the clock.
    pub kept_at: Duration,
}

impl Checkpoints {
    /// Starts with the plugin's default state, if it needs that and the host will not restore it.
    pub fn new(plugin: &Plugin, host: &Host) -> Self {
        let is_ours_to_load = plugin.requires(uris::LOAD_DEFAULT_STATE)
            && !host.offered.contains(&uris::LOAD_DEFAULT_STATE);
        let default = || Checkpoint {
            properties: default_state::properties(&plugin.default_state, host),
            ..Checkpoint::default()
        };
        Self {
            newest: (is_ours_to_load && !plugin.default_state.is_empty())
                .then(|| Arc::new(default())),
            ..Self::default()
        }
    }

    pub fn newest(&self) -> Option<Arc<Checkpoint>> {
        self.newest.clone()
    }

    pub fn is_newest_suspect(&self) -> bool {
        self.is_newest_suspect
    }

    /// The state for a new server.
    pub fn choose(&mut self, prefers_previous: bool) -> Option<Arc<Checkpoint>> {
        self.is_newest_suspect = prefers_previous && self.previous.is_some();
        if self.is_newest_suspect {
            self.previous.clone()
        } else {
            self.newest()
        }
    }

    fn both(&self) -> impl Iterator<Item = &Checkpoint> {
        self.newest.iter().chain(&self.previous).map(|kept| &**kept)
    }

    /// Leaves those of the stub's folders on disk whose path the host is given in a value.
    pub fn pin_folders(&self, value: &[u8]) {
        let folders = self.both().flat_map(Checkpoint::all_folders);
        folders
            .filter(|folder| files::contains(value, folder.path.as_os_str().as_bytes()))
            .for_each(|folder| folder.keep());
    }

    pub fn keep(&mut self, mut checkpoint: Checkpoint, store: &Files) -> Arc<Checkpoint> {
        (self.kept_at, self.count) = (clock::now(), self.count + 1);
        // The plugin may still refer to files that it made for an earlier one, or got from that.
        for folder in self.both().flat_map(Checkpoint::all_folders) {
            if !checkpoint
                .folders
                .iter()
                .any(|held| Arc::ptr_eq(held, folder))
                && checkpoint.needs(folder)
            {
                checkpoint.folders.push(Arc::clone(folder));
            }
        }
        let backups = self.both().flat_map(|kept| kept.files.values());
        let (mut backups, mut budget): (Vec<_>, _) = (
            backups.filter_map(|file| file.backup.clone()).collect(),
            COPY_BUDGET,
        );
        for file in checkpoint.files.values_mut() {
            file.secure(store, backups.iter(), &mut budget);
            backups.extend(file.backup.clone());
        }
        if let Some(newest) = self
            .newest
            .as_mut()
            .filter(|newest| newest.is_same_state(&checkpoint))
        {
            *newest = Arc::new(checkpoint);
            return Arc::clone(newest);
        }
        if !std::mem::take(&mut self.is_newest_suspect) {
            self.previous = self.newest.take();
        }
        Arc::clone(self.newest.insert(Arc::new(checkpoint)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn state(key: u32) -> Checkpoint {
        Checkpoint {
            properties: vec![Property {
                key,
                kind: 1,
                flags: 3,
                value: Vec::new().into(),
            }],
            ..Checkpoint::default()
        }
    }

    fn keep(checkpoints: &mut Checkpoints, checkpoint: Checkpoint) {
        checkpoints.keep(checkpoint, &Files::new("/nonexistent".as_ref()));
    }

    fn chosen(checkpoints: &mut Checkpoints, prefers_previous: bool) -> u32 {
        checkpoints.choose(prefers_previous).unwrap().properties[0].key
    }

    #[test]
    fn only_state_is_never_given_up_for_none() {
        let mut checkpoints = Checkpoints::default();
        keep(&mut checkpoints, state(1));
        assert_eq!(chosen(&mut checkpoints, true), 1);
    }

    #[test]
    fn suspect_state_does_not_push_out_the_one_that_works() {
        let mut checkpoints = Checkpoints::default();
        for key in [1, 2, 2] {
            keep(&mut checkpoints, state(key));
        }
        assert_eq!(chosen(&mut checkpoints, true), 1);
        keep(&mut checkpoints, state(3));
        assert_eq!(
            [false, true].map(|previous| chosen(&mut checkpoints, previous)),
            [3, 1]
        );
    }

    #[test]
    fn folder_lasts_while_a_checkpoint_refers_to_it() {
        let parent = tempfile::tempdir().unwrap();
        let store = Files::new(parent.path());
        let made = store.new_folder();
        let (file, folder) = (made.make(b"take").unwrap(), made.path.clone());
        let referring = |key| {
            let mut checkpoint = state(key);
            checkpoint.properties[0].value = [b"file=", file.to_bytes()].concat().into();
            checkpoint
        };
        let mut checkpoints = Checkpoints::default();
        keep(
            &mut checkpoints,
            Checkpoint {
                folders: vec![made],
                ..referring(1)
            },
        );
        for checkpoint in [referring(2), referring(3), state(4)] {
            keep(&mut checkpoints, checkpoint);
            assert!(folder.exists());
        }
        keep(&mut checkpoints, state(5));
        assert!(!folder.exists());
    }
}
