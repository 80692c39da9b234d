//! A thread's priority and its core.

use bytemuck::{Pod, Zeroable};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

/// A thread's real-time priority. Zero stands for the normal one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable, Serialize, Deserialize)]
#[repr(C)]
pub struct Priority {
    /// Its own.
    pub level: u16,
    /// That of the threads which it starts.
    pub inherited: u16,
}

impl Priority {
    /// The calling thread's.
    #[cold]
    pub fn current() -> Self {
        let mut parameters = libc::sched_param { sched_priority: 0 };
        // SAFETY: `parameters` is writable.
        unsafe { libc::sched_getparam(0, &mut parameters) };
        let level = parameters.sched_priority.try_into().unwrap_or(0);
        // SAFETY: it takes no pointer.
        let is_reset =
            level > 0 && unsafe { libc::sched_getscheduler(0) } & libc::SCHED_RESET_ON_FORK != 0;
        Self {
            level,
            inherited: if is_reset { 0 } else { level },
        }
    }

    /// Whether it is a real-time one.
    #[inline(always)]
    pub fn is_real_time(self) -> bool {
        self.level > 0
    }
}

/// Gives the calling thread a real-time priority, or with zero the policy `normal`, if the user has
/// the right. Nothing that the thread starts inherits the priority. It is safe in a signal handler.
#[cold]
pub fn set_priority(level: u16, normal: libc::c_int) {
    let policy = if level == 0 { normal } else { libc::SCHED_FIFO };
    let parameters = libc::sched_param {
        sched_priority: level.into(),
    };
    // SAFETY: `parameters` outlives the call.
    unsafe { libc::sched_setscheduler(0, policy | libc::SCHED_RESET_ON_FORK, &parameters) };
}

/// The core that the calling thread is on.
#[inline(always)]
pub fn core() -> u32 {
    // SAFETY: it has no preconditions.
    unsafe { libc::sched_getcpu() }.try_into().unwrap_or(0)
}

/// Holds a thread to one core, and says whether that was allowed.
#[cold]
pub fn move_to_core(thread: u32, core: u32) -> bool {
    let mut cores = CpuSet::new();
    cores.set(core as usize).is_ok()
        && sched_setaffinity(Pid::from_raw(thread.cast_signed()), &cores).is_ok()
}

/// Tells the calling thread from the process's others, without a system call.
#[inline(always)]
pub fn thread_token() -> u32 {
    // SAFETY: it has no preconditions.
    let address = unsafe { libc::pthread_self() };
    // It lies in the thread's stack, so no two are in one page.
    let [a, b, c, d, ..] = (address >> 12).to_le_bytes();
    u32::from_le_bytes([a, b, c, d])
}
