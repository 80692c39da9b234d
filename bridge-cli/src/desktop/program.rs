//! The path by which services and stubs find this program later.

use std::env;
use std::path::PathBuf;

use anyhow::Context;

use crate::search_path;

/// A link on `PATH` comes before the file itself, since it outlasts an upgrade that moves the file.
pub fn lasting_path() -> anyhow::Result<PathBuf> {
    let file = env::current_exe().context("cannot find this program's own file. Mount /proc")?;
    let folders = env::var_os("PATH").unwrap_or_default();
    let on_path = env::split_paths(&folders)
        .map(|folder| folder.join("lv2bridge"))
        .find(|path| path.is_absolute() && search_path::is_same(path, &file));
    Ok(on_path.unwrap_or(file))
}
