//! The shared memory that each server has once, whatever the number of its instances.
//!
//! A dying server writes here why, since its exit status can be lost: some hosts reap every child.
//! The lanes, which run pipelined blocks, also find their work here, and spinners offer themselves.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU8, AtomicU32};

use crate::formats::report::Frame;
use crate::shm::handoff::Spinner;
pub use crate::shm::lane::{LANE_MARKS, Lane};
use crate::sys::memory::{Atomics, Shared};

/// The most lanes that a server has.
pub const MAX_LANES: usize = 32;
/// The most spinners that a server has.
pub const MAX_SPINNERS: usize = 8;
/// The signal that makes a hung thread record its backtrace and end the server.
pub const HANG_SIGNAL: i32 = libc::SIGQUIT;

crate::coded! {
    /// What a thread of the server is doing.
    Place {
        Load = 1, "load";
        Instantiate = 2, "instantiate";
        Activate = 3, "activate";
        Run = 4, "run";
        Deactivate = 5, "deactivate";
        Cleanup = 6, "cleanup";
        Work = 7, "work";
        WorkResponse = 8, "work_response";
        EndRun = 9, "end_run";
        Save = 10, "save";
        Restore = 11, "restore";
        Options = 12, "options";
        Programs = 13, "programs";
        Midnam = 14, "midnam";
        Render = 15, "render";
        ConnectPort = 16, "connect_port";
        Editor = 17, "editor";
        OwnThread = 18, "its own thread";
    }
}

crate::coded! {
    /// How a server ended itself.
    Cause {
        Signal = 1, "crashed";
        Exit = 2, "called exit";
        Memory = 3, "passed its memory limit";
        Corrupt = 4, "overwrote the bridge's memory";
        Descriptors = 5, "closed the bridge's file descriptors";
    }
}

/// Text that keeps its last `N` bytes. `N` is a power of two.
#[repr(C)]
pub struct Text<const N: usize> {
    written: AtomicU32,
    bytes: [AtomicU8; N],
}

impl<const N: usize> Text<N> {
    /// Appends. It is safe in a signal handler.
    pub fn push(&self, bytes: &[u8]) {
        let start = self.written.fetch_add(crate::narrow(bytes.len()), Relaxed) as usize;
        for (offset, &byte) in bytes.iter().enumerate() {
            self.bytes[start.wrapping_add(offset) % N].store(byte, Relaxed);
        }
    }

    /// What it holds, with anything unprintable replaced.
    pub fn read(&self) -> String {
        let end = self.written.load(Relaxed) as usize;
        let bytes: Vec<u8> = (end.saturating_sub(N)..end)
            .map(|at| self.bytes[at % N].load(Relaxed))
            .collect();
        String::from_utf8_lossy(&bytes)
            .replace(|c: char| c.is_control() && c != '\n' && c != '\t', "?")
    }
}

/// The contents of a server's page.
#[repr(C)]
pub struct Contents {
    /// A [`Cause`], or zero while the server lives. The three fields after it are written first.
    pub cause: AtomicU32,
    /// The signal, or the exit status.
    pub detail: AtomicI32,
    /// The failing thread's [`Place`], or zero.
    pub place: AtomicU32,
    /// The member that the failing thread worked for, or zero.
    pub member: AtomicU32,
    /// The lanes. A server runs as many as its greeting says.
    pub lanes: [Lane; MAX_LANES],
    /// The spinners. A server has no more of them than half its cores.
    pub spinners: [Spinner; MAX_SPINNERS],
    /// A line for each frame: the offset in hexadecimal, the symbol and the module, between tabs.
    pub backtrace: Text<16384>,
    /// The end of the server's standard error.
    pub stderr: Text<4096>,
}

// SAFETY: `Contents` and all its parts hold atomic integers alone.
unsafe impl Atomics for Contents {}
const _: () = assert!(size_of::<Contents>() == 27264);

impl Contents {
    /// The frames in `backtrace`.
    pub fn frames(&self) -> Vec<Frame> {
        let frame = |line: &str| {
            let mut fields = line.splitn(3, '\t');
            Some(Frame {
                offset: u64::from_str_radix(fields.next()?, 16).ok()?,
                symbol: Some(fields.next()?.to_owned()).filter(|symbol| !symbol.is_empty()),
                module: fields.next()?.to_owned(),
            })
        };
        self.backtrace.read().lines().filter_map(frame).collect()
    }
}

/// Either side's mapping of a server's page.
pub struct ServerPage(Shared);

impl ServerPage {
    /// Server: makes its page, and the descriptor for its stubs.
    pub fn create() -> io::Result<(Self, OwnedFd)> {
        Shared::create("lv2bridge-server-page", size_of::<Contents>())
            .map(|(memory, fd)| (Self(memory), fd))
    }

    /// Stub: maps a server's page.
    pub fn open(fd: OwnedFd) -> io::Result<Self> {
        Shared::open(fd, size_of::<Contents>()).map(Self)
    }
}

impl std::ops::Deref for ServerPage {
    type Target = Contents;

    #[inline(always)]
    fn deref(&self) -> &Contents {
        self.0.header()
    }
}
