//! The user's folders in which the bridge keeps things.

use std::path::{Path, PathBuf};
use std::{env, fs};

/// The name of a file that saves the folder it is in from [`remove_checkpoint_files`].
pub const KEEP_MARK: &str = ".referred-to-by-a-session";

/// The bridge's folder below the one that an XDG variable names, or else below its default in the
/// home folder.
pub fn below(variable: &str, default: &str) -> Option<PathBuf> {
    let absolute = |name| {
        env::var_os(name)
            .map(PathBuf::from)
            .filter(|path| path.is_absolute())
    };
    let base = absolute(variable).or_else(|| Some(absolute("HOME")?.join(default)));
    Some(base?.join("lv2bridge"))
}

/// Holds the files that plugins make in hosts without `state:makePath`, and those of checkpoints.
pub fn files() -> Option<PathBuf> {
    Some(below("XDG_DATA_HOME", ".local/share")?.join("files"))
}

/// The folder that stands in for the user's home when the plugin with this URI is confined.
pub fn settings(uri: &str) -> Option<PathBuf> {
    let last_part = uri.rsplit(['/', ':', '#']).find(|part| !part.is_empty());
    let letters = last_part
        .unwrap_or_default()
        .chars()
        .filter(char::is_ascii_alphanumeric);
    let name = format!(
        "{}-{:016x}",
        String::from_iter(letters.take(48)),
        crate::digest(uri.as_bytes())
    );
    Some(
        below("XDG_DATA_HOME", ".local/share")?
            .join("plugin-settings")
            .join(name),
    )
}

/// Removes the folder with a host's checkpoint files, but for those that a saved state refers to.
pub fn remove_checkpoint_files(root: &Path) {
    for entry in fs::read_dir(root).into_iter().flatten().flatten() {
        if !entry.path().join(KEEP_MARK).exists() {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
    let _ = fs::remove_dir(root);
}
