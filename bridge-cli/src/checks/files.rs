//! The folder in which the bridge keeps the files that plugins make.

use std::fs;
use std::path::Path;

use shm_protocol::formats::folders;

use super::finding::{Check, Finding, Level};
use crate::text;

/// Names the folder and its size. Sessions may refer to what is in it, so only the user clears it.
pub fn folder() -> Finding {
    let Some(folder) = folders::files() else {
        return Check::Files.found(
            Level::Warning,
            "There is no lasting folder for the files that plugins make.",
            "Set HOME or XDG_DATA_HOME.",
        );
    };
    let (path, size) = (folder.display(), in_words(size_of_tree(&folder)));
    Check::Files.ok(format!(
        "Files that plugins make are kept in {path}, which holds {size}."
    ))
}

fn size_of_tree(folder: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata() {
        Ok(found) if found.is_dir() => size_of_tree(&entry.path()),
        Ok(found) => found.len(),
        Err(_) => 0,
    };
    fs::read_dir(folder)
        .into_iter()
        .flatten()
        .flatten()
        .map(size)
        .sum()
}

fn in_words(bytes: u64) -> String {
    match u16::try_from(bytes) {
        Ok(few) => text::count(few.into(), "byte"),
        Err(_) => format!("{:.1} MB", bytes as f64 / 1e6),
    }
}
