//! The system calls that have no safe interface elsewhere.

pub mod notification;

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nix::errno::Errno;
use nix::sys::signal::{SigHandler, Signal};
use nix::unistd::{ForkResult, Pid};
use shm_protocol::rpc::launch::{HANDED_FD, Launch, PROGRAM_FD};
use shm_protocol::rpc::message::SERVER_FD;
use shm_protocol::sys::process::close_descriptors_from;

/// The descriptors that a stub has passed. They stay open across `exec`.
pub struct Inherited {
    _socket: Option<OwnedFd>,
    pub program: Option<OwnedFd>,
    pub handed: Option<OwnedFd>,
}

impl Inherited {
    /// Takes them, and closes all others. It comes before anything else opens a descriptor.
    pub fn take(launch: &Launch) -> Self {
        static IS_TAKEN: AtomicBool = AtomicBool::new(false);
        assert!(!IS_TAKEN.swap(true, SeqCst), "a descriptor has one owner");
        // SAFETY: nothing in this process owns a descriptor above the standard streams yet.
        let own = |fd: RawFd| unsafe {
            (libc::fcntl(fd, libc::F_GETFD) != -1).then(|| OwnedFd::from_raw_fd(fd))
        };
        // SAFETY: as above.
        unsafe { close_descriptors_from(HANDED_FD + 1) };
        let passed = |fd| own(fd).filter(|_| launch.has_descriptors);
        Self {
            _socket: passed(SERVER_FD),
            program: passed(PROGRAM_FD),
            handed: passed(HANDED_FD).filter(|_| launch.rights.is_some()),
        }
    }
}

/// Gives the child's id, or in the child nothing.
///
/// # Safety
/// The process has no other thread.
pub unsafe fn fork() -> io::Result<Option<Pid>> {
    // SAFETY: the caller vouches that no other thread can hold a lock that the child needs.
    Ok(match unsafe { nix::unistd::fork() }? {
        ForkResult::Parent { child } => Some(child),
        ForkResult::Child => None,
    })
}

pub fn exit(status: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(status) }
}

pub fn restore_default(signal: Signal) {
    // SAFETY: the default action is no code.
    let _ = unsafe { nix::sys::signal::signal(signal, SigHandler::SigDfl) };
}

/// Gives up every capability that is not in this mask of the first 32.
pub fn keep_capabilities(mask: u32) -> io::Result<()> {
    const VERSION_3: u32 = 0x2008_0522;
    // The effective, permitted and inheritable sets, for the low and the high capabilities.
    let (mut header, mut sets) = ([VERSION_3, 0], [[0_u32; 3]; 2]);
    // SAFETY: both arrays have the layout that this version takes.
    Errno::result(unsafe { libc::syscall(libc::SYS_capget, &raw mut header, &raw mut sets) })?;
    let kept = [sets[0].map(|set| set & mask), [0; 3]];
    // SAFETY: as above.
    Errno::result(unsafe { libc::syscall(libc::SYS_capset, &raw mut header, &raw const kept) })?;
    Ok(())
}

/// Takes over a descriptor that a system call has just returned.
///
/// # Safety
/// `result` is a new descriptor, or -1.
unsafe fn new_descriptor(result: libc::c_long) -> nix::Result<OwnedFd> {
    let raw = RawFd::try_from(Errno::result(result)?).map_err(|_| Errno::EBADF)?;
    // SAFETY: the caller vouches that nothing owns it.
    Ok(unsafe { OwnedFd::from_raw_fd(raw) })
}

/// A copy of one of another process's descriptors.
pub fn copy_descriptor(pidfd: BorrowedFd, number: RawFd) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes no pointer, and makes a descriptor.
    unsafe {
        new_descriptor(libc::syscall(
            libc::SYS_pidfd_getfd,
            pidfd.as_raw_fd(),
            number,
            0,
        ))
    }
}

/// `socket` with its arguments as plain numbers.
pub fn socket([family, kind, protocol]: [i32; 3]) -> nix::Result<OwnedFd> {
    // SAFETY: the call takes no pointer, and makes a descriptor.
    unsafe { new_descriptor(libc::socket(family, kind, protocol).into()) }
}

/// `connect` with its address as plain bytes.
pub fn connect(socket: BorrowedFd, address: &[u8]) -> nix::Result<()> {
    let size = shm_protocol::narrow(address.len());
    // SAFETY: the address has this size, and the kernel needs no alignment.
    Errno::result(unsafe { libc::connect(socket.as_raw_fd(), address.as_ptr().cast(), size) })
        .map(drop)
}
