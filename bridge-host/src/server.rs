//! A server as a process: a child of the host, which the members of a group share.

pub mod connect;
pub mod group;
pub mod link;

use std::io;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use shm_protocol::lock;
use shm_protocol::shm::server_page::Board;
use shm_protocol::sys::futex::{self, MILLISECOND};

use crate::sys::launch::lift;

static SERVERS: Mutex<Vec<Weak<Server>>> = Mutex::new(Vec::new());

/// How a process ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Signal(i32),
    Exit(i32),
    /// The host has reaped it, or ignores its children.
    Unknown,
}

pub struct Server {
    pub pid: libc::pid_t,
    /// Unlike the id, it cannot come to mean another process.
    pidfd: OwnedFd,
    board: OnceLock<Arc<Board>>,
    end: Mutex<Option<End>>,
    is_reported: AtomicBool,
}

impl AsFd for Server {
    /// It is readable once the process has ended.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }
}

impl Server {
    /// The host's child with this id.
    pub fn find(pid: libc::pid_t) -> io::Result<Arc<Self>> {
        let mut servers = lock(&SERVERS);
        servers.retain(|server| server.strong_count() > 0);
        if let Some(known) = servers
            .iter()
            .filter_map(Weak::upgrade)
            .find(|known| known.pid == pid && !known.ends_within(0))
        {
            return Ok(known);
        }
        let pidfd = lift(shm_protocol::sys::process::pidfd(pid)?)?;
        // The stub may come to kill it, so it has to be a child.
        waitid(
            Id::PIDFd(pidfd.as_fd()),
            WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT,
        )?;
        let server = Arc::new(Self {
            pid,
            pidfd,
            board: OnceLock::new(),
            end: Mutex::new(None),
            is_reported: AtomicBool::new(false),
        });
        servers.push(Arc::downgrade(&server));
        Ok(server)
    }

    /// The server's board, which is mapped from `fd` unless another member has done that.
    pub fn board(&self, fd: OwnedFd) -> io::Result<Arc<Board>> {
        if self.board.get().is_none() {
            let _ = self.board.set(Arc::new(Board::open(fd)?));
        }
        self.board
            .get()
            .cloned()
            .ok_or(io::ErrorKind::NotFound.into())
    }

    /// Waits this many nanoseconds at most for the process to end.
    pub fn ends_within(&self, time: u64) -> bool {
        let until = futex::now() + time;
        loop {
            let left = until.saturating_sub(futex::now()).div_ceil(MILLISECOND);
            match poll(
                &mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)],
                PollTimeout::try_from(left).unwrap_or(PollTimeout::MAX),
            ) {
                Err(Errno::EINTR) => {}
                ready => return ready.is_ok_and(|count| count > 0),
            }
        }
    }

    /// Sends a signal to one of its threads, and says whether it has that thread.
    pub fn signal_thread(&self, thread: u32, signal: i32) -> bool {
        // SAFETY: `tgkill` takes no pointer.
        !self.ends_within(0)
            && unsafe { libc::syscall(libc::SYS_tgkill, self.pid, thread, signal) } == 0
    }

    /// Gives the process `grace` nanoseconds to end, kills it otherwise, and reaps it.
    pub fn bury(&self, grace: u64) -> End {
        if !self.ends_within(grace) {
            // SAFETY: the signal needs no further information.
            unsafe {
                libc::syscall(
                    libc::SYS_pidfd_send_signal,
                    self.pidfd.as_raw_fd(),
                    libc::SIGKILL,
                    0_usize,
                    0_usize,
                )
            };
            // Only a process that is stuck in the kernel outlasts this. It must not hold the host.
            self.ends_within(10 * futex::SECOND);
        }
        *lock(&self.end).get_or_insert_with(|| {
            match waitid(
                Id::PIDFd(self.as_fd()),
                WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG,
            ) {
                Ok(WaitStatus::Signaled(_, signal, _)) => End::Signal(signal as i32),
                Ok(WaitStatus::Exited(_, status)) => End::Exit(status),
                _ => End::Unknown,
            }
        })
    }

    /// Whether the caller is the first of its members to report its end.
    pub fn claim_report(&self) -> bool {
        !self.is_reported.swap(true, SeqCst)
    }
}
