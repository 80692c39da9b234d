//! Limits how many notifications the user gets. Each comes from a process of its own, so the recent ones
//! are kept in a file.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::SystemTime;

use anyhow::Context;
use nix::fcntl::{Flock, FlockArg};
use serde::{Deserialize, Serialize};
use shm_protocol::formats::folders;

/// Within this time no topic is repeated, and there are at most so many notifications of each kind.
const WINDOW_SECONDS: u64 = 60;
const MOST_OF_A_KIND: usize = 3;

/// What a notification is about.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct Topic {
    pub uri: String,
    /// The host in which the plugin stays off, unless it is back.
    pub given_up_in: Option<u32>,
}

#[derive(Serialize, Deserialize)]
struct Shown {
    topic: Topic,
    /// Seconds since 1970.
    time: u64,
    id: u32,
}

/// The recent notifications. No other process gets them while this is held.
pub struct Log {
    file: Flock<File>,
    recent: Vec<Shown>,
}

/// Where they are kept, if the environment names a home.
pub fn file() -> Option<PathBuf> {
    Some(folders::below("XDG_STATE_HOME", ".local/state")?.join("notifications.json"))
}

fn now() -> u64 {
    SystemTime::UNIX_EPOCH
        .elapsed()
        .unwrap_or_default()
        .as_secs()
}

impl Log {
    pub fn open() -> anyhow::Result<Self> {
        let path = file().context("there is no home folder. Set HOME")?;
        path.parent().map_or(Ok(()), fs::create_dir_all)?;
        let mut options = File::options();
        options.read(true).write(true).create(true).truncate(false);
        let mut file = Flock::lock(options.open(path)?, FlockArg::LockExclusive)
            .map_err(|(_, error)| error)?;
        let mut json = Vec::new();
        file.read_to_end(&mut json)?;
        let mut recent: Vec<Shown> = serde_json::from_slice(&json).unwrap_or_default();
        recent.retain(|shown| now().abs_diff(shown.time) < WINDOW_SECONDS);
        Ok(Self { file, recent })
    }

    /// Whether one about this topic may be shown now.
    pub fn admits(&self, topic: &Topic) -> bool {
        let topics = || self.recent.iter().map(|shown| &shown.topic);
        let of_its_kind =
            topics().filter(|other| other.given_up_in.is_some() == topic.given_up_in.is_some());
        of_its_kind.count() < MOST_OF_A_KIND && topics().all(|other| other != topic)
    }

    /// The id of one which says that the same plugin is back.
    pub fn outdated_by(&self, topic: &Topic) -> Option<u32> {
        let is_outdated =
            |shown: &&Shown| shown.topic.uri == topic.uri && shown.topic.given_up_in.is_none();
        self.recent.iter().find(is_outdated).map(|shown| shown.id)
    }

    pub fn add(mut self, topic: Topic, id: u32) -> anyhow::Result<()> {
        // An id that has been taken over must not be replaced a second time. Zero replaces nothing.
        for replaced in self.recent.iter_mut().filter(|shown| shown.id == id) {
            replaced.id = 0;
        }
        self.recent.push(Shown {
            topic,
            time: now(),
            id,
        });
        self.save()
    }

    pub fn forget(mut self, topic: &Topic) -> anyhow::Result<()> {
        self.recent.retain(|shown| shown.topic != *topic);
        self.save()
    }

    fn save(self) -> anyhow::Result<()> {
        self.file.set_len(0)?;
        Ok(self
            .file
            .write_all_at(&serde_json::to_vec(&self.recent)?, 0)?)
    }
}
