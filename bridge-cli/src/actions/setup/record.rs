//! The file in which `setup` notes what it has made. Users keep it, so a new field needs a default.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail};
use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};
use shm_protocol::formats::folders;

/// The format version that this release writes, and the newest that it reads.
const FORMAT: u32 = 1;
const FILE: &str = "setup.json";

/// A path in JSON: text where it is UTF-8, and otherwise its bytes.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(untagged)]
pub enum StoredPath {
    Text(String),
    Bytes(Vec<u8>),
}

impl From<PathBuf> for StoredPath {
    fn from(path: PathBuf) -> Self {
        let text = path.into_os_string().into_string();
        text.map_or_else(|bytes| Self::Bytes(bytes.into_vec()), Self::Text)
    }
}

impl From<StoredPath> for PathBuf {
    fn from(path: StoredPath) -> Self {
        match path {
            StoredPath::Text(text) => text.into(),
            StoredPath::Bytes(bytes) => OsString::from_vec(bytes).into(),
        }
    }
}

/// What `setup` has to do with one plugin.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Entry {
    /// It has begun to wrap it, and may have failed or been interrupted.
    Wrapping,
    /// It has wrapped it.
    Wrapped,
    /// The user has wrapped it, and `setup` has turned these settings on.
    Adjusted {
        auto_share: bool,
        guard_output: bool,
    },
    /// The user has unwrapped it.
    Declined,
}

#[derive(Serialize, Deserialize)]
pub struct Record {
    format: u32,
    /// The folder of the stubs.
    pub folder: StoredPath,
    /// The `LV2_PATH` that the user had, which a service does not inherit.
    pub lv2_path: Option<StoredPath>,
    /// That of the installed plugins, when they were last brought up to date.
    pub fingerprint: Option<u64>,
    /// The folders that did not exist before.
    pub made_folders: BTreeSet<StoredPath>,
    /// By URI.
    pub plugins: BTreeMap<String, Entry>,
}

impl Record {
    pub fn new(folder: &Path) -> Self {
        Self {
            format: FORMAT,
            folder: folder.to_owned().into(),
            lv2_path: None,
            fingerprint: None,
            made_folders: BTreeSet::new(),
            plugins: BTreeMap::new(),
        }
    }
}

fn home() -> anyhow::Result<PathBuf> {
    folders::below("XDG_CONFIG_HOME", ".config").context("there is no home folder. Set HOME")
}

/// The record, if lv2bridge has been set up.
pub fn read() -> anyhow::Result<Option<Record>> {
    #[derive(Deserialize)]
    struct Versioned {
        format: u32,
    }
    let path = home()?.join(FILE);
    let shown = path.display();
    let json = match fs::read(&path) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        json => json.with_context(|| format!("cannot read {shown}"))?,
    };
    let damaged = || format!("{shown} is damaged. Delete it, and run 'lv2bridge setup' again");
    let Versioned { format } = serde_json::from_slice(&json).with_context(damaged)?;
    if format > FORMAT {
        bail!(
            "{shown} has format {format}, but this lv2bridge reads up to {FORMAT}. Upgrade lv2bridge"
        );
    }
    serde_json::from_slice(&json).with_context(damaged)
}

fn missing_folders(folder: &Path) -> impl Iterator<Item = StoredPath> {
    let missing = folder.ancestors().take_while(|folder| !folder.exists());
    missing.map(|folder| folder.to_owned().into())
}

/// Some network file systems cannot lock a folder.
fn lock(home: &Path) -> Option<Flock<File>> {
    Flock::lock(File::open(home).ok()?, FlockArg::LockExclusive).ok()
}

/// The record, while no other `lv2bridge` changes it.
pub struct Store {
    pub record: Record,
    home: PathBuf,
    _lock: Option<Flock<File>>,
}

impl Store {
    /// Waits for the record, if lv2bridge has been set up.
    pub fn open() -> anyhow::Result<Option<Self>> {
        let home = home()?;
        let _lock = lock(&home);
        Ok(read()?.map(|record| Self {
            record,
            home,
            _lock,
        }))
    }

    /// The same, but begins a record for the stub folder `folder` if there is none.
    pub fn open_or_begin(folder: &Path) -> anyhow::Result<Self> {
        let home = home()?;
        let missing: Vec<_> = missing_folders(&home).collect();
        fs::create_dir_all(&home).with_context(|| format!("cannot make {}", home.display()))?;
        let _lock = lock(&home);
        let mut record = read()?.unwrap_or_else(|| Record::new(folder));
        record
            .made_folders
            .extend(missing.into_iter().chain(missing_folders(folder)));
        Ok(Self {
            record,
            home,
            _lock,
        })
    }

    pub fn folder(&self) -> PathBuf {
        self.record.folder.clone().into()
    }

    /// Notes a folder that is about to be made, with those above it, unless they exist.
    pub fn note_missing_folders(&mut self, folder: Option<&Path>) -> anyhow::Result<()> {
        (self.record.made_folders).extend(folder.into_iter().flat_map(missing_folders));
        self.save()
    }

    /// Writes the record, whole or not at all.
    pub fn save(&self) -> anyhow::Result<()> {
        let path = self.home.join(FILE);
        let write = || -> anyhow::Result<()> {
            let mut file = tempfile::NamedTempFile::new_in(&self.home)?;
            file.write_all(&serde_json::to_vec_pretty(&self.record)?)?;
            file.as_file().sync_all()?;
            Ok(file.persist(&path).map(drop)?)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    /// Deletes the record, and those of the folders that `setup` made which are empty.
    pub fn delete(self) -> anyhow::Result<()> {
        let path = self.home.join(FILE);
        fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))?;
        let mut folders: Vec<PathBuf> = self
            .record
            .made_folders
            .into_iter()
            .map(Into::into)
            .collect();
        folders.sort();
        for folder in folders.iter().rev() {
            let _ = fs::remove_dir(folder);
        }
        Ok(())
    }
}
