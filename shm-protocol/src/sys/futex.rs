//! Linux futexes on words that two processes may share. Waits end at a time of the [`clock`].

use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use nix::errno::Errno;

use crate::sys::clock;

/// `FUTEX_LOCK_PI2`, from Linux 5.14.
const LOCK_PI2: libc::c_int = 13;
static LACKS_LOCK_PI2: AtomicBool = AtomicBool::new(false);

#[inline(always)]
fn futex(
    word: &AtomicU32,
    operation: libc::c_int,
    value: u32,
    until: Option<Duration>,
) -> nix::Result<()> {
    let until = until.map(clock::timespec);
    let until = until.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: the word and the time outlive the call.
    let result = unsafe { system_call(word.as_ptr(), operation, value, until) };
    if result < 0 {
        Err(error(result))
    } else {
        Ok(())
    }
}

#[cold]
fn error(result: libc::c_long) -> Errno {
    Errno::from_raw(i32::try_from(-result).unwrap_or(0))
}

/// The `futex` call with no second word and a full bit set. It gives the error number negated.
///
/// A server that has just been switched to pays for each page that it touches, so this stays clear
/// of the C library's.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
unsafe fn system_call(
    word: *mut u32,
    operation: libc::c_int,
    value: u32,
    until: *const libc::timespec,
) -> libc::c_long {
    let result;
    // SAFETY: this is the kernel's calling convention, and the caller vouches for the pointers.
    unsafe {
        std::arch::asm!(
            "syscall",
            inlateout("rax") libc::SYS_futex => result,
            in("rdi") word, in("esi") operation, in("edx") value, in("r10") until, in("r8") 0_usize, in("r9d") u32::MAX,
            lateout("rcx") _, lateout("r11") _,
            options(nostack),
        );
    }
    result
}

#[cfg(not(target_arch = "x86_64"))]
unsafe fn system_call(
    word: *mut u32,
    operation: libc::c_int,
    value: u32,
    until: *const libc::timespec,
) -> libc::c_long {
    // SAFETY: the caller vouches for the pointers.
    match unsafe {
        libc::syscall(
            libc::SYS_futex,
            word,
            operation,
            value,
            until,
            0_usize,
            u32::MAX,
        )
    } {
        -1 => -libc::c_long::from(Errno::last_raw()),
        result => result,
    }
}

/// Sleeps while `word` holds `value`, at most `until` that time. It may return early.
#[inline(always)]
pub fn wait(word: &AtomicU32, value: u32, until: Option<Duration>) {
    let _ = futex(word, libc::FUTEX_WAIT_BITSET, value, until);
}

/// Wakes all who [`wait`] on `word`.
#[inline(always)]
pub fn wake(word: &AtomicU32) {
    let _ = futex(word, libc::FUTEX_WAKE, i32::MAX.unsigned_abs(), None);
}

/// Waits for the thread whose id is in `word` to [`unlock`] it, and lends that thread the caller's
/// priority meanwhile.
#[inline(always)]
pub fn lock(word: &AtomicU32, until: Duration) -> nix::Result<()> {
    if !LACKS_LOCK_PI2.load(Ordering::Relaxed) {
        match futex(word, LOCK_PI2, 0, Some(until)) {
            Err(Errno::ENOSYS) => LACKS_LOCK_PI2.store(true, Ordering::Relaxed),
            result => return result,
        }
    }
    lock_by_wall_clock(word, until)
}

#[cold]
fn lock_by_wall_clock(word: &AtomicU32, until: Duration) -> nix::Result<()> {
    let on_wall_clock = clock::read(libc::CLOCK_REALTIME) + until.saturating_sub(clock::now());
    futex(word, libc::FUTEX_LOCK_PI, 0, Some(on_wall_clock))
}

/// Hands `word` to whoever waits in [`lock`].
#[inline(always)]
pub fn unlock(word: &AtomicU32) -> nix::Result<()> {
    futex(word, libc::FUTEX_UNLOCK_PI, 0, None)
}
