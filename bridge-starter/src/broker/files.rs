//! The broker's calls on files.

use std::os::fd::OwnedFd;
use std::path::Path;

use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, FcntlArg, OFlag, OpenHow, ResolveFlag, fcntl, openat2, renameat};
use nix::sys::stat::{Mode, SFlag, fstat, mkdirat};
use nix::unistd::{UnlinkatFlags, unlinkat};

use super::caller::{Caller, int};
use super::grants::Grants;
use crate::sys::notification::Outcome;

const HERE: i32 = libc::AT_FDCWD;

/// Makes the call, if it is about a file that has been granted.
pub fn serve(caller: &Caller, grants: &Grants) -> Option<Outcome> {
    if !grants.has_files() {
        return None;
    }
    let [first, second, third, fourth, fifth, _] = caller.arguments();
    let writable = |folder, address| grants.to_write(&caller.path(folder, address)?);
    let open =
        |folder, address, flags, mode| open(&caller.path(folder, address)?, flags, mode, grants);
    let result = match caller.name() {
        "open" => return open(HERE, first, int(second), third),
        "openat" => return open(int(first), second, int(third), fourth),
        "creat" => {
            return open(
                HERE,
                first,
                libc::O_CREAT | libc::O_WRONLY | libc::O_TRUNC,
                second,
            );
        }
        "mkdir" => make_folder(&writable(HERE, first)?, second),
        "mkdirat" => make_folder(&writable(int(first), second)?, third),
        "unlink" => remove(&writable(HERE, first)?, false),
        "rmdir" => remove(&writable(HERE, first)?, true),
        "unlinkat" => remove(
            &writable(int(first), second)?,
            int(third) & libc::AT_REMOVEDIR != 0,
        ),
        "rename" => rename(&writable(HERE, first)?, &writable(HERE, second)?),
        "renameat2" if int(fifth) != 0 => return None,
        "renameat" | "renameat2" => rename(
            &writable(int(first), second)?,
            &writable(int(third), fourth)?,
        ),
        _ => return None,
    };
    Some(Outcome::Returns(result))
}

fn permissions(mode: u64) -> Mode {
    Mode::from_bits_truncate(int(mode).cast_unsigned() & 0o777)
}

/// A path that was checked has no links. One that has come into it since must not be followed.
fn open_exactly(path: &Path, flags: OFlag, mode: Mode) -> nix::Result<OwnedFd> {
    let mode = if flags.contains(OFlag::O_CREAT) {
        mode
    } else {
        Mode::empty()
    };
    let how = OpenHow::new().flags(flags | OFlag::O_CLOEXEC).mode(mode);
    openat2(
        AT_FDCWD,
        path,
        how.resolve(ResolveFlag::RESOLVE_NO_SYMLINKS),
    )
}

fn open(path: &Path, flags: i32, mode: u64, grants: &Grants) -> Option<Outcome> {
    let changing =
        OFlag::O_WRONLY | OFlag::O_RDWR | OFlag::O_CREAT | OFlag::O_TRUNC | OFlag::O_APPEND;
    let flags = OFlag::from_bits_truncate(flags);
    let path = match flags.intersects(changing) {
        // Landlock allows any of these.
        _ if flags.contains(OFlag::O_PATH) => return None,
        true => grants.to_write(path)?,
        false => grants.to_read(path)?,
    };
    // A pipe or a device could hold the broker up, and is no file that a host means.
    let kept = flags & (changing | OFlag::O_EXCL | OFlag::O_DIRECTORY);
    let opened = open_exactly(
        &path,
        kept | OFlag::O_NONBLOCK | OFlag::O_NOCTTY,
        permissions(mode),
    )
    .and_then(|file| {
        let kind = SFlag::from_bits_truncate(fstat(&file)?.st_mode) & SFlag::S_IFMT;
        fcntl(&file, FcntlArg::F_SETFL(kept & OFlag::O_APPEND))?;
        Ok([SFlag::S_IFREG, SFlag::S_IFDIR]
            .contains(&kind)
            .then_some(file))
    });
    Some(match opened {
        Ok(file) => Outcome::Opens(file?, flags.contains(OFlag::O_CLOEXEC)),
        Err(error) => Outcome::Returns(Err(error)),
    })
}

/// The folder that holds an entry, and the entry's name.
fn split(path: &Path) -> nix::Result<(OwnedFd, &Path)> {
    let (folder, name) = path.parent().zip(path.file_name()).ok_or(Errno::EINVAL)?;
    Ok((
        open_exactly(folder, OFlag::O_PATH | OFlag::O_DIRECTORY, Mode::empty())?,
        name.as_ref(),
    ))
}

fn make_folder(path: &Path, mode: u64) -> nix::Result<()> {
    let (folder, name) = split(path)?;
    mkdirat(folder, name, permissions(mode))
}

fn remove(path: &Path, is_folder: bool) -> nix::Result<()> {
    let (folder, name) = split(path)?;
    unlinkat(
        folder,
        name,
        if is_folder {
            UnlinkatFlags::RemoveDir
        } else {
            UnlinkatFlags::NoRemoveDir
        },
    )
}

fn rename(from: &Path, to: &Path) -> nix::Result<()> {
    let ((old_folder, old_name), (new_folder, new_name)) = (split(from)?, split(to)?);
    renameat(old_folder, old_name, new_folder, new_name)
}
