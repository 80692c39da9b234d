//! The floor: a bare futex round trip to another process on the same core, which moves no audio.

use std::num::NonZero;
use std::ptr::{self, NonNull};
use std::sync::atomic::{AtomicU32, Ordering};

use nix::sched::{CpuSet, sched_getaffinity, sched_getcpu, sched_setaffinity};
use nix::sys::mman::{MapFlags, ProtFlags, mmap_anonymous, munmap};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::waitpid;
use nix::unistd::{ForkResult, Pid, fork};

const CALLER: u32 = 0;
const PEER: u32 = 1;

/// A process that does nothing but hand the turn back.
pub struct Peer {
    pub pid: Pid,
    turn: NonNull<AtomicU32>,
}

impl Peer {
    pub fn start() -> nix::Result<Self> {
        let access = ProtFlags::PROT_READ | ProtFlags::PROT_WRITE;
        // SAFETY: it makes a new mapping and replaces none.
        let turn =
            unsafe { mmap_anonymous(None, NonZero::<usize>::MIN, access, MapFlags::MAP_SHARED) }?
                .cast();
        // SAFETY: the child makes only system calls, and never returns.
        let pid = match unsafe { fork() }? {
            ForkResult::Parent { child } => child,
            ForkResult::Child => {
                let _ = set_pdeathsig(Signal::SIGKILL);
                // SAFETY: the page is mapped, and zero is a valid value.
                let turn = unsafe { turn.as_ref() };
                loop {
                    wait_while(turn, CALLER);
                    pass(turn, CALLER);
                }
            }
        };
        Ok(Self { pid, turn })
    }

    pub fn round_trip(&self) {
        // SAFETY: the page is mapped until `drop`.
        let turn = unsafe { self.turn.as_ref() };
        pass(turn, PEER);
        wait_while(turn, PEER);
    }
}

impl Drop for Peer {
    fn drop(&mut self) {
        let _ = kill(self.pid, Signal::SIGKILL).and_then(|()| waitpid(self.pid, None));
        // SAFETY: nothing refers to the page any more.
        let _ = unsafe { munmap(self.turn.cast(), 1) };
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
        let mut core = CpuSet::new();
        core.set(sched_getcpu()?)?;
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
