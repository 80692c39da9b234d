//! Keeps a plugin that spins on an audio thread from starving the host.
//!
//! While the stub waits, the thread has the host's real-time priority. When the wait times out on a
//! machine with no other core, the host's thread would queue behind this one for ever, so this one
//! yields. The timer counts the thread's own processor time: it never wakes an idle server.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;

use shm_protocol::sys::futex::{self, MILLISECOND};

use crate::crash::context::{self, Route};
use crate::sys::signals::{self, Timer};

/// The kernel looks at such timers only on its own tick, which is at most 10 ms.
const TICK: u64 = 2 * MILLISECOND;
const LONGEST_TICK: u64 = 10 * MILLISECOND;
/// A thread with a real-time priority of its own loses it when one block takes this long.
const RUNAWAY: u64 = 100 * MILLISECOND;

thread_local! {
    static PRECISE: Cell<*const Timer> = const { Cell::new(ptr::null()) };
    /// When a tick first found the thread in its present block, or zero.
    static BLOCK_SEEN: Cell<u64> = const { Cell::new(0) };
    static PRIORITY: Cell<u32> = const { Cell::new(0) };
}

/// Runs an audio thread's `body` under watch.
pub fn guard(body: impl FnOnce()) {
    let signal = libc::SIGRTMAX() - 2;
    // SAFETY: `tick` makes only plain system calls.
    unsafe { signals::handle(signal, tick) };
    let ticks = Timer::new(libc::CLOCK_THREAD_CPUTIME_ID, signal);
    let precise = Timer::new(libc::CLOCK_MONOTONIC, signal);
    PRECISE.set(precise.as_ref().map_or(ptr::null(), ptr::from_ref));
    ticks.iter().for_each(|timer| timer.set(TICK, TICK));
    body();
    PRECISE.set(ptr::null());
}

/// Notes a block's start, and takes the priority that it asks for if the user has the right.
#[inline(always)]
pub fn begin_block(priority: u32) {
    BLOCK_SEEN.set(0);
    set_priority(priority);
}

#[inline(always)]
fn set_priority(priority: u32) {
    if PRIORITY.replace(priority) != priority {
        change_priority(priority);
    }
}

#[cold]
fn change_priority(priority: u32) {
    let policy = if priority == 0 {
        libc::SCHED_OTHER
    } else {
        libc::SCHED_FIFO
    };
    let parameters = libc::sched_param {
        sched_priority: priority.try_into().unwrap_or(0),
    };
    // SAFETY: `parameters` outlives the call.
    unsafe { libc::sched_setscheduler(0, policy | libc::SCHED_RESET_ON_FORK, &parameters) };
}

extern "C" fn tick(_: libc::c_int) {
    signals::preserving_errno(|| {
        context::with_route(|route| {
            let Route::Ring(ring, _) = route else { return };
            let (now, wake_at) = (futex::now(), ring.header().wake_at.load(Relaxed));
            if BLOCK_SEEN.get() == 0 {
                BLOCK_SEEN.set(now);
            } else if now.saturating_sub(BLOCK_SEEN.get()) > RUNAWAY {
                set_priority(0);
            }
            if wake_at == 0 {
                return;
            }
            if now >= wake_at {
                let _ = nix::sched::sched_yield();
            } else if wake_at - now <= LONGEST_TICK
                // SAFETY: `guard` holds the timer for as long as the pointer is set.
                && let Some(precise) = unsafe { PRECISE.get().as_ref() }
            {
                precise.set(wake_at - now + MILLISECOND / 10, 0);
            }
        });
    });
}
