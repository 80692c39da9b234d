//! The host's environment as it was at `instantiate`. Reading it is not safe beside a thread that changes
//! it, so the stub's own threads use only this copy.

use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};

use nix::unistd::{AccessFlags, access};
use shm_protocol::formats::{folders, report, sharing};
use shm_protocol::lock;
use shm_protocol::rpc::incident;

#[derive(PartialEq)]
pub struct Environment {
    pub variables: Vec<(OsString, OsString)>,
    /// The host's program name.
    pub program: String,
    pub report_folder: Option<PathBuf>,
    /// See [`sharing::folder`].
    pub sharing_folder: Option<PathBuf>,
    /// See [`incident::notifier`].
    pub notifier: Option<PathBuf>,
    /// See [`folders::files`]. It is a temporary one where the user has no home to write to.
    pub files_folder: PathBuf,
}

impl Environment {
    /// Instances share one copy for as long as nothing changes.
    pub fn capture() -> Arc<Self> {
        static LAST: Mutex<Weak<Environment>> = Mutex::new(Weak::new());
        let program = std::env::args_os().next().unwrap_or_default();
        let can_be_made = |folder: &PathBuf| {
            let present = folder.ancestors().find(|folder| folder.exists());
            present.is_some_and(|folder| access(folder, AccessFlags::W_OK).is_ok())
        };
        let now = Self {
            variables: std::env::vars_os().collect(),
            program: Path::new(&program)
                .file_name()
                .unwrap_or_default()
                .to_string_lossy()
                .into(),
            report_folder: report::folder(),
            sharing_folder: sharing::folder(),
            notifier: incident::notifier(),
            files_folder: folders::files()
                .filter(can_be_made)
                .unwrap_or_else(std::env::temp_dir),
        };
        let mut last = lock(&LAST);
        let shared = last
            .upgrade()
            .filter(|last| **last == now)
            .unwrap_or_else(|| Arc::new(now));
        *last = Arc::downgrade(&shared);
        shared
    }

    /// The variables that a program of the bridge's gets.
    ///
    /// A host's `LD_PRELOAD` and `LD_LIBRARY_PATH` are usually about its own bundled libraries, so
    /// a server gets the second only if the plugin has turned out to need it.
    pub fn for_child(&self, keeps_library_path: bool) -> Vec<(&OsStr, &OsStr)> {
        let is_passed = |name: &OsStr| {
            // The loader would go on writing to its file's descriptor after the server has reused it.
            name != "LD_DEBUG_OUTPUT"
                && name != "LD_PRELOAD"
                && (keeps_library_path || name != "LD_LIBRARY_PATH")
        };
        let variables = self
            .variables
            .iter()
            .map(|(name, value)| (&**name, &**value));
        variables.filter(|(name, _)| is_passed(name)).collect()
    }

    pub fn get(&self, name: &str) -> Option<&OsStr> {
        let found = self.variables.iter().find(|(known, _)| known == name);
        found.map(|(_, value)| value.as_os_str())
    }
}
