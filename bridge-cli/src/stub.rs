//! Stub bundles: reading them here, and making them in the modules below.
//!
//! lilv drops a whole bundle when another has a higher version of one of its plugins. One stub
//! bundle therefore stands in for a whole original bundle, and is rebuilt whenever one of its
//! plugins is wrapped or unwrapped. A [`Plan`] says which plugins it wraps, [`contents`] turns that
//! into files, and a [`Folder`] puts them in place.

mod appended;
pub mod contents;
mod declaration;
mod folder;
mod plan;
pub mod probe;
mod rebuild;
mod turtle;
mod uis;

use std::path::{Path, PathBuf};

use shm_protocol::description::{Entry, INDEX_FILE, Index, Plugin, STUB_FILE};

pub use folder::Folder;
pub use plan::{Plan, Request};
pub use rebuild::{Outcome, Rebuilt, wrap};

use crate::naming::Candidate;
use crate::{binary, search_path};

/// What comes before the original's URI in that of a stub which stands alongside it.
const ALONGSIDE_PREFIX: &str = "urn:lv2bridge:alongside:";
/// What comes after the original's name in that of such a stub.
const ALONGSIDE_SUFFIX: &str = " (bridged)";

/// The URI that hosts see for a wrapped plugin.
pub fn stub_uri(original: &str, alongside: bool) -> String {
    format!(
        "{}{original}",
        if alongside { ALONGSIDE_PREFIX } else { "" }
    )
}

/// The original's URI, given its own or its stub's.
pub fn original_uri(uri: &str) -> &str {
    uri.strip_prefix(ALONGSIDE_PREFIX).unwrap_or(uri)
}

/// The name that hosts show for a stub which stands alongside its original.
fn alongside_name(original: &str) -> String {
    format!("{original}{ALONGSIDE_SUFFIX}")
}

/// The original's name, given its own or its stub's.
pub fn original_name(name: &str) -> &str {
    name.strip_suffix(ALONGSIDE_SUFFIX).unwrap_or(name)
}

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
        [INDEX_FILE, contents::FILE_LIST]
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

    /// The word size of the hosts that can load it.
    pub fn host_bits(&self) -> Option<u8> {
        binary::word_size(&self.folder.join(STUB_FILE)).ok()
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
