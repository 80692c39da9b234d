//! The threads that pipelined instances share. One wake-up of a lane runs every instance that is marked
//! in it, and host threads on different cores mark different lanes.

use std::io;
use std::sync::Mutex;
use std::time::Duration;

use shm_protocol::shm::server_page::{Lane, MAX_LANES};
use shm_protocol::sys::clock;
use shm_protocol::{lock, narrow};

use super::{runner, watchdog};
use crate::crash::{self, threads};
use crate::sys::cores;

/// How long a group's lane looks for more work before it sleeps. The host's next plugin is usually
/// only a microsecond away, and a wake-up costs it many.
const LINGER: Duration = Duration::from_micros(30);

/// How many lanes this server runs once it has a pipelined instance. A group has spare ones, for the
/// instances that a slow one would otherwise hold up.
pub fn count(is_group: bool) -> u32 {
    narrow(if is_group {
        (cores::count() + 2).min(MAX_LANES)
    } else {
        1
    })
}

pub fn start(is_group: bool) -> io::Result<()> {
    static STARTED: Mutex<u32> = Mutex::new(0);
    let mut started = lock(&STARTED);
    let linger = if is_group && cores::count() > 1 {
        LINGER
    } else {
        Duration::ZERO
    };
    while *started < count(is_group) {
        let lane = &crash::page().lanes[*started as usize];
        threads::spawn("lane", move || {
            watchdog::guard(libc::SCHED_OTHER, || serve(lane, linger))
        })?;
        *started += 1;
    }
    Ok(())
}

fn serve(lane: &Lane, linger: Duration) {
    loop {
        lane.drain(|mark| {
            // A lane stays just below the host's audio thread, and never keeps that from a core.
            runner::with_mark(mark, |runner| {
                runner.serve_all(|request| {
                    watchdog::begin_block(request.priority.level.saturating_sub(1))
                })
            });
        });
        let until = clock::now() + linger;
        while !lane.has_work() && clock::now() < until {
            std::hint::spin_loop();
        }
        if !lane.has_work() {
            lane.wakeup.wait(None, || lane.has_work());
        }
    }
}
