//! Where hosts look for bundles.

pub mod flatpak;

use std::path::{Component, Path, PathBuf};
use std::{env, fs};

pub use plugin_turtle::search_path::subfolders;

use shm_protocol::formats::machine::Machine;

/// The folders on `LV2_PATH` or its default, with `~` and variables expanded as lilv does.
pub fn folders() -> Vec<PathBuf> {
    let listed = plugin_turtle::search_path::listed();
    listed.iter().map(|folder| absolute(folder)).collect()
}

/// Folders that hosts do not search, but whose plugins can be wrapped without naming the folder.
pub fn other_folders() -> Vec<PathBuf> {
    match env::var_os("LV2_PATH") {
        Some(_) => Vec::new(),
        // That is where distributions put the builds for other machines.
        None => (Machine::ALL.iter().filter(|&&it| it != Machine::OWN))
            .map(|machine| format!("/usr/lib/{}/lv2", machine.names().triplet).into())
            .chain(["/usr/lib32/lv2".into()])
            .collect(),
    }
}

/// Folders as `LV2_PATH` lists them.
pub fn shown(folders: impl IntoIterator<Item = PathBuf>) -> String {
    let texts = folders
        .into_iter()
        .map(|folder| folder.display().to_string());
    texts.collect::<Vec<_>>().join(":")
}

/// Whether hosts search this folder.
pub fn contains(folder: &Path) -> bool {
    folders().iter().any(|listed| is_same(listed, folder))
}

/// Whether hosts see both bundles, and may load the first one earlier.
pub fn comes_before(first: &Path, second: &Path) -> bool {
    let folders = folders();
    let place = |bundle: &Path| {
        let parent = bundle.parent()?;
        folders.iter().position(|listed| is_same(listed, parent))
    };
    place(first)
        .zip(place(second))
        .is_some_and(|(first, second)| first <= second)
}

/// Whether two paths lead to one place.
pub fn is_same(first: &Path, second: &Path) -> bool {
    first == second
        || fs::canonicalize(first).is_ok_and(|real| fs::canonicalize(second).ok() == Some(real))
}

/// An absolute path that keeps its symbolic links, since a package may repoint them.
pub fn absolute(path: &Path) -> PathBuf {
    let absolute = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    // IRIs resolve `..` without looking at the disk, so none may remain.
    if absolute
        .components()
        .any(|part| part == Component::ParentDir)
        && let Ok(real) = fs::canonicalize(&absolute)
    {
        return real;
    }
    absolute.components().collect()
}
