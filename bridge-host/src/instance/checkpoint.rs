//! The states that an instance keeps, for a new server and for a host that saves while it is down.

use std::collections::BTreeMap;
use std::ffi::CString;
use std::path::PathBuf;
use std::sync::Arc;

use shm_protocol::formats::description::Plugin;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::Property;

use crate::host::Host;
use crate::host::paths::as_path;
use crate::instance::default_state;

/// A folder of files that a background save has made. It goes with the last checkpoint that needs it.
#[derive(Debug, PartialEq)]
pub struct Folder(pub PathBuf);

impl Drop for Folder {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.0);
    }
}

#[derive(Debug, Default)]
pub struct Checkpoint {
    pub properties: Vec<Property>,
    /// The absolute path that each abstract one stood for. The host's mapping is gone after its call.
    pub paths: BTreeMap<Vec<u8>, CString>,
    pub folders: Vec<Arc<Folder>>,
}

impl Checkpoint {
    pub fn absolute_path(&self, path: &[u8]) -> Option<CString> {
        self.paths
            .get(path)
            .cloned()
            .or_else(|| CString::new(path).ok())
    }

    fn is_same_state(&self, other: &Self) -> bool {
        self.properties == other.properties && self.paths == other.paths
    }
}

#[derive(Default)]
pub struct Checkpoints {
    newest: Option<Arc<Checkpoint>>,
    previous: Option<Arc<Checkpoint>>,
    /// Whether the server was started from `previous`, because `newest` seems to crash it.
    is_newest_suspect: bool,
    /// States that hold values which are not plain data. A host keeps only a pointer to those.
    pub lent: Vec<Arc<Checkpoint>>,
    /// How many folders have been made.
    pub folders: u32,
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

    pub fn keep(&mut self, mut checkpoint: Checkpoint) -> Arc<Checkpoint> {
        // The plugin may still refer to files that it made for an earlier one.
        let earlier = self
            .newest
            .iter()
            .chain(&self.previous)
            .flat_map(|kept| &kept.folders);
        for folder in earlier {
            let is_needed = checkpoint
                .paths
                .values()
                .any(|path| as_path(path.to_bytes()).starts_with(&folder.0));
            if is_needed && !checkpoint.folders.contains(folder) {
                checkpoint.folders.push(Arc::clone(folder));
            }
        }
        if let Some(newest) = self
            .newest
            .as_ref()
            .filter(|newest| newest.is_same_state(&checkpoint))
        {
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

    fn chosen(checkpoints: &mut Checkpoints, prefers_previous: bool) -> u32 {
        checkpoints.choose(prefers_previous).unwrap().properties[0].key
    }

    #[test]
    fn only_state_is_never_given_up_for_none() {
        let mut checkpoints = Checkpoints::default();
        checkpoints.keep(state(1));
        assert_eq!(chosen(&mut checkpoints, true), 1);
    }

    #[test]
    fn suspect_state_does_not_push_out_the_one_that_works() {
        let mut checkpoints = Checkpoints::default();
        for key in [1, 2, 2] {
            checkpoints.keep(state(key));
        }
        assert_eq!(chosen(&mut checkpoints, true), 1);
        checkpoints.keep(state(3));
        assert_eq!(
            [false, true].map(|previous| chosen(&mut checkpoints, previous)),
            [3, 1]
        );
    }

    #[test]
    fn folder_lasts_while_a_checkpoint_refers_to_it() {
        let folder = tempfile::tempdir().unwrap().keep();
        let file = CString::new(folder.join("take").to_str().unwrap()).unwrap();
        let referring = |key| Checkpoint {
            paths: [(file.to_bytes().to_vec(), file.clone())].into(),
            ..state(key)
        };
        let mut checkpoints = Checkpoints::default();
        checkpoints.keep(Checkpoint {
            folders: vec![Arc::new(Folder(folder.clone()))],
            ..referring(1)
        });
        for checkpoint in [referring(2), referring(3), state(4)] {
            checkpoints.keep(checkpoint);
            assert!(folder.exists());
        }
        checkpoints.keep(state(5));
        assert!(!folder.exists());
    }
}
