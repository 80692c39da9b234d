//! Round trips to another process that move no audio: the floor, the bridge's bare handoff, and
//! the other ways there are to hand off.

use std::num::NonZero;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity, sched_yield};
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork};
use serde::{Deserialize, Serialize};
use shm_protocol::shm::handoff::{ReplyWait, Wakeup};
use shm_protocol::sys::clock::{nanoseconds, now};

const CALLER: u32 = 0;
const PEER: u32 = 1;

/// The stub's least deadline, whose timer is part of the handoff's cost.
const DEADLINE: Duration = Duration::from_millis(20);

/// How a peer is woken and awaited. All but the floor move it to the core of a caller that is free.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Way {
    /// A plain futex, with the peer at the caller's priority. It needs [`Pinned`].
    Floor,
    /// The stub's: the peer is lent the caller's priority.
    Inheriting,
    /// A plain futex, with the peer at the caller's priority.
    RealTime,
    /// A plain futex, with the peer at normal priority.
    Unraised,
    /// The peer has the caller's priority, and the caller pins itself while it yields to it.
    Yielding,
}

impl Way {
    pub fn has_callers_priority(self) -> bool {
        matches!(self, Self::Floor | Self::RealTime | Self::Yielding)
    }

    fn is_plain(self) -> bool {
        matches!(self, Self::Floor | Self::RealTime | Self::Unraised)
    }
}

/// A part of a round trip.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Leg {
    /// The caller's system call that wakes the peer.
    Wake,
    /// From there until the peer runs.
    Out,
    /// From there until the caller runs again.
    Back,
}

#[repr(C)]
struct Shared {
    turn: AtomicU32,
    request: Wakeup,
    reply: ReplyWait,
    /// When the peer last began to run, if a leg is timed.
    arrival: AtomicU64,
}

impl Shared {
    fn is_turn_of(&self, whose: u32) -> bool {
        self.turn.load(Ordering::SeqCst) == whose
    }

    fn serve(&self, way: Way, leg: Option<Leg>) -> ! {
        let thread = std::process::id();
        let arrive = || self.arrival.store(stamp(leg), Ordering::Relaxed);
        loop {
            if way.is_plain() {
                wait_while(&self.turn, CALLER);
                arrive();
                pass(&self.turn, CALLER);
            } else if self.is_turn_of(PEER) {
                arrive();
                self.turn.store(CALLER, Ordering::SeqCst);
                self.reply.release(thread);
            } else {
                self.request.wait(None, || self.is_turn_of(PEER));
            }
        }
    }
}

/// The time, unless whole round trips are timed, which reading the clock would slow.
fn stamp(leg: Option<Leg>) -> u64 {
    leg.map_or(0, |_| nanoseconds(now()))
}

/// A process that does nothing but hand the turn back.
pub struct Peer {
    pub pid: Pid,
    pub way: Way,
    leg: Option<Leg>,
    core: Option<usize>,
    shared: NonNull<Shared>,
}

impl Peer {
    pub fn start(way: Way, leg: Option<Leg>) -> nix::Result<Self> {
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: it makes a new mapping of one page and replaces none.
        let shared: NonNull<Shared> =
            unsafe { mmap_anonymous(None, NonZero::<usize>::MIN, access, MapFlags::MAP_SHARED) }?
                .cast();
        // SAFETY: the child makes only system calls, and never returns.
        let pid = match unsafe { fork() }? {
            ForkResult::Parent { child } => child,
            ForkResult::Child => {
                let _ = set_pdeathsig(Signal::SIGKILL);
                // SAFETY: the page is mapped, and zeros are a valid value.
                unsafe { shared.as_ref() }.serve(way, leg)
            }
        };
        Ok(Self {
            pid,
            way,
            leg,
            core: None,
            shared,
        })
    }

    /// Gives the nanoseconds of the leg that is timed, if one is.
    pub fn round_trip(&mut self) -> Option<u64> {
        // SAFETY: the page is mapped until `drop`.
        let shared = unsafe { self.shared.as_ref() };
        let core = (self.way != Way::Floor)
            .then(sched_getcpu)
            .and_then(Result::ok);
        if let Some(core) = core.filter(|_| std::mem::replace(&mut self.core, core) != core) {
            // Where this is refused, it is refused to the stub too.
            let _ = only(core).and_then(|core| sched_setaffinity(self.pid, &core));
        }
        let _pinned = (self.way == Way::Yielding).then(|| Pinned::with(&[]));
        let start = stamp(self.leg);
        if self.way.is_plain() {
            pass(&shared.turn, PEER);
        } else {
            shared.turn.store(PEER, Ordering::SeqCst);
            shared.request.wake();
        }
        let woken = stamp(self.leg);
        self.wait(shared);
        let (arrival, end) = (shared.arrival.load(Ordering::Relaxed), stamp(self.leg));
        self.leg.map(|leg| match leg {
            Leg::Wake => woken - start,
            Leg::Out => arrival.saturating_sub(woken),
            Leg::Back => end - arrival.max(woken),
        })
    }

    fn wait(&self, shared: &Shared) {
        let (thread, is_back) = (self.pid.as_raw().cast_unsigned(), || {
            shared.is_turn_of(CALLER)
        });
        while !is_back() {
            match self.way {
                Way::Inheriting => {
                    let until = now() + DEADLINE;
                    if shared.reply.lend_until(thread, until, is_back).is_err() {
                        shared.reply.plain.wait(Some(until), is_back);
                    }
                }
                Way::Yielding => drop(sched_yield()),
                Way::Floor | Way::RealTime | Way::Unraised => wait_while(&shared.turn, PEER),
            }
        }
    }
}

fn only(core: usize) -> nix::Result<CpuSet> {
    let mut cores = CpuSet::new();
    cores.set(core)?;
    Ok(cores)
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = kill(self.pid, Signal::SIGKILL).and_then(|()| waitpid(self.pid, None));
        // SAFETY: nothing refers to the page any more.
        let _ = unsafe { munmap(self.shared.cast(), 1) };
    }
}

fn pass(turn: &AtomicU32, to: u32) {
    turn.store(to, Ordering::Release);
    futex(turn, libc::FUTEX_WAKE, 1);
}

fn wait_while(turn: &AtomicU32, whose: u32) {
    while turn.load(Ordering::Acquire) == whose {
        futex(turn, libc::FUTEX_WAIT, whose);
    }
}

fn futex(word: &AtomicU32, operation: i32, value: u32) {
    // SAFETY: the word is valid, and neither operation needs a timeout.
    unsafe {
        libc::syscall(
            libc::SYS_futex,
            word.as_ptr(),
            operation,
            value,
            ptr::null::<libc::timespec>(),
        )
    };
}

/// Keeps the calling thread and some peers on one core. Dropping it frees the thread again.
pub struct Pinned(CpuSet);

const THIS_THREAD: Pid = Pid::from_raw(0);

impl Pinned {
    pub fn with(peers: &[Peer]) -> nix::Result<Self> {
        let pinned = Self(sched_getaffinity(THIS_THREAD)?);
        let core = only(sched_getcpu()?)?;
        for pid in peers.iter().map(|peer| peer.pid).chain([THIS_THREAD]) {
            sched_setaffinity(pid, &core)?;
        }
        Ok(pinned)
    }
}

impl Drop for Pinned {
    fn drop(&mut self) {
        let _ = sched_setaffinity(THIS_THREAD, &self.0);
    }
}
