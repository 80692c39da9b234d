//! A home of its own for each test.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use shm_protocol::formats::report::{self, Report};
use tempfile::TempDir;

use crate::{Run, lv2bridge, process};

/// Where Debian installs plugins.
pub const SYSTEM_PLUGINS: &str = "/usr/lib/lv2";

/// How the names of variables begin that lead to the user's folders and servers.
const USERS_VARIABLES: [&str; 8] = [
    "FLATPAK_",
    "XDG_",
    "JACK_",
    "PIPEWIRE_",
    "PULSE_",
    "DBUS_",
    "DISPLAY",
    "WAYLAND_DISPLAY",
];

/// Temporary folders that stand in for the user's.
///
/// Its `LV2_PATH` is [`Sandbox::stubs`], then [`Sandbox::originals`]. It holds no plugin until a
/// test adds one, which keeps hosts quick to start.
pub struct Sandbox {
    root: PathBuf,
    /// Absent in a child process, which borrows its parent's folders.
    owner: Option<TempDir>,
}

impl Default for Sandbox {
    fn default() -> Self {
        Self::new()
    }
}

impl Sandbox {
    /// An empty sandbox.
    pub fn new() -> Self {
        let owner = TempDir::with_prefix("lv2bridge-test-").unwrap();
        let root = owner.path().canonicalize().unwrap();
        for folder in ["home/.lv2", "originals", "run", "state", "tmp"] {
            fs::create_dir_all(root.join(folder)).unwrap();
        }
        let owner = Some(owner);
        Self { root, owner }
    }

    /// A sandbox with these of Debian's bundles, such as `mda.lv2`, and LV2's own vocabulary.
    pub fn with_bundles(names: &[&str]) -> Self {
        let sandbox = Self::new();
        for name in ["core.lv2", "atom.lv2"].iter().chain(names) {
            sandbox.add_bundle(&Path::new(SYSTEM_PLUGINS).join(name));
        }
        sandbox
    }

    pub(crate) fn borrowed(root: PathBuf) -> Self {
        Self { root, owner: None }
    }

    /// The folder that holds everything, and in which commands run.
    pub fn root(&self) -> &Path {
        &self.root
    }

    /// A path below [`Sandbox::root`].
    pub fn path(&self, relative: impl AsRef<Path>) -> PathBuf {
        self.root.join(relative)
    }

    /// Its `~/.lv2`, where `wrap` puts stubs unless told otherwise.
    pub fn stubs(&self) -> PathBuf {
        self.path("home/.lv2")
    }

    /// Its `XDG_CONFIG_HOME`.
    pub fn config_home(&self) -> PathBuf {
        self.path("home/.config")
    }

    /// Its `XDG_DATA_HOME`.
    pub fn data_home(&self) -> PathBuf {
        self.path("home/.local/share")
    }

    /// The folder of unwrapped bundles. As `LV2_PATH`, it gives a native run.
    pub fn originals(&self) -> PathBuf {
        self.path("originals")
    }

    /// Links a bundle into [`Sandbox::originals`].
    pub fn add_bundle(&self, bundle: &Path) {
        assert!(bundle.is_dir(), "no {bundle:?}. Run scripts/test.");
        symlink(bundle, self.originals().join(bundle.file_name().unwrap())).unwrap();
    }

    /// The `LV2_PATH` of its commands.
    pub fn lv2_path(&self) -> OsString {
        std::env::join_paths([self.stubs(), self.originals()]).unwrap()
    }

    /// A command that sees only this sandbox: no home, display or sound server of the user's.
    pub fn command(&self, program: impl AsRef<OsStr>) -> Command {
        let mut command = Command::new(program);
        for (name, _) in std::env::vars_os() {
            let text = name.to_string_lossy();
            if USERS_VARIABLES.iter().any(|start| text.starts_with(start)) {
                command.env_remove(name);
            }
        }
        command
            .current_dir(&self.root)
            .env("HOME", self.path("home"))
            .env("TMPDIR", self.path("tmp"))
            .env("XDG_CONFIG_HOME", self.config_home())
            .env("XDG_DATA_HOME", self.data_home())
            .env("XDG_RUNTIME_DIR", self.path("run"))
            .env("XDG_STATE_HOME", self.path("state"))
            .env("FLATPAK_SYSTEM_DIR", self.path("flatpak"))
            .env("LV2_PATH", self.lv2_path())
            .env("JACK_DEFAULT_SERVER", "lv2bridge-test-none")
            .env("JACK_NO_START_SERVER", "1");
        command
    }

    /// `lv2bridge` with these arguments.
    pub fn lv2bridge(&self, arguments: &[&str]) -> Command {
        let mut command = self.command(lv2bridge());
        command.args(arguments);
        command
    }

    /// Runs `lv2bridge wrap` with these arguments, and asserts that it succeeds.
    #[track_caller]
    pub fn wrap(&self, arguments: &[&str]) {
        self.lv2bridge(&["wrap"]).args(arguments).succeed();
    }

    /// The crash reports so far, oldest first.
    pub fn reports(&self) -> Vec<Report> {
        let files = report::files(&self.path("state/lv2bridge/crashes")).unwrap_or_default();
        let contents = files.iter().filter_map(|file| fs::read(file).ok());
        contents
            .map(|json| serde_json::from_slice(&json).unwrap())
            .collect()
    }

    /// The living servers of this sandbox's stubs, whoever their parent is.
    pub fn servers(&self) -> Vec<u32> {
        process::started_from(&self.stubs())
    }
}

impl Drop for Sandbox {
    fn drop(&mut self) {
        // A failed test may have left a stopped or spinning server.
        if self.owner.is_some() {
            for server in self.servers() {
                process::signal(server, process::Signal::SIGKILL);
            }
        }
    }
}
