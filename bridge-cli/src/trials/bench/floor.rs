//! Round trips to another process that move no audio: the floor, and the bridge's bare handoff.

use std::num::NonZero;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork};
use shm_protocol::futex::{MILLISECOND, now};
use shm_protocol::handoff::{Baton, Bell};

const CALLER: u32 = 0;
const PEER: u32 = 1;

/// The stub's least deadline, whose timer is part of the handoff's cost.
const DEADLINE: u64 = 20 * MILLISECOND;

#[repr(C)]
struct Shared {
    turn: AtomicU32,
    bell: Bell,
    baton: Baton,
}

impl Shared {
    fn is_turn_of(&self, whose: u32) -> bool {
        self.turn.load(Ordering::SeqCst) == whose
    }

    fn serve(&self, is_floor: bool) -> ! {
        let thread = std::process::id();
        loop {
            if is_floor {
                wait_while(&self.turn, CALLER);
                pass(&self.turn, CALLER);
            } else if self.is_turn_of(PEER) {
                self.turn.store(CALLER, Ordering::SeqCst);
                self.baton.hand_back(thread);
            } else {
                self.bell.sleep(None, || self.is_turn_of(PEER));
            }
        }
    }
}

/// A process that does nothing but hand the turn back.
pub struct Peer {
    pub pid: Pid,
    /// Whether it takes a plain futex, and needs [`Pinned`]. Otherwise it is treated as a server is:
    /// moved to the caller's core, and lent the caller's priority.
    pub is_floor: bool,
    core: Option<usize>,
    shared: NonNull<Shared>,
}

impl Peer {
    pub fn start(is_floor: bool) -> nix::Result<Self> {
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
                unsafe { shared.as_ref() }.serve(is_floor)
            }
        };
        Ok(Self {
            pid,
            is_floor,
            core: None,
            shared,
        })
    }

    pub fn round_trip(&mut self) {
        // SAFETY: the page is mapped until `drop`.
        let shared = unsafe { self.shared.as_ref() };
        if self.is_floor {
            pass(&shared.turn, PEER);
            return wait_while(&shared.turn, PEER);
        }
        let core = sched_getcpu().ok();
        if let Some(core) = core.filter(|_| std::mem::replace(&mut self.core, core) != core) {
            // Where this is refused, it is refused to the stub too.
            let _ = only(core).and_then(|core| sched_setaffinity(self.pid, &core));
        }
        shared.turn.store(PEER, Ordering::SeqCst);
        shared.bell.ring();
        let (thread, is_back) = (self.pid.as_raw().cast_unsigned(), || {
            shared.is_turn_of(CALLER)
        });
        while !is_back() {
            let until = now() + DEADLINE;
            if shared.baton.lend(thread, until, is_back).is_err() {
                shared.baton.bell.sleep(Some(until), is_back);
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
