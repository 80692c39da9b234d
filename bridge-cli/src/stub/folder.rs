//! The folder that holds stubs. Each change to it is whole, however it is interrupted.
//!
//! A bundle is on the disk before it gets its name, and has that name on the disk before the one that
//! it replaces is deleted. So a power cut too leaves the old bundle or the new.

use std::collections::HashMap;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::Context;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, Flock, FlockArg, RenameFlags, renameat2};
use plugin_turtle::MANIFEST;
use shm_protocol::lock;

use super::contents::{self, Content, Contents, Program};
use crate::stub_bundle::FILE_LIST;
use crate::{payload, search_path};

/// Where bundles are put together. They lie one level too deep for hosts to find.
const WORK: &str = ".lv2bridge-work";
/// Within that, where a bundle waits while its successor moves in, if the two cannot be swapped.
const DISPLACED: &str = "displaced";

/// A stub folder that no other `lv2bridge` changes meanwhile.
pub struct Folder {
    path: PathBuf,
    programs: Mutex<HashMap<Program, PathBuf>>,
    _lock: Option<Flock<File>>,
}

impl Folder {
    /// Creates the folder at an absolute path if need be, waits for its lock, and tidies up after
    /// any run that was interrupted.
    pub fn open(path: &Path) -> anyhow::Result<Self> {
        let unwritable = || {
            format!(
                "cannot write to {}. Choose another folder with --into",
                path.display()
            )
        };
        fs::create_dir_all(path).with_context(unwritable)?;
        let directory = File::open(path).with_context(unwritable)?;
        let folder = Self {
            path: path.to_owned(),
            programs: Mutex::default(),
            // Some network file systems cannot lock a folder.
            _lock: Flock::lock(directory, FlockArg::LockExclusive).ok(),
        };
        folder.tidy();
        // lilv complains of any folder without a manifest, and a killed run leaves this one behind.
        let prepared = fs::create_dir_all(folder.work().join(DISPLACED))
            .and_then(|()| fs::write(folder.work().join(MANIFEST), "# Not a bundle.\n"));
        match prepared {
            // `unwrap` needs no room, and may be how the user makes some.
            Err(error) if !is_full(&error) => Err(error).with_context(unwritable),
            _ => Ok(folder),
        }
    }

    /// Its absolute path.
    pub fn path(&self) -> &Path {
        &self.path
    }

    fn work(&self) -> PathBuf {
        self.path.join(WORK)
    }

    fn tidy(&self) {
        for bundle in search_path::subfolders(&self.work().join(DISPLACED)) {
            // This fails, as it should, where the successor has arrived.
            let _ = fs::rename(
                &bundle,
                self.path.join(bundle.file_name().unwrap_or_default()),
            );
        }
        let _ = fs::remove_dir_all(self.work());
    }

    /// A copy of a program that can be run.
    pub fn runnable(&self, program: Program) -> Result<PathBuf, String> {
        program.bytes()?;
        self.program(program)
            .map_err(|error| unchangeable(&self.path, &error))
    }

    /// The file to which bundles link for a program. One file is also one copy in memory.
    fn program(&self, program: Program) -> io::Result<PathBuf> {
        let mut programs = lock(&self.programs);
        if let Some(path) = programs.get(&program) {
            return Ok(path.clone());
        }
        let name = match program {
            Program::Stub(machine) | Program::Starter(machine) => {
                format!("{}-{}", machine.bits(), program.file_name())
            }
            Program::Server(_) => program.file_name(),
        };
        fs::create_dir_all(self.work())?;
        let path = self.work().join(name);
        let shared = (search_path::subfolders(&self.path).into_iter())
            .map(|bundle| bundle.join(program.file_name()))
            .find(|file| program.is_at(file));
        if shared.is_none_or(|shared| fs::hard_link(shared, &path).is_err()) {
            payload::extract(program.bytes().map_err(io::Error::other)?, &path)
                .and_then(|()| flush(&path))
                .inspect_err(|_| drop(fs::remove_file(&path)))?;
        }
        programs.insert(program, path.clone());
        Ok(path)
    }

    /// Puts a bundle at `path`, in place of the stub that may be there. Files that the user or a
    /// plugin put into that stub stay.
    pub fn install(&self, path: &Path, contents: &Contents) -> io::Result<()> {
        let staged = self.work().join(path.file_name().unwrap_or_default());
        let installed = (self.stage(&staged, path, contents))
            .and_then(|()| self.swap(&staged, path))
            .and_then(|()| flush(&self.path));
        // On a nearly full disk, the next bundle needs this room.
        let _ = fs::remove_dir_all(&staged);
        installed
    }

    fn stage(&self, staged: &Path, path: &Path, contents: &Contents) -> io::Result<()> {
        fs::create_dir(staged)?;
        let (foreign, mut written) = (contents::foreign_files(path), Vec::new());
        for (name, content) in contents.files() {
            let file = staged.join(name);
            match content {
                Content::Text(text) => {
                    fs::write(&file, text)?;
                    written.push(file);
                }
                Content::Link(_) if foreign.contains(name) => {}
                Content::Link(target) => symlink(target, file)?,
                Content::Program(program) => share(&self.program(*program)?, &file)?,
            }
        }
        for name in foreign {
            share(&path.join(&name), &staged.join(&name))?;
        }
        // After all are written, so that the file system can commit them together.
        written.iter().try_for_each(|file| flush(file))?;
        flush(staged)
    }

    fn swap(&self, staged: &Path, path: &Path) -> io::Result<()> {
        if !path.exists() {
            return fs::rename(staged, path);
        }
        match renameat2(
            AT_FDCWD,
            staged,
            AT_FDCWD,
            path,
            RenameFlags::RENAME_EXCHANGE,
        ) {
            Err(Errno::EINVAL | Errno::ENOSYS) => {
                let name = path.file_name().unwrap_or_default();
                fs::rename(path, self.work().join(DISPLACED).join(name))?;
                fs::rename(staged, path)
            }
            swapped => Ok(swapped?),
        }
    }

    /// Removes what `wrap` made at `path`. Returns whether other files keep the folder there.
    pub fn remove(&self, path: &Path) -> io::Result<bool> {
        let foreign = contents::foreign_files(path);
        let discarded = self.work().join(path.file_name().unwrap_or_default());
        // A full disk may have no room for the new name.
        if foreign.is_empty() && fs::rename(path, discarded).is_ok() {
            return flush(&self.path).map(|()| false);
        }
        let mut own = fs::read_dir(path)?
            .map(|entry| Ok(entry?.file_name()))
            .collect::<io::Result<Vec<_>>>()?;
        own.retain(|name| !foreign.contains(name));
        // Without its manifest it is no bundle, and with its list it can still be finished.
        own.sort_by_key(|name| (name != MANIFEST, name == FILE_LIST));
        for name in own {
            fs::remove_file(path.join(&name))?;
            if name == MANIFEST {
                flush(path)?;
            }
        }
        Ok(!foreign.is_empty() || fs::remove_dir(path).is_err())
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        self.tidy();
    }
}

/// Makes a file or a tree appear at a second path too.
fn share(from: &Path, to: &Path) -> io::Result<()> {
    if from.symlink_metadata()?.is_dir() {
        fs::create_dir(to)?;
        for entry in fs::read_dir(from)? {
            let name = entry?.file_name();
            share(&from.join(&name), &to.join(&name))?;
        }
        return flush(to);
    }
    fs::hard_link(from, to).or_else(|_| fs::copy(from, to).and_then(|_| flush(to)))
}

/// Waits until a file's content, or a folder's list of names, is on the disk.
fn flush(path: &Path) -> io::Result<()> {
    match File::open(path)?.sync_all() {
        // Some network file systems cannot do that for a folder.
        Err(error) if error.kind() == io::ErrorKind::InvalidInput => Ok(()),
        flushed => flushed,
    }
}

fn is_full(error: &io::Error) -> bool {
    matches!(
        error.kind(),
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded
    )
}

/// Says why `path` was left as it was.
pub fn unchangeable(path: &Path, error: &io::Error) -> String {
    let remedy = match is_full(error) {
        true => ". Free some space there, and run the command again",
        false => "",
    };
    format!("cannot change {}: {error}{remedy}", path.display())
}
