//! The system calls on descriptors and processes that have no safe interface elsewhere.

use std::ffi::{CStr, CString, OsStr};
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use nix::fcntl::{FcntlArg, fcntl};
use shm_protocol::rpc::launch::HANDED_FD;

/// Moves a descriptor clear of the standard streams, which a host may have closed and may still
/// write to, and of the numbers under which a server or its starter is given any.
pub fn lift(fd: OwnedFd) -> io::Result<OwnedFd> {
    if fd.as_raw_fd() > HANDED_FD {
        return Ok(fd);
    }
    let lifted = fcntl(&fd, FcntlArg::F_DUPFD_CLOEXEC(HANDED_FD + 1))?;
    // SAFETY: the kernel has just made this descriptor for us.
    Ok(unsafe { OwnedFd::from_raw_fd(lifted) })
}

/// Writes to standard error, without the locks and thread-local state of Rust's own.
pub fn print(text: &str) {
    // SAFETY: the text has this many bytes.
    unsafe { libc::write(libc::STDERR_FILENO, text.as_ptr().cast(), text.len()) };
}

/// Sends a signal to one thread of a process, and says whether it has that thread.
pub fn signal_thread(process: libc::pid_t, thread: u32, signal: i32) -> bool {
    // SAFETY: `tgkill` takes no pointer.
    unsafe { libc::syscall(libc::SYS_tgkill, process, thread, signal) == 0 }
}

/// Signals the process behind a pidfd, or from Linux 6.9 on the group that it leads or led.
pub fn signal(pidfd: BorrowedFd, signal: i32, whole_group: bool) -> nix::Result<()> {
    const PIDFD_SIGNAL_PROCESS_GROUP: usize = 4;
    let flags = if whole_group {
        PIDFD_SIGNAL_PROCESS_GROUP
    } else {
        0
    };
    // SAFETY: the signal needs no further information.
    let result = unsafe {
        libc::syscall(
            libc::SYS_pidfd_send_signal,
            pidfd.as_raw_fd(),
            signal,
            0_usize,
            flags,
        )
    };
    nix::errno::Errno::result(result).map(drop)
}

/// Whether the caller is a process that has only borrowed the host's memory, by `clone` or `vfork`.
/// The C library then still has another id on record for this thread.
pub fn borrows_memory() -> bool {
    let mut clock = 0;
    // SAFETY: the thread is the caller's own, and the clock's id is written to a live variable.
    let status = unsafe { libc::pthread_getcpuclockid(libc::pthread_self(), &raw mut clock) };
    // Linux makes the id of a thread's clock from the complement of the thread's id.
    status == 0 && !(clock >> 3) != nix::unistd::gettid().as_raw()
}

/// The calling thread's locale, as `setlocale` takes it.
pub fn locale() -> CString {
    const CATEGORIES: [(libc::c_int, &str); 12] = [
        (0, "CTYPE"),
        (1, "NUMERIC"),
        (2, "TIME"),
        (3, "COLLATE"),
        (4, "MONETARY"),
        (5, "MESSAGES"),
        (7, "PAPER"),
        (8, "NAME"),
        (9, "ADDRESS"),
        (10, "TELEPHONE"),
        (11, "MEASUREMENT"),
        (12, "IDENTIFICATION"),
    ];
    let settings = CATEGORIES.map(|(category, label)| {
        // SAFETY: this is glibc's `_NL_LOCALE_NAME`, and any item gives a terminated string.
        let name = unsafe { CStr::from_ptr(libc::nl_langinfo(category << 16 | 0xffff)) };
        [b"LC_", label.as_bytes(), b"=", name.to_bytes()].concat()
    });
    CString::new(settings.join(&b';')).unwrap_or_default()
}

/// The file that this library was loaded from.
pub fn own_file() -> Option<PathBuf> {
    // SAFETY: an all-zero `Dl_info` is valid, and `dladdr` gives a terminated name or null.
    let name = unsafe {
        let mut place: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(own_file as *const libc::c_void, &mut place);
        (!place.dli_fname.is_null()).then(|| CStr::from_ptr(place.dli_fname))?
    };
    std::path::absolute(OsStr::from_bytes(name.to_bytes())).ok()
}

/// Four bytes of this process's memory, if they are mapped.
pub fn peek(address: usize) -> Option<u32> {
    let mut bytes = [0; 4];
    let from = [nix::sys::uio::RemoteIoVec {
        base: address,
        len: bytes.len(),
    }];
    let read = nix::sys::uio::process_vm_readv(
        nix::unistd::getpid(),
        &mut [io::IoSliceMut::new(&mut bytes)],
        &from,
    );
    (read == Ok(bytes.len())).then_some(u32::from_ne_bytes(bytes))
}
