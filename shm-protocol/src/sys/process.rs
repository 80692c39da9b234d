//! What one process can learn of another, and what it inherits.

use std::io::{self, Write};
use std::os::fd::{FromRawFd, OwnedFd};

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;

/// A descriptor for a process, which becomes readable when that ends.
pub fn pidfd(pid: libc::pid_t) -> io::Result<OwnedFd> {
    // SAFETY: `pidfd_open` takes no pointer.
    let raw = Errno::result(unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) })?;
    // SAFETY: the kernel has just made this descriptor for us.
    Ok(unsafe { OwnedFd::from_raw_fd(raw.try_into().map_err(io::Error::other)?) })
}

/// The letter for a process's state, and its parent. It does not allocate.
pub fn state_and_parent(pid: libc::pid_t) -> Option<(u8, libc::pid_t)> {
    let (mut path, mut text) = ([0; 32], [0; 128]);
    write!(&mut path[..], "/proc/{pid}/stat").ok()?;
    let path = std::ffi::CStr::from_bytes_until_nul(&path).ok()?;
    let file = open(path, OFlag::O_RDONLY | OFlag::O_CLOEXEC, Mode::empty()).ok()?;
    let size = nix::unistd::read(&file, &mut text).ok()?;
    // The name before them may hold anything.
    let after_name = text[..size].rsplit(|&byte| byte == b')').next()?;
    let mut fields = str::from_utf8(after_name).ok()?.split_ascii_whitespace();
    Some((
        *fields.next()?.as_bytes().first()?,
        fields.next()?.parse().ok()?,
    ))
}

/// Closes every descriptor from this number on.
///
/// # Safety
/// Nothing in this process owns one of them.
pub unsafe fn close_descriptors_from(first: i32) {
    // SAFETY: the caller vouches for the descriptors.
    if unsafe { libc::syscall(libc::SYS_close_range, first, u32::MAX, 0) } != 0 {
        // Before Linux 5.9.
        let names = std::fs::read_dir("/proc/self/fd")
            .into_iter()
            .flatten()
            .flatten();
        let open: Vec<i32> = names
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .collect();
        for fd in open.into_iter().filter(|&fd| fd >= first) {
            // SAFETY: as above.
            unsafe { libc::close(fd) };
        }
    }
}
