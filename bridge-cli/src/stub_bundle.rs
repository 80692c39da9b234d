//! A stub bundle as it is read from disk.

use std::path::{Path, PathBuf};

use shm_protocol::formats::description::{Entry, INDEX_FILE, Index, Plugin, STUB_FILE};
use shm_protocol::formats::machine::Machine;

use crate::alongside::{ALONGSIDE_PREFIX, alongside_name};
use crate::naming::Candidate;
use crate::{binary, search_path};

/// Lists what `wrap` made, so that nothing else is ever removed.
pub const FILE_LIST: &str = "lv2bridge-files.json";

/// A stub bundle on disk.
#[derive(Clone, Debug)]
pub struct Stub {
    /// Its absolute path.
    pub folder: PathBuf,
    /// The plugins that it wraps.
    pub members: Vec<Member>,
    /// Why its index cannot be read, if it cannot. It then has no members.
    pub damage: Option<String>,
}

/// One wrapped plugin in a [`Stub`].
#[derive(Clone, Debug)]
pub struct Member {
    /// Its entry in the index.
    pub entry: Entry,
    /// Its description, or why that cannot be read.
    pub plugin: Result<Plugin, String>,
}

impl Stub {
    /// Whether `wrap` made this folder.
    pub fn is_at(folder: &Path) -> bool {
        [INDEX_FILE, FILE_LIST]
            .iter()
            .any(|name| folder.join(name).is_file())
    }

    /// Reads as much of a stub bundle as can be read.
    pub fn read(folder: &Path) -> Self {
        let (entries, damage) = match Index::read(folder) {
            Ok(index) => (index.plugins, None),
            Err(damage) => (Vec::new(), Some(damage)),
        };
        let member = |entry: Entry| Member {
            plugin: entry.read(folder),
            entry,
        };
        Self {
            folder: folder.to_owned(),
            members: entries.into_iter().map(member).collect(),
            damage,
        }
    }

    /// Whether it lies in this folder itself, and is not only linked there.
    pub fn is_in(&self, folder: &Path) -> bool {
        self.folder
            .parent()
            .is_some_and(|parent| search_path::is_same(parent, folder))
            && !self.folder.is_symlink()
    }

    /// The machine of the hosts that can load it.
    pub fn host_machine(&self) -> Option<Machine> {
        binary::machine(&self.folder.join(STUB_FILE)).ok()
    }
}

impl Member {
    /// Whether it has a URI of its own.
    pub fn is_alongside(&self) -> bool {
        self.entry.uri.starts_with(ALONGSIDE_PREFIX)
    }

    /// The name that hosts show.
    pub fn name(&self) -> String {
        match &self.plugin {
            Ok(plugin) if self.is_alongside() => alongside_name(&plugin.name),
            Ok(plugin) => plugin.name.clone(),
            Err(_) => self.entry.uri.clone(),
        }
    }

    /// The URI and name by which a user can choose it.
    pub fn candidate(&self) -> Candidate {
        Candidate {
            uri: self.entry.uri.clone(),
            name: self.name(),
        }
    }
}
