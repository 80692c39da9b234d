//! Crash reports: written by the stub, shown by `lv2bridge crashes`.
//!
//! One JSON file for each failure, named so that later ones sort last. Users keep these, so a new
//! field needs a default.

use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

/// The format version that this release writes.
pub const FORMAT: u32 = 1;
/// How many reports are kept. Each is bounded in size, so the folder is too.
pub const KEPT: usize = 100;

/// One failure of one plugin.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    /// See [`FORMAT`].
    pub format: u32,
    /// When it happened, in milliseconds since 1970.
    pub time_ms: u64,
    /// The original's URI.
    pub uri: String,
    /// The plugin's name.
    pub name: String,
    /// The original's minor and micro version, if it states them.
    pub version: Option<(u32, u32)>,
    /// The original's library.
    #[serde(with = "super::path_bytes")]
    pub binary: PathBuf,
    /// The version of lv2bridge.
    pub bridge_version: String,
    /// The host's program name.
    pub host: String,
    /// The call that failed, such as `run` or `save`.
    pub call: String,
    /// What happened, such as `crashed with SIGSEGV`.
    pub cause: String,
    /// The name of the signal that ended the server, if one did.
    pub signal: Option<String>,
    /// The stack of the failing thread, innermost frame first.
    pub backtrace: Vec<Frame>,
    /// The last lines that the plugin logged or wrote to standard error.
    pub log: Vec<String>,
}

/// One frame of a backtrace.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Frame {
    /// The library or program that holds the code.
    pub module: String,
    /// The address within `module`, as `addr2line` takes it.
    pub offset: u64,
    /// The function, if `module` exports its name.
    pub symbol: Option<String>,
}

/// The folder that holds the user's reports, if the environment names a home.
pub fn folder() -> Option<PathBuf> {
    Some(super::folders::below("XDG_STATE_HOME", ".local/state")?.join("crashes"))
}

/// The report files in `folder`, oldest first.
pub fn files(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut files: Vec<_> = fs::read_dir(folder)?
        .filter_map(|entry| Some(entry.ok()?.path()))
        .filter(|path| path.extension().is_some_and(|ending| ending == "json"))
        .collect();
    files.sort();
    Ok(files)
}

impl Report {
    /// Adds this report to `folder`, whole or not at all, and removes the oldest beyond [`KEPT`].
    /// `server_pid` tells reports of the same millisecond apart.
    pub fn store(&self, folder: &Path, server_pid: u32) -> io::Result<PathBuf> {
        fs::create_dir_all(folder)?;
        let path = folder.join(format!("{:013}-{server_pid}.json", self.time_ms));
        let partial = path.with_extension("partial");
        fs::write(&partial, serde_json::to_vec_pretty(self)?)
            .and_then(|()| fs::rename(&partial, &path))
            .inspect_err(|_| drop(fs::remove_file(&partial)))?;
        for old in files(folder)?.iter().rev().skip(KEPT) {
            // Another host may be pruning too.
            let _ = fs::remove_file(old);
        }
        Ok(path)
    }
}
