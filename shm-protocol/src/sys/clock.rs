//! The monotonic clock, which shows the same in every process. A point in time is the
//! [`Duration`] since the clock's start.

use std::time::Duration;

#[inline(always)]
pub(crate) fn read(clock: libc::clockid_t) -> Duration {
    let mut time = timespec(Duration::ZERO);
    // SAFETY: `time` is writable.
    unsafe { libc::clock_gettime(clock, &mut time) };
    Duration::new(
        time.tv_sec.try_into().unwrap_or(0),
        time.tv_nsec.try_into().unwrap_or(0),
    )
}

/// The present time.
#[inline(always)]
pub fn now() -> Duration {
    read(libc::CLOCK_MONOTONIC)
}

/// How long the calling thread has had a core. Unlike [`now`], it takes a system call.
pub fn thread_time() -> Duration {
    read(libc::CLOCK_THREAD_CPUTIME_ID)
}

/// A time as the kernel takes it.
#[inline(always)]
pub fn timespec(time: Duration) -> libc::timespec {
    libc::timespec {
        tv_sec: time.as_secs().try_into().unwrap_or(libc::time_t::MAX),
        tv_nsec: libc::c_long::from(time.subsec_nanos().cast_signed()),
    }
}

/// A time as an integer, for shared memory. It saturates.
#[inline(always)]
pub fn nanoseconds(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

/// A setting's milliseconds.
#[inline(always)]
pub fn milliseconds(count: u32) -> Duration {
    Duration::from_millis(count.into())
}
