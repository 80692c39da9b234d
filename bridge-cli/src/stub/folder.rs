//! The folder that holds stubs. Each change to it is whole, however it is interrupted.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use anyhow::Context;
use nix::errno::Errno;
use nix::fcntl::{AT_FDCWD, Flock, FlockArg, RenameFlags, renameat2};
use shm_protocol::formats::description::server_file;

use super::contents::{self, Content, Contents};
use crate::stub_bundle::FILE_LIST;
use crate::{payload, search_path};

/// Where bundles are put together. They lie one level too deep for hosts to find.
const WORK: &str = ".lv2bridge-work";
/// Within that, where a bundle waits while its successor moves in, if the two cannot be swapped.
const DISPLACED: &str = "displaced";

/// A stub folder that no other `lv2bridge` changes meanwhile.
pub struct Folder {
    path: PathBuf,
    servers: [OnceLock<Result<PathBuf, String>>; 2],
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
            servers: Default::default(),
            // Some network file systems cannot lock a folder.
            _lock: Flock::lock(directory, FlockArg::LockExclusive).ok(),
        };
        folder.tidy();
        fs::create_dir_all(folder.work().join(DISPLACED)).with_context(unwritable)?;
        // lilv complains of any folder without a manifest, and a killed run leaves this one behind.
        fs::write(
            folder.work().join(plugin_turtle::MANIFEST),
            "# Not a bundle.\n",
        )
        .with_context(unwritable)?;
        Ok(folder)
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

    /// A server of this word size that can be run and linked to.
    pub fn server(&self, bits: u8) -> Result<PathBuf, String> {
        let extract = || {
            let path = self.work().join(server_file(bits));
            // One file for all bundles is also one copy in memory.
            let shared = (search_path::subfolders(&self.path).into_iter())
                .map(|bundle| bundle.join(server_file(bits)))
                .find(|server| contents::is_server(server, bits));
            if shared.is_none_or(|shared| fs::hard_link(shared, &path).is_err()) {
                payload::extract(payload::server(bits)?, &path)
                    .map_err(|error| format!("cannot write {}: {error}", path.display()))?;
            }
            Ok(path)
        };
        self.servers[usize::from(bits == 64)]
            .get_or_init(extract)
            .clone()
    }

    /// Puts a bundle at `path`, in place of the stub that may be there. Files that the user or a
    /// plugin put into that stub stay.
    pub fn install(&self, path: &Path, contents: &Contents) -> io::Result<()> {
        let name = path.file_name().unwrap_or_default();
        let staged = self.work().join(name);
        fs::create_dir(&staged)?;
        let foreign = contents::foreign_files(path);
        for (name, content) in contents.files() {
            let file = staged.join(name);
            match content {
                Content::Text(text) => fs::write(file, text)?,
                Content::Link(_) if foreign.contains(name) => {}
                Content::Link(target) => symlink(target, file)?,
                Content::Stub(bytes) => payload::extract(bytes, &file)?,
                Content::Server(bits) => {
                    share(&self.server(*bits).map_err(io::Error::other)?, &file)?
                }
            }
        }
        for name in foreign {
            share(&path.join(&name), &staged.join(&name))?;
        }
        if !path.exists() {
            return fs::rename(staged, path);
        }
        match renameat2(
            AT_FDCWD,
            &staged,
            AT_FDCWD,
            path,
            RenameFlags::RENAME_EXCHANGE,
        ) {
            Err(Errno::EINVAL | Errno::ENOSYS) => {
                fs::rename(path, self.work().join(DISPLACED).join(name))?;
                fs::rename(staged, path)
            }
            swapped => Ok(swapped?),
        }
    }

    /// Removes what `wrap` made at `path`. Returns whether other files keep the folder there.
    pub fn remove(&self, path: &Path) -> io::Result<bool> {
        let foreign = contents::foreign_files(path);
        if foreign.is_empty() {
            fs::rename(path, self.work().join(path.file_name().unwrap_or_default()))?;
            return Ok(false);
        }
        let mut own = fs::read_dir(path)?
            .map(|entry| Ok(entry?.file_name()))
            .collect::<io::Result<Vec<_>>>()?;
        own.retain(|name| !foreign.contains(name));
        // Without its manifest it is no bundle, and with its list it can still be finished.
        own.sort_by_key(|name| (name != plugin_turtle::MANIFEST, name == FILE_LIST));
        own.iter()
            .try_for_each(|name| fs::remove_file(path.join(name)))?;
        Ok(true)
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
        return fs::read_dir(from)?.try_for_each(|entry| {
            let name = entry?.file_name();
            share(&from.join(&name), &to.join(&name))
        });
    }
    fs::hard_link(from, to).or_else(|_| fs::copy(from, to).map(drop))
}
