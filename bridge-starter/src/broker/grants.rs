//! What a confined server has been granted so far.

use std::collections::HashSet;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use shm_protocol::rpc::launch::{Rights, real_path};
use shm_protocol::shm::handed::{Handed, Kind};

pub struct Grants {
    pub rights: Rights,
    pub has_display: bool,
    handed: Option<Handed>,
    /// The entries before this one have been taken in.
    next: usize,
    /// Where the paths led that may be read, and those paths as they were given.
    readable: HashSet<PathBuf>,
    /// The paths from `makePath`. A link there is not followed: hosts link the user's samples into their folders.
    made: HashSet<PathBuf>,
}

/// A path with the links in its folders resolved, but not one at its end.
fn entry_path(path: &Path) -> Option<PathBuf> {
    Some(real_path(path.parent()?)?.join(path.file_name()?))
}

fn is_below(path: &Path, roots: &HashSet<PathBuf>) -> bool {
    path.ancestors().any(|ancestor| roots.contains(ancestor))
}

impl Grants {
    pub fn new(rights: Rights, handed: Option<Handed>) -> Self {
        Self {
            rights,
            has_display: false,
            handed,
            next: 0,
            readable: HashSet::new(),
            made: HashSet::new(),
        }
    }

    /// Takes in what the stub has added.
    pub fn update(&mut self) {
        let Some(handed) = &self.handed else { return };
        for place in self.next..handed.count() {
            // One that is still being written is looked at again, with all after it.
            let Some((kind, path)) = handed.get(place) else {
                continue;
            };
            self.next += usize::from(self.next == place);
            let path = PathBuf::from(OsString::from_vec(path));
            match kind {
                Kind::Read => self
                    .readable
                    .extend(real_path(&path).into_iter().chain([path])),
                Kind::Made => self.made.extend(entry_path(&path)),
                Kind::Display => self.has_display = true,
                Kind::Named => {}
            }
        }
    }

    pub fn has_files(&self) -> bool {
        !(self.readable.is_empty() && self.made.is_empty())
    }

    /// The path without links to a file that may be read.
    pub fn to_read(&self, path: &Path) -> Option<PathBuf> {
        real_path(path).filter(|real| {
            self.readable.contains(path)
                || is_below(real, &self.readable)
                || is_below(real, &self.made)
        })
    }

    /// The same for one that may be written, made or removed. Turtle never may: the host's own files lie
    /// beside the plugin's, and say what it is handed next time.
    pub fn to_write(&self, path: &Path) -> Option<PathBuf> {
        let is_turtle = |path: &Path| {
            path.extension()
                .is_some_and(|it| it.eq_ignore_ascii_case("ttl"))
        };
        entry_path(path).filter(|entry| is_below(entry, &self.made) && !is_turtle(entry))
    }
}
