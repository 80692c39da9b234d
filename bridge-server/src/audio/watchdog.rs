//! Keeps a plugin that spins on an audio thread from starving the host.
//!
//! While the stub waits, the thread has the host's real-time priority. When the wait times out on a
//! machine with no other core, the host's thread would queue behind this one for ever, so this one
//! yields. If the host's thread has moved to another core, the kernel keeps it spinning for as long as
//! this one runs, so this one then sleeps for a moment. The timer counts the thread's own processor
//! time: it never wakes an idle server.

use std::cell::Cell;
use std::ptr;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use shm_protocol::sys::{clock, scheduling};

use crate::crash::context::{self, Route};
use crate::sys::signals::{self, Timer};
use crate::sys::startup;

/// The kernel looks at such timers only on its own tick, which is at most 10 ms.
const TICK: Duration = Duration::from_millis(2);
const LONGEST_TICK: Duration = Duration::from_millis(10);
const MOMENT: Duration = Duration::from_micros(100);
/// A thread with a real-time priority of its own loses it when one block takes this long.
const RUNAWAY: Duration = Duration::from_millis(100);

thread_local! {
    static PRECISE: Cell<*const Timer> = const { Cell::new(ptr::null()) };
    /// When a tick first found the thread in its present block.
    static BLOCK_SEEN: Cell<Option<Duration>> = const { Cell::new(None) };
    static PRIORITY: Cell<u16> = const { Cell::new(0) };
    static NORMAL_POLICY: Cell<libc::c_int> = const { Cell::new(libc::SCHED_OTHER) };
}

/// Runs an audio thread's `body` under watch. Without a real-time priority it has `policy`.
pub fn guard(policy: libc::c_int, body: impl FnOnce()) {
    // A debugger would stop at each tick. Such a server is lent no priority, and takes none.
    if startup::has_launcher() {
        return body();
    }
    NORMAL_POLICY.set(policy);
    scheduling::set_priority(0, policy);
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
pub fn begin_block(priority: u16) {
    BLOCK_SEEN.set(None);
    set_priority(priority);
}

#[inline(always)]
fn set_priority(priority: u16) {
    if PRIORITY.replace(priority) != priority && !startup::has_launcher() {
        scheduling::set_priority(priority, NORMAL_POLICY.get());
    }
}

extern "C" fn tick(_: libc::c_int) {
    signals::preserving_errno(|| {
        context::with_route(|route| {
            let Route::Ring(ring, _) = route else { return };
            let (now, header) = (clock::now(), ring.header());
            let wake_at = Duration::from_nanos(header.wake_at.load(Relaxed));
            match BLOCK_SEEN.get() {
                None => BLOCK_SEEN.set(Some(now)),
                Some(seen) if now > seen + RUNAWAY => set_priority(0),
                Some(_) => {}
            }
            if wake_at.is_zero() {
                return;
            }
            if now >= wake_at {
                let _ = nix::sched::sched_yield();
                if header.reply.has_lender()
                    && header.wake_at.load(Relaxed) == clock::nanoseconds(wake_at)
                {
                    std::thread::sleep(MOMENT);
                }
            } else if wake_at - now <= LONGEST_TICK
                // SAFETY: `guard` holds the timer for as long as the pointer is set.
                && let Some(precise) = unsafe { PRECISE.get().as_ref() }
            {
                precise.set(wake_at - now + MOMENT, Duration::ZERO);
            }
        });
    });
}
