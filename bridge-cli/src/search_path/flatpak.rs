//! The plugins that are installed for Flatpak hosts, as extensions of their runtime.

use std::env;
use std::path::{Path, PathBuf};

use plugin_turtle::search_path::subfolders;

/// How the names of plugin extensions begin.
const EXTENSION: &str = "org.freedesktop.LinuxAudio.Plugins.";
/// The runtime whose branch an extension shares.
const RUNTIME: &str = "org.freedesktop.Platform";

/// The folders that hold the user's runtimes and the system's.
fn runtime_folders() -> Vec<PathBuf> {
    let named = |name| {
        env::var_os(name)
            .map(PathBuf::from)
            .filter(|it| it.is_absolute())
    };
    let data = || named("XDG_DATA_HOME").or_else(|| Some(env::home_dir()?.join(".local/share")));
    let user = named("FLATPAK_USER_DIR").or_else(|| Some(data()?.join("flatpak")));
    let system = named("FLATPAK_SYSTEM_DIR").unwrap_or_else(|| "/var/lib/flatpak".into());
    let installations = user.into_iter().chain([system]);
    installations.map(|folder| folder.join("runtime")).collect()
}

/// The files of each installed branch of the runtimes with such a name, newest first. The paths lead
/// through the link `active`, which an update moves.
fn deployed(is_wanted: impl Fn(&str) -> bool) -> Vec<PathBuf> {
    let is_wanted = |runtime: &PathBuf| {
        let name = runtime.file_name().and_then(|name| name.to_str());
        name.is_some_and(&is_wanted)
    };
    (runtime_folders().iter())
        .flat_map(|folder| subfolders(folder))
        .filter(is_wanted)
        .flat_map(|runtime| {
            subfolders(&runtime.join(env::consts::ARCH))
                .into_iter()
                .rev()
        })
        .map(|branch| branch.join("active/files"))
        .filter(|files| files.is_dir())
        .collect()
}

/// The folders of bundles in all plugin extensions.
pub fn plugin_folders() -> Vec<PathBuf> {
    let extensions = deployed(|name| name.starts_with(EXTENSION)).into_iter();
    (extensions.map(|files| files.join("lv2")))
        .filter(|folder| folder.is_dir())
        .collect()
}

/// Whether a bundle is part of a Flatpak installation, and so built for a runtime's libraries.
pub fn holds(bundle: &Path) -> bool {
    (runtime_folders().iter()).any(|folder| bundle.starts_with(folder))
}

/// The branch of the runtime or extension that holds this path.
fn branch(path: &Path) -> Option<&str> {
    let link = path.ancestors().find(|folder| folder.ends_with("active"))?;
    link.parent()?.file_name()?.to_str()
}

/// The name and the library folder of each runtime for which plugin extensions are installed.
pub fn runtimes() -> Vec<(String, PathBuf)> {
    let extensions = plugin_folders();
    let runtime = |files: PathBuf| {
        let is_used = |own: &&str| extensions.iter().any(|it| branch(it) == Some(own));
        let name = format!("{RUNTIME} {}", branch(&files).filter(is_used)?);
        Some((
            name,
            files.join(format!("lib/{}-linux-gnu", env::consts::ARCH)),
        ))
    };
    let installed = deployed(|name| name == RUNTIME).into_iter();
    installed.filter_map(runtime).collect()
}
