//! What the starter is told: the program between a stub and a server that needs an emulator, a launcher
//! or confinement.
//!
//! It is run as `lv2bridge-starter SERVER ARGUMENT...`, with a [`Launch`] in [`VARIABLE`].

use std::path::{Component, Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::formats::description::Plugin;
use crate::formats::machine::Machine;
use crate::formats::{folders, path_bytes};

/// The environment variable that holds the [`Launch`], as JSON.
pub const VARIABLE: &str = "LV2BRIDGE_LAUNCH";
/// The environment variable by which a starter that stays tells the server so. It is [`LAUNCHER`] or empty.
pub const PARENT_VARIABLE: &str = "LV2BRIDGE_PARENT";
/// Says that a launcher runs the server.
pub const LAUNCHER: &str = "launcher";
/// The descriptor on which a stub passes the server's program, which may have lost its name.
pub const PROGRAM_FD: i32 = 4;
/// The descriptor on which a stub passes the [paths that the host has handed over](crate::shm::handed).
pub const HANDED_FD: i32 = 5;
/// How a line begins in which the starter says why it has started nothing.
pub const REFUSAL_START: &str = "lv2bridge-starter: ";

/// The folders that hold programs, libraries and their data, and that describe the machine.
const SYSTEM_FOLDERS: [&str; 16] = [
    "/app",
    "/bin",
    "/etc",
    "/gnu/store",
    "/lib",
    "/lib32",
    "/lib64",
    "/nix/store",
    "/opt",
    "/proc",
    "/run/host/fonts",
    "/run/opengl-driver",
    "/sbin",
    "/sys",
    "/usr",
    "/var/cache/fontconfig",
];
/// The devices that any program takes for granted, and those with which editors draw.
const DEVICES: [&str; 8] = [
    "/dev/dri",
    "/dev/full",
    "/dev/null",
    "/dev/nvidia0",
    "/dev/nvidiactl",
    "/dev/random",
    "/dev/urandom",
    "/dev/zero",
];

/// How a server is to be started.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Launch {
    /// What the server is built for.
    pub machine: Machine,
    /// The setting of that name.
    #[serde(with = "path_bytes::optional")]
    pub sysroot: Option<PathBuf>,
    /// The setting of that name.
    pub launcher: Vec<String>,
    /// What the server may do, if it is confined.
    pub rights: Option<Rights>,
    /// The process whose end is the server's end too.
    pub parent: u32,
    /// Whether that is a host, whose stub passes descriptors.
    pub has_descriptors: bool,
}

/// What a confined server may do from the start.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Rights {
    /// The files and folders that it may read.
    #[serde(with = "path_bytes::list")]
    pub read: Vec<PathBuf>,
    /// Those that it may also write.
    #[serde(with = "path_bytes::list")]
    pub write: Vec<PathBuf>,
    /// The one among them that stands in for the user's home folder.
    #[serde(with = "path_bytes::optional")]
    pub home: Option<PathBuf>,
    /// Whether it may use the network.
    pub has_network: bool,
}

impl Launch {
    /// Whether a process of the machine `host` needs the starter for this plugin's server.
    pub fn is_needed(plugin: &Plugin, host: Machine) -> bool {
        let settings = &plugin.settings;
        !host.starts(plugin.machine())
            || settings.sysroot.is_some()
            || settings.has_launcher()
            || settings.confine
    }

    /// How this process has this plugin's server started, unless it can do that itself.
    pub fn of(plugin: &Plugin, has_descriptors: bool) -> Option<Self> {
        let settings = &plugin.settings;
        Self::is_needed(plugin, Machine::OWN).then(|| Self {
            machine: plugin.machine(),
            sysroot: settings.sysroot.clone(),
            launcher: settings.launcher.clone(),
            rights: settings.confine.then(|| Rights::of(plugin)),
            parent: std::process::id(),
            has_descriptors,
        })
    }

    /// Whether the starter stays, as an ancestor of the server. Otherwise it becomes the server.
    pub fn starter_stays(&self) -> bool {
        self.rights.is_some() || !self.launcher.is_empty()
    }

    /// The same without the launcher, for a server that is only tried out.
    pub fn without_launcher(&self) -> Self {
        Self {
            launcher: Vec::new(),
            ..self.clone()
        }
    }

    /// The value of [`VARIABLE`].
    pub fn text(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }
}

impl Rights {
    /// Those of this plugin, were it confined.
    pub fn of(plugin: &Plugin) -> Self {
        let settings = &plugin.settings;
        // The plugin's own Turtle says where its editor is, and might name any folder.
        let editor = (plugin
            .editor
            .iter()
            .flat_map(|editor| [&editor.bundle, &editor.binary]))
        .filter(|path| path.is_file() || path.join("manifest.ttl").exists());
        let sources = plugin.sources.iter().map(|source| &source.path);
        let own = [&plugin.bundle, &plugin.binary]
            .into_iter()
            .chain(editor)
            .chain(sources);
        let chosen = settings.sysroot.iter().chain(&settings.allow_read);
        let home = folders::settings(&plugin.uri);
        Self {
            read: (SYSTEM_FOLDERS.iter().map(PathBuf::from))
                .chain(own.chain(chosen).cloned())
                .collect(),
            write: (DEVICES.iter().map(PathBuf::from))
                .chain(settings.allow.iter().chain(&home).cloned())
                .collect(),
            home,
            has_network: settings.allow_network,
        }
    }

    /// Whether they let a server read the file at this [`real_path`].
    pub fn reach(&self, real: &Path) -> bool {
        let mut roots = self.read.iter().chain(&self.write);
        roots.any(|root| real_path(root).is_some_and(|root| real.starts_with(root)))
    }
}

/// Where an absolute path leads, also if its last parts do not exist. The kernel's own files have no
/// such path, since what they lead to depends on who asks.
pub fn real_path(path: &Path) -> Option<PathBuf> {
    let mut ancestors = path.ancestors().filter(|_| path.is_absolute());
    let (present, mut real) = ancestors.find_map(|part| Some((part, part.canonicalize().ok()?)))?;
    for part in path.strip_prefix(present).ok()?.components() {
        let Component::Normal(name) = part else {
            return None;
        };
        real.push(name);
    }
    let is_kernels = ["/proc", "/sys"].iter().any(|root| real.starts_with(root));
    (!is_kernels).then_some(real)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn real_path_follows_links_and_never_guesses_past_a_missing_folder() {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap();
        std::os::unix::fs::symlink("/usr", root.join("link")).unwrap();
        assert_eq!(
            real_path(&root.join("link/absent/file")),
            Some("/usr/absent/file".into())
        );
        assert_eq!(real_path(&root.join("absent/../link")), None);
        assert_eq!(real_path("relative".as_ref()), None);
        assert_eq!(real_path("/proc/0/root/etc".as_ref()), None);
    }
}
