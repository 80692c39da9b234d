//! Tells cheaply whether any plugin, or this program, has been installed, upgraded or removed.

use std::hash::Hasher;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::{env, fs};

use fnv::FnvHasher;

use crate::search_path::{self, flatpak};
use crate::stub_bundle::Stub;

/// The folders into which plugins are installed.
pub fn folders() -> Vec<PathBuf> {
    [search_path::folders(), search_path::other_folders()].concat()
}

fn of_file(path: &Path) -> u64 {
    let mut hasher = FnvHasher::default();
    hasher.write(path.as_os_str().as_bytes());
    if let Ok(file) = fs::metadata(path) {
        hasher.write_u64(file.size());
        hasher.write_i64(file.ctime());
        hasher.write_i64(file.ctime_nsec());
    }
    hasher.finish()
}

/// A number that changes with any file at the top of a bundle that is not a stub.
pub fn take() -> u64 {
    let is_hidden = |bundle: &Path| {
        bundle
            .file_name()
            .is_some_and(|name| name.as_bytes().starts_with(b"."))
    };
    let folders = [folders(), flatpak::plugin_folders()].concat();
    let bundles = (folders.iter())
        .flat_map(|folder| search_path::subfolders(folder))
        .filter(|bundle| !is_hidden(bundle) && !Stub::is_at(bundle));
    let files = bundles.flat_map(|bundle| fs::read_dir(bundle).into_iter().flatten().flatten());
    (files.map(|file| file.path()).chain(env::current_exe()))
        .fold(0, |sum: u64, file| sum.wrapping_add(of_file(&file)))
}
