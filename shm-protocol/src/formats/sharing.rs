//! Automatic sharing: which plugins stay out of their host's shared server, and why.
//!
//! Some reasons follow from a plugin's description. The others are learnt while it runs, and are
//! stored as one small JSON file for each plugin, so that every host knows them. Such a record holds
//! until the plugin's binary changes.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::{fs, io};

use serde::{Deserialize, Serialize};

use super::description::{Plugin, Source};
use crate::lv2::editor_uris as uris;

/// The name of the group that is a host's shared server.
pub const GROUP: &str = "(shared automatically)";

/// Which kind of server an instance runs in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Placement {
    /// One that it has to itself.
    #[default]
    Own,
    /// Its host's shared server.
    Shared,
    /// That of a group which the user has named.
    Group,
}

/// Why an instance has a server of its own, although its settings would let it share one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Reason {
    /// It has crashed.
    Crashed,
    /// It has hung.
    Hung,
    /// The output guard has had to restart it.
    NotFinite,
    /// It is slow to load, and would delay the restart of the others.
    SlowToLoad,
    /// Its editor must run in its process, where a frozen one would hold up other editors.
    EditorAccess,
    /// A memory limit applies to a whole server.
    MemoryLimit,
    /// Its library loads only with the host's `LD_LIBRARY_PATH`, which a shared server lacks.
    LibraryPath,
    /// The server that it shared failed again and again.
    ServerFailed,
    /// The user has restarted it, and the server that it shared may still hold its old library.
    Restarted,
    /// It does not play, and only gives an editor a server.
    ServesEditor,
    /// A launcher is meant for one plugin.
    Launcher,
    /// The files that its host hands it are its alone.
    Confined,
}

impl Reason {
    /// The reason as a clause about the plugin.
    pub fn text(self) -> &'static str {
        match self {
            Self::Crashed => "it has crashed",
            Self::Hung => "it has hung",
            Self::NotFinite => "it has made samples that are not finite",
            Self::SlowToLoad => "it is slow to load",
            Self::EditorAccess => "its editor must run beside it",
            Self::MemoryLimit => "it has a memory limit",
            Self::LibraryPath => "it needs the host's libraries",
            Self::ServerFailed => "the shared server kept failing",
            Self::Restarted => "it was restarted by hand",
            Self::ServesEditor => "it only serves an editor",
            Self::Launcher => "it has a launcher",
            Self::Confined => "it is confined",
        }
    }
}

/// Tells one build of a plugin's binary from the next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Build {
    size: u64,
    changed: (i64, i64),
}

impl Build {
    /// The build that is on disk now.
    pub fn of(plugin: &Plugin) -> Self {
        Source::of(&plugin.binary).map_or_else(
            |_| Self::default(),
            |Source { size, changed, .. }| Self { size, changed },
        )
    }
}

#[derive(Serialize, Deserialize)]
struct Record {
    /// For whoever reads the file.
    uri: String,
    build: Build,
    reason: Reason,
}

/// The folder that holds the user's records, if the environment names a home.
pub fn folder() -> Option<PathBuf> {
    Some(super::folders::below("XDG_STATE_HOME", ".local/state")?.join("own-server"))
}

fn file(folder: &Path, plugin: &Plugin) -> PathBuf {
    let bytes = (plugin.uri.as_bytes().iter()).chain(plugin.binary.as_os_str().as_bytes());
    folder.join(format!("{:016x}.json", crate::digest(bytes)))
}

fn recorded(folder: &Path, plugin: &Plugin, build: Build) -> Option<Reason> {
    let record: Record = serde_json::from_slice(&fs::read(file(folder, plugin)).ok()?).ok()?;
    (record.build == build).then_some(record.reason)
}

/// Why a plugin needs a server of its own although its settings let it share one, if it does. `folder`
/// holds the records.
pub fn reason(folder: Option<&Path>, plugin: &Plugin) -> Option<Reason> {
    let settings = &plugin.settings;
    match () {
        () if !settings.shares_automatically() && settings.group.is_none() => return None,
        () if settings.confine => return Some(Reason::Confined),
        () if settings.has_launcher() => return Some(Reason::Launcher),
        () if settings.group.is_some() => return None,
        () => {}
    }
    let editor_has_access = (plugin.editor.as_ref()).is_some_and(|editor| {
        editor.supports(uris::INSTANCE_ACCESS) || editor.supports(uris::DATA_ACCESS)
    });
    (folder.and_then(|folder| recorded(folder, plugin, Build::of(plugin))))
        .or(editor_has_access.then_some(Reason::EditorAccess))
        .or(plugin.settings.memory_limit.map(|_| Reason::MemoryLimit))
}

/// Records that this build of a plugin needs a server of its own. Slowness never replaces a failure.
pub fn record(folder: &Path, plugin: &Plugin, build: Build, reason: Reason) -> io::Result<()> {
    let earlier = recorded(folder, plugin, build);
    if earlier.is_some_and(|earlier| earlier == reason || reason == Reason::SlowToLoad) {
        return Ok(());
    }
    fs::create_dir_all(folder)?;
    let (path, uri) = (file(folder, plugin), plugin.uri.clone());
    let partial = path.with_extension(format!("{}.partial", nix::unistd::gettid()));
    fs::write(
        &partial,
        serde_json::to_vec(&Record { uri, build, reason })?,
    )
    .and_then(|()| fs::rename(&partial, &path))
    .inspect_err(|_| drop(fs::remove_file(&partial)))
}
