//! The host's features for paths in a state, and the stub's own folder for files that must not
//! end up in the host's session.

use std::ffi::{CStr, CString, OsStr, c_char, c_void};
use std::fs::{self, DirBuilder, File};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Component, Path, PathBuf};
use std::sync::Mutex;

use lv2_sys::{LV2_State_Free_Path, LV2_State_Make_Path, LV2_State_Map_Path};
use nix::unistd::geteuid;
use shm_protocol::lock;
use shm_protocol::lv2::uris;
use shm_protocol::sys::futex;

use crate::host::features::Features;
use crate::sys::launch::lift;

const SCRATCH_PREFIX: &str = "lv2bridge-scratch-";

type PathFunction = Option<unsafe extern "C" fn(*mut c_void, *const c_char) -> *mut c_char>;

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// The path features of an instance, or of one `save` or `restore`.
#[derive(Clone, Copy, Default)]
pub struct Paths<'a> {
    map: Option<&'a LV2_State_Map_Path>,
    make: Option<&'a LV2_State_Make_Path>,
    free: Option<&'a LV2_State_Free_Path>,
}

impl<'a> Paths<'a> {
    pub fn of(features: &Features<'a>) -> Self {
        // SAFETY: each field has its feature's type.
        unsafe {
            Self {
                map: features.data(uris::MAP_PATH),
                make: features.data(uris::MAKE_PATH),
                free: features.data(uris::FREE_PATH),
            }
        }
    }

    pub fn can_make(&self) -> bool {
        self.make.is_some()
    }

    /// Without the feature, a path is its own abstract form.
    pub fn to_abstract(self, path: &[u8]) -> Option<CString> {
        self.map.map_or_else(
            || CString::new(path).ok(),
            |map| self.ask(map.abstract_path, map.handle, path),
        )
    }

    pub fn to_absolute(self, path: &[u8]) -> Option<CString> {
        self.map.map_or_else(
            || CString::new(path).ok(),
            |map| self.ask(map.absolute_path, map.handle, path),
        )
    }

    pub fn make(&self, path: &[u8]) -> Option<CString> {
        self.make
            .and_then(|make| self.ask(make.path, make.handle, path))
    }

    fn ask(&self, function: PathFunction, handle: *mut c_void, path: &[u8]) -> Option<CString> {
        let path = CString::new(path).ok()?;
        // SAFETY: each of these functions takes a path, and gives null or one that is ours to free.
        unsafe {
            let answer =
                Some(function?(handle, path.as_ptr())).filter(|answer| !answer.is_null())?;
            let copy = CStr::from_ptr(answer).into();
            match self.free {
                Some(&LV2_State_Free_Path {
                    handle,
                    free_path: Some(free),
                }) => free(handle, answer),
                _ => libc::free(answer.cast()),
            }
            Some(copy)
        }
    }
}

/// An instance's temporary folder. It is made on first use, and goes with the instance.
pub struct Scratch {
    pub root: PathBuf,
    /// The folder once it is made. It is locked, which tells it from one that was left behind.
    held: Mutex<Option<File>>,
}

impl Scratch {
    pub fn new() -> Self {
        let mut random = futex::now().to_ne_bytes();
        // SAFETY: the buffer has this many bytes. If the call fails, the time has to do.
        unsafe {
            libc::getrandom(
                random.as_mut_ptr().cast(),
                random.len(),
                libc::GRND_NONBLOCK,
            )
        };
        let name = format!(
            "{SCRATCH_PREFIX}{}-{:016x}",
            std::process::id(),
            u64::from_ne_bytes(random)
        );
        Self {
            root: std::env::temp_dir().join(name),
            held: Mutex::new(None),
        }
    }

    /// A path for a new file in `folder`, which lies in the root, with its parents made.
    pub fn make(&self, folder: &Path, path: &[u8]) -> Option<CString> {
        let mut held = lock(&self.held);
        if held.is_none() {
            self.root.parent().map(sweep);
            // It fails if someone else has made the folder first.
            DirBuilder::new().mode(0o700).create(&self.root).ok()?;
            let root = File::open(&self.root).and_then(|root| lift(root.into()));
            let root = root.inspect_err(|_| drop(fs::remove_dir(&self.root)));
            claim(held.insert(root.ok()?.into()), 0);
        }
        let mut whole = folder.to_owned();
        whole.extend(
            as_path(path)
                .components()
                .filter(|part| matches!(part, Component::Normal(_))),
        );
        if path.is_empty() || path.ends_with(b"/") {
            whole.push("");
            fs::create_dir_all(&whole).ok()?;
        }
        fs::create_dir_all(whole.parent()?).ok()?;
        CString::new(whole.into_os_string().into_vec()).ok()
    }

    /// Like [`Self::make`], for a file that lasts as long as the instance.
    pub fn make_lasting(&self, path: &[u8]) -> Option<CString> {
        self.make(&self.root.join("instance"), path)
    }

    /// Copies a file of this folder to where the host's `makePath` says, so that a session which
    /// refers to it outlives the instance. Gives the copy's path.
    pub fn hand_over(&self, path: &[u8], host: &Paths) -> Option<CString> {
        let mut parts = as_path(path).strip_prefix(&self.root).ok()?.components();
        parts.next();
        let copy = host.make(parts.as_path().as_os_str().as_bytes())?;
        copy_tree(as_path(path), as_path(copy.to_bytes()))
            .ok()
            .map(|()| copy)
    }

    pub fn remove(&self) {
        if lock(&self.held).take().is_some() {
            let _ = fs::remove_dir_all(&self.root);
        }
    }
}

impl Drop for Scratch {
    fn drop(&mut self) {
        self.remove();
    }
}

/// Locks a folder until it is closed, and says whether that worked.
fn claim(folder: &File, flags: i32) -> bool {
    // SAFETY: `flock` takes no pointer.
    unsafe { libc::flock(folder.as_raw_fd(), libc::LOCK_EX | flags) == 0 }
}

/// Removes the folders of hosts that were killed while they had no server to do that for them.
fn sweep(temporary: &Path) {
    for entry in fs::read_dir(temporary).into_iter().flatten().flatten() {
        let is_ours = entry
            .file_name()
            .as_bytes()
            .starts_with(SCRATCH_PREFIX.as_bytes())
            && entry
                .metadata()
                .is_ok_and(|folder| folder.is_dir() && folder.uid() == geteuid().as_raw());
        // An empty one may have been made this moment, and not be locked yet.
        if is_ours
            && fs::read_dir(entry.path()).is_ok_and(|mut files| files.next().is_some())
            && File::open(entry.path()).is_ok_and(|folder| claim(&folder, libc::LOCK_NB))
        {
            let _ = fs::remove_dir_all(entry.path());
        }
    }
}

fn copy_tree(from: &Path, to: &Path) -> std::io::Result<()> {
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
