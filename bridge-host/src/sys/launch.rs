//! Starts a process, with none of the host's signal settings or priority.

use std::ffi::{CString, OsStr, c_char, c_short};
use std::fs::{File, OpenOptions};
use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};

use nix::sys::signal::SigSet;
use shm_protocol::lock;

use super::process::lift;

/// The programs that instances hold, so that a large session needs one descriptor for each.
static PROGRAMS: Mutex<Vec<Weak<Program>>> = Mutex::new(Vec::new());

/// The executable of a server or of the starter. It is held open, so that a restart gets the one that matches this stub
/// even after its bundle was replaced or removed.
pub struct Program {
    path: PathBuf,
    file: File,
    identity: (u64, u64),
}

impl Program {
    pub fn open(path: &Path) -> io::Result<Arc<Self>> {
        let file = OpenOptions::new()
            .read(true)
            .custom_flags(libc::O_PATH)
            .open(path)?;
        let identity = file.metadata().map(|file| (file.dev(), file.ino()))?;
        let mut programs = lock(&PROGRAMS);
        programs.retain(|program| program.strong_count() > 0);
        if let Some(held) = programs
            .iter()
            .filter_map(Weak::upgrade)
            .find(|held| held.identity == identity && held.path == path)
        {
            return Ok(held);
        }
        let program = Arc::new(Self {
            path: path.to_owned(),
            file: lift(file.into())?.into(),
            identity,
        });
        programs.push(Arc::downgrade(&program));
        Ok(program)
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Starts it, and gives its process id. Each of `given` is a descriptor, and the number under which the
    /// process is to have it.
    pub fn start(
        &self,
        arguments: &[&OsStr],
        variables: &[(&OsStr, &OsStr)],
        given: &[(BorrowedFd, RawFd)],
    ) -> io::Result<libc::pid_t> {
        let arguments = strings([self.path.as_os_str()].iter().chain(arguments));
        let variables = strings(
            variables
                .iter()
                .map(|&(name, value)| [name, value].join(OsStr::new("="))),
        );
        let held = PathBuf::from(format!("/proc/self/fd/{}", self.file.as_raw_fd()));
        let file = if held.exists() { &held } else { &self.path };
        spawn(
            &CString::new(file.as_os_str().as_bytes())?,
            &arguments,
            &variables,
            given,
        )
    }
}

impl AsFd for Program {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.file.as_fd()
    }
}

fn strings(texts: impl IntoIterator<Item = impl AsRef<OsStr>>) -> Vec<CString> {
    texts
        .into_iter()
        .filter_map(|text| CString::new(text.as_ref().as_bytes()).ok())
        .collect()
}

/// `posix_spawn` copies none of the host's memory, and runs none of its fork handlers.
fn spawn(
    file: &CString,
    arguments: &[CString],
    environment: &[CString],
    given: &[(BorrowedFd, RawFd)],
) -> io::Result<libc::pid_t> {
    // A process group of its own keeps a terminal's Ctrl-C for the host, which may want to save first.
    const FLAGS: i32 = libc::POSIX_SPAWN_SETPGROUP
        | libc::POSIX_SPAWN_SETSIGDEF
        | libc::POSIX_SPAWN_SETSIGMASK
        | libc::POSIX_SPAWN_SETSCHEDULER;
    let pointers = |texts: &[CString]| -> Vec<*mut c_char> {
        texts
            .iter()
            .map(|text| text.as_ptr().cast_mut())
            .chain([std::ptr::null_mut()])
            .collect()
    };
    let mut pid = 0;
    // SAFETY: both objects are initialised before use and destroyed after, and all that they and the
    // arrays point to outlives the call.
    let status = unsafe {
        let (mut actions, mut attributes) = (MaybeUninit::uninit(), MaybeUninit::uninit());
        let (actions, attributes) = (actions.as_mut_ptr(), attributes.as_mut_ptr());
        libc::posix_spawn_file_actions_init(actions);
        for (fd, number) in given {
            libc::posix_spawn_file_actions_adddup2(actions, fd.as_raw_fd(), *number);
        }
        libc::posix_spawn_file_actions_addopen(
            actions,
            0,
            c"/dev/null".as_ptr(),
            libc::O_RDONLY,
            0,
        );
        libc::posix_spawnattr_init(attributes);
        libc::posix_spawnattr_setsigdefault(attributes, SigSet::all().as_ref());
        libc::posix_spawnattr_setsigmask(attributes, SigSet::empty().as_ref());
        libc::posix_spawnattr_setschedpolicy(attributes, libc::SCHED_OTHER);
        let mut attempt = |flags: i32| {
            libc::posix_spawnattr_setflags(attributes, c_short::try_from(flags).unwrap_or(0));
            libc::posix_spawn(
                &mut pid,
                file.as_ptr(),
                actions,
                attributes,
                pointers(arguments).as_ptr(),
                pointers(environment).as_ptr(),
            )
        };
        let status = match attempt(FLAGS) {
            // A host under SCHED_IDLE may not leave it.
            libc::EPERM => attempt(FLAGS & !libc::POSIX_SPAWN_SETSCHEDULER),
            status => status,
        };
        libc::posix_spawnattr_destroy(attributes);
        libc::posix_spawn_file_actions_destroy(actions);
        status
    };
    if status == 0 {
        Ok(pid)
    } else {
        Err(io::Error::from_raw_os_error(status))
    }
}
