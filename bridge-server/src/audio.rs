//! The threads that run blocks.
//!
//! A direct member has a [`Thread`] of its own, which the stub moves to the caller's core. Pipelined
//! members share the *lanes*: one wake-up of a lane runs every member that is marked in it, and host
//! threads on different cores mark different lanes.

pub mod runner;
pub mod watchdog;

use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::JoinHandle;

use shm_protocol::lock;
use shm_protocol::narrow;
use shm_protocol::shm::ring::Ring;
use shm_protocol::shm::server_page::{Lane, MAX_LANES};
use shm_protocol::sys::futex;

use crate::crash;
use crate::crash::context;
use crate::instance::Member;
use crate::server::instances;
use crate::sys::threads;

/// How long a group's lane looks for more work before it sleeps, in nanoseconds. The host's next
/// plugin is usually only a microsecond away, and a wake-up costs it many.
const LINGER: u64 = 30_000;

/// A direct member's audio thread. It ends when this is dropped.
pub struct Thread {
    pub id: u32,
    ring: Ring,
    stop: Arc<AtomicBool>,
    handle: Option<JoinHandle<()>>,
}

impl Thread {
    pub fn start(member: Arc<Member>, ring: Ring) -> io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let (started, id) = mpsc::sync_channel(1);
        let handle = threads::spawn("audio", {
            let (ring, stop) = (ring.clone(), Arc::clone(&stop));
            move || {
                watchdog::guard(|| {
                    let _ = started.send(context::thread());
                    while !stop.load(SeqCst) {
                        if ring.is_busy() {
                            runner::serve(&member);
                            // Only now, with no lock held: the host takes the core at once.
                            ring.header().baton.hand_back(context::thread());
                        }
                        ring.header()
                            .bell
                            .sleep(None, || ring.is_busy() || stop.load(SeqCst));
                    }
                });
            }
        })?;
        Ok(Self {
            id: id.recv().map_err(io::Error::other)?,
            ring,
            stop,
            handle: Some(handle),
        })
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        self.ring.header().bell.ring_regardless();
        self.handle.take().map(JoinHandle::join);
    }
}

/// How many lanes this server runs once it has a pipelined member. A group has spare ones, for the
/// members that a slow one would otherwise hold up.
pub fn lanes(is_group: bool) -> u32 {
    narrow(if is_group {
        (threads::cores() + 2).min(MAX_LANES)
    } else {
        1
    })
}

pub fn start_lanes(is_group: bool) -> io::Result<()> {
    static STARTED: Mutex<u32> = Mutex::new(0);
    let mut started = lock(&STARTED);
    let linger = if is_group && threads::cores() > 1 {
        LINGER
    } else {
        0
    };
    while *started < lanes(is_group) {
        let lane = &crash::board().lanes[*started as usize];
        threads::spawn("lane", move || watchdog::guard(|| run_lane(lane, linger)))?;
        *started += 1;
    }
    Ok(())
}

fn run_lane(lane: &Lane, linger: u64) {
    loop {
        lane.drain(|mark| {
            instances::with_marked(mark, |member| {
                // A lane that is inside this member looks for more when it is done.
                if member.running.load(SeqCst) == 0 {
                    runner::serve(member);
                }
            });
        });
        let until = futex::now() + linger;
        while !lane.has_work() && futex::now() < until {
            std::hint::spin_loop();
        }
        if !lane.has_work() {
            lane.bell.sleep(None, || lane.has_work());
        }
    }
}
