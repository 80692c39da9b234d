//! The files of a stub bundle, before they are written.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::fs;
use std::hash::Hasher;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use plugin_turtle::MANIFEST;
use shm_protocol::formats::description::{STARTER_FILE, STUB_FILE};
use shm_protocol::formats::machine::Machine;

use crate::payload;
use crate::stub_bundle::FILE_LIST;

/// How the names of a stub bundle's own files begin, but for the manifest.
pub const OWN_PREFIX: &str = "lv2bridge";

/// One file.
pub enum Content {
    /// Turtle or JSON.
    Text(Vec<u8>),
    /// A symbolic link to a file of the original.
    Link(PathBuf),
    /// A program, which the bundles in one folder share by hard links.
    Program(Program),
}

/// One of the programs that `lv2bridge` carries, with its machine.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub enum Program {
    Stub(Machine),
    Starter(Machine),
    Server(Machine),
}

impl Program {
    /// Its name in a stub bundle.
    pub fn file_name(self) -> String {
        match self {
            Self::Stub(_) => STUB_FILE.to_owned(),
            Self::Starter(_) => STARTER_FILE.to_owned(),
            Self::Server(machine) => machine.server_file(),
        }
    }

    /// Its content. The error says why this install lacks it.
    pub fn bytes(self) -> Result<&'static [u8], String> {
        match self {
            Self::Stub(machine) => payload::stub(machine),
            Self::Starter(machine) => payload::starter(machine),
            Self::Server(machine) => payload::server(machine),
        }
    }

    /// Whether this file is that program, and may be run.
    pub fn is_at(self, path: &Path) -> bool {
        fs::metadata(path).is_ok_and(|file| file.permissions().mode() & 0o100 != 0)
            && self.bytes().is_ok_and(|bytes| holds(path, bytes))
    }
}

/// All files of a stub bundle, by name.
#[derive(Default)]
pub struct Contents(BTreeMap<OsString, Content>);

/// The end of `text`, reduced to what is harmless in a file name.
pub fn slug(text: &str) -> String {
    let harmless = text.replace(|c: char| !c.is_ascii_alphanumeric() && c != '_', "-");
    harmless[harmless.len().saturating_sub(48)..]
        .trim_matches('-')
        .to_owned()
}

/// A file name for a URI or a path. It never changes, since a running host may yet look for it.
pub fn file_name(identity: &str, extension: &str) -> String {
    let mut hasher = fnv::FnvHasher::default();
    hasher.write(identity.as_bytes());
    let last_part = identity
        .trim_end_matches(".ttl")
        .rsplit('/')
        .next()
        .unwrap_or_default();
    format!(
        "{OWN_PREFIX}-{}-{:016x}.{extension}",
        slug(last_part),
        hasher.finish()
    )
}

/// The names in a stub bundle that `wrap` did not make.
pub fn foreign_files(bundle: &Path) -> Vec<OsString> {
    let listed: Option<BTreeSet<String>> =
        (fs::read(bundle.join(FILE_LIST)).ok()).and_then(|json| serde_json::from_slice(&json).ok());
    let is_own = |entry: &fs::DirEntry| {
        let name = entry.file_name().to_string_lossy().into_owned();
        match &listed {
            Some(listed) => listed.contains(&name) || name == FILE_LIST,
            None => name == MANIFEST || name.starts_with(OWN_PREFIX) || entry.path().is_symlink(),
        }
    };
    let entries = fs::read_dir(bundle).into_iter().flatten().flatten();
    entries
        .filter(|entry| !is_own(entry))
        .map(|entry| entry.file_name())
        .collect()
}

impl Contents {
    /// Adds a file.
    pub fn insert(&mut self, name: impl Into<OsString>, content: Content) {
        self.0.insert(name.into(), content);
    }

    /// Whether it has a file of this name.
    pub fn has(&self, name: &OsStr) -> bool {
        self.0.contains_key(name)
    }

    /// Each file's name and content.
    pub fn files(&self) -> impl Iterator<Item = (&OsString, &Content)> {
        self.0.iter()
    }

    /// Whether the bundle at this path holds just these files already.
    pub fn are_at(&self, bundle: &Path) -> bool {
        self.files().all(|(name, content)| {
            let path = bundle.join(name);
            match content {
                Content::Text(bytes) => holds(&path, bytes),
                Content::Link(target) => fs::read_link(&path).is_ok_and(|found| found == *target),
                Content::Program(program) => program.is_at(&path),
            }
        })
    }
}

fn holds(path: &Path, bytes: &[u8]) -> bool {
    fs::metadata(path).is_ok_and(|file| file.len() == bytes.len() as u64)
        && fs::read(path).is_ok_and(|found| found == bytes)
}
