//! seccomp's user notifications: a filter holds a system call until another process has answered it.

use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use nix::errno::Errno;
use seccompiler::sock_filter;

use super::new_descriptor;

/// A system call that waits.
pub type Notification = libc::seccomp_notif;

/// What becomes of one.
pub enum Outcome {
    /// The kernel makes it after all. Its arguments in memory may have changed by then.
    Proceeds,
    Returns(nix::Result<()>),
    /// It returns a copy of this descriptor, which with `true` is closed on `exec`.
    Opens(OwnedFd, bool),
}

/// Filters this process's system calls for good.
pub fn install(filter: &[sock_filter]) -> nix::Result<()> {
    set_filter(filter, 0).map(drop)
}

/// The same for a filter that holds some calls, which then arrive on the result.
pub fn listen(filter: &[sock_filter]) -> nix::Result<OwnedFd> {
    let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER;
    // From Linux 5.19 on, a signal need not make a call start again that is half done.
    let listener = set_filter(filter, flags | libc::SECCOMP_FILTER_FLAG_WAIT_KILLABLE_RECV)
        .or_else(|_| set_filter(filter, flags))?;
    // SAFETY: with that flag the call makes a descriptor.
    unsafe { new_descriptor(listener) }
}

fn set_filter(filter: &[sock_filter], flags: libc::c_ulong) -> nix::Result<libc::c_long> {
    let program = libc::sock_fprog {
        len: filter.len().try_into().map_err(|_| Errno::E2BIG)?,
        filter: filter.as_ptr().cast_mut().cast(),
    };
    // Some kernels otherwise switch on mitigations of speculation, which slow every block down.
    let flags = flags | libc::SECCOMP_FILTER_FLAG_SPEC_ALLOW;
    // SAFETY: the kernel copies the program, whose instructions have its layout.
    Errno::result(unsafe {
        libc::syscall(
            libc::SYS_seccomp,
            libc::SECCOMP_SET_MODE_FILTER,
            flags,
            &raw const program,
        )
    })
}

/// # Safety
/// `request` takes a `T`.
unsafe fn control<T>(
    listener: BorrowedFd,
    request: libc::Ioctl,
    argument: &mut T,
) -> nix::Result<libc::c_int> {
    // SAFETY: the caller vouches for the type.
    Errno::result(unsafe {
        libc::ioctl(listener.as_raw_fd(), request, std::ptr::from_mut(argument))
    })
}

/// Waits for the next call.
pub fn receive(listener: BorrowedFd) -> nix::Result<Notification> {
    // SAFETY: the kernel wants the structure zeroed, which is valid, and fills it in.
    unsafe {
        let mut notification: Notification = std::mem::zeroed();
        control(listener, libc::SECCOMP_IOCTL_NOTIF_RECV, &mut notification).map(|_| notification)
    }
}

/// Whether a call still waits, so that its thread's id has not come to name another.
pub fn is_waiting(listener: BorrowedFd, mut id: u64) -> bool {
    // SAFETY: the request takes an id.
    unsafe { control(listener, libc::SECCOMP_IOCTL_NOTIF_ID_VALID, &mut id) }.is_ok()
}

/// Lets a call go on. It does no harm if its thread is gone.
pub fn answer(listener: BorrowedFd, id: u64, outcome: Outcome) {
    const CONTINUE: u32 = 1;
    let (result, flags) = match outcome {
        Outcome::Proceeds => (Ok(0), CONTINUE),
        Outcome::Returns(result) => (result.map(|()| 0), 0),
        Outcome::Opens(fd, is_closed_on_exec) => {
            let mut addition = libc::seccomp_notif_addfd {
                id,
                flags: 0,
                srcfd: fd.as_raw_fd().cast_unsigned(),
                newfd: 0,
                newfd_flags: if is_closed_on_exec {
                    libc::O_CLOEXEC.cast_unsigned()
                } else {
                    0
                },
            };
            // SAFETY: the request takes this structure.
            (
                unsafe { control(listener, libc::SECCOMP_IOCTL_NOTIF_ADDFD, &mut addition) },
                0,
            )
        }
    };
    let mut response = libc::seccomp_notif_resp {
        id,
        val: result.unwrap_or(0).into(),
        error: result.err().map_or(0, |error| -(error as i32)),
        flags,
    };
    // SAFETY: the request takes this structure.
    let _ = unsafe { control(listener, libc::SECCOMP_IOCTL_NOTIF_SEND, &mut response) };
}
