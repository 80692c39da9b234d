//! A thread of the server that waits in a system call, and that call's arguments.

use std::ffi::OsString;
use std::fs::{self, File};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use shm_protocol::sys::process::pidfd;

use crate::confinement::calls::{self, MACHINES};
use crate::sys;
use crate::sys::notification::{self, Notification, Outcome};

pub struct Caller {
    listener: Arc<OwnedFd>,
    call: Notification,
}

impl Caller {
    pub fn new(listener: Arc<OwnedFd>, call: Notification) -> Self {
        Self { listener, call }
    }

    /// The call's name.
    pub fn name(&self) -> &'static str {
        let machine = MACHINES
            .into_iter()
            .find(|&it| calls::architecture(it) == self.call.data.arch);
        machine
            .and_then(|it| calls::name(it, self.call.data.nr))
            .unwrap_or_default()
    }

    pub fn arguments(&self) -> [u64; 6] {
        self.call.data.args
    }

    /// Passes on what was found out about the thread, if its id still names it.
    fn confirm<T>(&self, found: T) -> Option<T> {
        notification::is_waiting(self.listener.as_fd(), self.call.id).then_some(found)
    }

    /// Up to `size` bytes of its memory.
    pub fn read(&self, address: u64, size: usize) -> Option<Vec<u8>> {
        let (memory, mut bytes) = (
            File::open(format!("/proc/{}/mem", self.call.pid)).ok()?,
            vec![0; size],
        );
        let size = memory.read_at(&mut bytes, address).ok()?;
        bytes.truncate(size);
        self.confirm(bytes)
    }

    /// `path` as an absolute one, where it starts from the descriptor `folder`.
    pub fn absolute(&self, folder: i32, path: Vec<u8>) -> Option<PathBuf> {
        let (path, thread) = (PathBuf::from(OsString::from_vec(path)), self.call.pid);
        let start = match folder {
            _ if path.is_absolute() => return Some(path),
            _ if path.as_os_str().is_empty() => return None,
            libc::AT_FDCWD => format!("/proc/{thread}/cwd"),
            _ => format!("/proc/{thread}/fd/{folder}"),
        };
        self.confirm(fs::read_link(start).ok()?.join(path))
    }

    /// The same for the terminated string at an address.
    pub fn path(&self, folder: i32, address: u64) -> Option<PathBuf> {
        let mut bytes = self.read(address, libc::PATH_MAX.unsigned_abs() as usize)?;
        bytes.truncate(bytes.iter().position(|&byte| byte == 0)?);
        self.absolute(folder, bytes)
    }

    /// A copy of one of its descriptors.
    pub fn descriptor(&self, number: i32) -> Option<OwnedFd> {
        let status = fs::read(format!("/proc/{}/status", self.call.pid)).ok()?;
        let status = String::from_utf8_lossy(&status);
        let process = status.lines().find_map(|line| line.strip_prefix("Tgid:"))?;
        let process = self.confirm(pidfd(process.trim().parse().ok()?).ok()?)?;
        sys::copy_descriptor(process.as_fd(), number).ok()
    }

    pub fn answer(&self, outcome: Outcome) {
        notification::answer(self.listener.as_fd(), self.call.id, outcome);
    }
}

/// An argument that is an `int`.
#[expect(clippy::cast_possible_truncation)]
pub fn int(argument: u64) -> i32 {
    argument as i32
}
