//! The folders in which the stub keeps files, all below [`folders::files`].
//!
//! | Folder | Holds | Goes |
//! |---|---|---|
//! | `lv2bridge-checkpoints-…/N.files` | What a background save has made, or a checkpoint's copy of a file | With the last checkpoint that needs it, unless a saved state refers to it |
//! | `lv2bridge-plugin-…` | What one instance has made in a host without `makePath` | When the user removes it |

use std::collections::BTreeMap;
use std::ffi::{CStr, CString};
use std::fs::{self, DirBuilder, File};
use std::io::{self, BufRead, BufReader};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::SystemTime;

use nix::fcntl::{Flock, FlockArg};
use shm_protocol::formats::folders::{self, KEEP_MARK};
use shm_protocol::lock;

use crate::host::confinement::Confinement;
use crate::host::features::Paths;
use crate::sys::paths::as_path;
use crate::sys::process::lift;

const CHECKPOINTS_PREFIX: &str = "lv2bridge-checkpoints-";

fn unique_name(prefix: &str) -> String {
    let time = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
    format!(
        "{prefix}{}-{}-{:09}",
        time.as_secs(),
        std::process::id(),
        time.subsec_nanos()
    )
}

fn make_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// The folder with the checkpoints' files of all this library's instances. It is made on first use.
struct Root {
    path: PathBuf,
    /// The folder once it is made. It is locked, which tells it from one that was left behind.
    held: Mutex<Option<Flock<File>>>,
    count: AtomicU32,
}

impl Root {
    fn make(&self) -> Option<()> {
        let mut held = lock(&self.held);
        if held.is_none() {
            let parent = self.path.parent()?;
            make_folder(parent).ok()?;
            sweep(parent);
            // It fails if someone else has made the folder first.
            DirBuilder::new().mode(0o700).create(&self.path).ok()?;
            let folder = File::open(&self.path).and_then(|folder| lift(folder.into()));
            let folder = folder
                .inspect_err(|_| drop(fs::remove_dir(&self.path)))
                .ok()?;
            *held = Flock::lock(folder.into(), FlockArg::LockExclusive).ok();
        }
        Some(())
    }
}

impl Drop for Root {
    fn drop(&mut self) {
        folders::remove_checkpoint_files(&self.path);
    }
}

/// Clears the folders of hosts that were killed while they had no server to do that for them.
fn sweep(parent: &Path) {
    for entry in fs::read_dir(parent).into_iter().flatten().flatten() {
        let is_ours = entry
            .file_name()
            .as_bytes()
            .starts_with(CHECKPOINTS_PREFIX.as_bytes())
            && entry.metadata().is_ok_and(|folder| {
                folder.is_dir() && folder.uid() == nix::unistd::geteuid().as_raw()
            });
        // An empty one may have been made this moment, and not be locked yet.
        if is_ours
            && fs::read_dir(entry.path()).is_ok_and(|mut files| files.next().is_some())
            && File::open(entry.path())
                .is_ok_and(|folder| Flock::lock(folder, FlockArg::LockExclusiveNonblock).is_ok())
        {
            folders::remove_checkpoint_files(&entry.path());
        }
    }
}

/// A folder for a checkpoint's files. It is made on first use, and goes when this is dropped.
pub struct Folder {
    pub path: PathBuf,
    root: Arc<Root>,
}

impl Folder {
    /// A path for a new file in it, with its parents made.
    pub fn make(&self, path: &[u8]) -> Option<CString> {
        self.root.make()?;
        make_in(&self.path, path)
    }

    /// Leaves it on disk for good, because a state that the host has saved refers to it.
    pub fn keep(&self) {
        let _ = File::create(self.path.join(KEEP_MARK));
    }
}

impl Drop for Folder {
    fn drop(&mut self) {
        if !self.path.join(KEEP_MARK).exists() {
            let _ = fs::remove_dir_all(&self.path);
        }
    }
}

fn make_in(folder: &Path, path: &[u8]) -> Option<CString> {
    let mut whole = folder.to_owned();
    whole.extend(
        as_path(path)
            .components()
            .filter(|part| matches!(part, Component::Normal(_))),
    );
    if path.is_empty() || path.ends_with(b"/") {
        whole.push("");
        make_folder(&whole).ok()?;
    }
    make_folder(whole.parent()?).ok()?;
    CString::new(whole.into_os_string().into_vec()).ok()
}

/// One instance's files.
pub struct Files {
    /// It is set before a confined plugin's first start.
    pub confinement: OnceLock<Arc<Confinement>>,
    root: Arc<Root>,
    lasting: PathBuf,
    /// For each path from the instance's `makePath`, the generation of the server that got it last.
    made: Mutex<BTreeMap<PathBuf, u32>>,
    /// Files that a later server was given again, and their copies from before that.
    rescued: Mutex<Vec<(PathBuf, PathBuf)>>,
}

impl Files {
    pub fn new(folder: &Path) -> Self {
        static ROOT: Mutex<Weak<Root>> = Mutex::new(Weak::new());
        let mut last = lock(&ROOT);
        let root = last
            .upgrade()
            .filter(|root| root.path.parent() == Some(folder))
            .unwrap_or_else(|| {
                Arc::new(Root {
                    path: folder.join(unique_name(CHECKPOINTS_PREFIX)),
                    held: Mutex::new(None),
                    count: 0.into(),
                })
            });
        *last = Arc::downgrade(&root);
        Self {
            confinement: OnceLock::new(),
            root,
            lasting: folder.join(unique_name("lv2bridge-plugin-")),
            made: Mutex::default(),
            rescued: Mutex::default(),
        }
    }

    pub fn checkpoint_root(&self) -> &Path {
        &self.root.path
    }

    /// Removes the files of all instances' checkpoints, for a host that will free nothing.
    pub fn remove_checkpoints(&self) {
        folders::remove_checkpoint_files(&self.root.path);
    }

    pub fn new_folder(&self) -> Arc<Folder> {
        let path = self
            .root
            .path
            .join(format!("{}.files", self.root.count.fetch_add(1, Relaxed)));
        Arc::new(Folder {
            path,
            root: Arc::clone(&self.root),
        })
    }

    /// A path for a new file that outlasts the host, in a `part` of the instance's folder if one is named.
    pub fn make_lasting(&self, part: Option<&str>, path: &[u8]) -> Option<CString> {
        make_in(
            &part.map_or(self.lasting.clone(), |part| self.lasting.join(part)),
            path,
        )
    }

    /// Lets the files of one part share their room on disk with equal ones of an `earlier` part. Some hosts
    /// save every few seconds.
    pub fn share_unchanged(&self, part: &str, earlier: &str) {
        for file in fs::read_dir(self.lasting.join(part))
            .into_iter()
            .flatten()
            .flatten()
        {
            let (new, old, link) = (
                file.path(),
                self.lasting.join(earlier).join(file.file_name()),
                self.lasting.join("link"),
            );
            let size = |path| {
                fs::symlink_metadata(path)
                    .ok()
                    .filter(fs::Metadata::is_file)
                    .map(|file| file.len())
            };
            if size(&new).is_some_and(|new| Some(new) == size(&old))
                && begins_with(&new, &old).unwrap_or(false)
            {
                let _ = fs::hard_link(&old, &link).and_then(|()| fs::rename(&link, &new));
                let _ = fs::remove_file(link);
            }
        }
    }

    pub fn is_lasting(&self, path: &Path) -> bool {
        path.starts_with(&self.lasting)
    }

    /// Notes that a server is given `path` to write to. If an earlier one has left a file there, that is
    /// copied first: a restarted recorder may begin by emptying its take.
    pub fn protect(&self, path: &CStr, generation: u32) {
        let path = as_path(path.to_bytes());
        let earlier = lock(&self.made).insert(path.into(), generation);
        if earlier.is_some_and(|earlier| earlier != generation)
            && fs::metadata(path).is_ok_and(|file| file.is_file() && file.len() > 0)
            && let Some(copy) = path.file_name().and_then(|name| {
                self.make_lasting(
                    Some(&format!("before-restart-{generation}")),
                    name.as_bytes(),
                )
            })
            && fs::copy(path, as_path(copy.to_bytes())).is_ok()
        {
            lock(&self.rescued).push((path.into(), as_path(copy.to_bytes()).into()));
        }
    }

    /// Removes those copies whose originals still begin with them, and gives the others.
    pub fn take_rescued(&self) -> Vec<PathBuf> {
        let mut needed = Vec::new();
        for (original, copy) in std::mem::take(&mut *lock(&self.rescued)) {
            if begins_with(&original, &copy).unwrap_or(false) && fs::remove_file(&copy).is_ok() {
                let _ = copy
                    .ancestors()
                    .skip(1)
                    .take(2)
                    .try_for_each(fs::remove_dir);
            } else {
                needed.push(copy);
            }
        }
        needed
    }

    /// Copies a checkpoint's file to where the host's `makePath` says, so that the session holds it.
    /// Gives the copy's path.
    pub fn hand_over(&self, path: &Path, host: &Paths) -> Option<CString> {
        let mut parts = path.strip_prefix(&self.root.path).ok()?.components();
        let folder = self.root.path.join(parts.next()?);
        let copy = host.make(parts.as_path().as_os_str().as_bytes());
        let copy = copy.filter(|copy| copy_tree(path, as_path(copy.to_bytes())).is_ok());
        if copy.is_none() {
            let _ = File::create(folder.join(KEEP_MARK));
        }
        copy
    }
}

/// Whether the file `whole` begins with all of the file `start`.
pub fn begins_with(whole: &Path, start: &Path) -> io::Result<bool> {
    let [mut whole, mut start] = [File::open(whole)?, File::open(start)?].map(BufReader::new);
    loop {
        let (left, right) = (whole.fill_buf()?, start.fill_buf()?);
        let size = left.len().min(right.len());
        if size == 0 || left[..size] != right[..size] {
            return Ok(right.is_empty());
        }
        whole.consume(size);
        start.consume(size);
    }
}

pub fn copy_tree(from: &Path, to: &Path) -> io::Result<()> {
    if !fs::symlink_metadata(from)?.is_dir() {
        // The host may have left a link to `from` there, and a copy through it would empty the file.
        let _ = fs::remove_file(to);
        return fs::copy(from, to).map(drop);
    }
    fs::create_dir_all(to)?;
    fs::read_dir(from)?.try_for_each(|entry| {
        let name = entry?.file_name();
        copy_tree(&from.join(&name), &to.join(&name))
    })
}
