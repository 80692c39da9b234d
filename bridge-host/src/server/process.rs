//! A server as a process: a child of the host or of a starter, which the members of a group share.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock, Weak};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::signal::{Signal, killpg};
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::Pid;
use shm_protocol::formats::settings::LAUNCHER_PATIENCE;
use shm_protocol::lock;
use shm_protocol::rpc::channel::Wait;
use shm_protocol::shm::server_page::ServerPage;
use shm_protocol::sys::clock;
use shm_protocol::sys::process::{pidfd, state_and_parent};

use crate::sys::process::{self, lift};
use crate::sys::stopwatch::Stopwatch;

/// Only a process that is stuck in the kernel outlasts SIGKILL by this. It must not hold the host.
const KILL_LIMIT: Duration = Duration::from_secs(10);
/// How long a server's helpers get to give up their ports and locks, which the next server may need.
const HELPER_LIMIT: Duration = Duration::from_millis(100);
/// How long a launcher may go on after its server, as to write a profile.
const LAUNCHER_LIMIT: Duration = Duration::from_secs(10);
/// How long a starter takes at most to end all below it.
const STARTER_LIMIT: Duration = Duration::from_secs(2);
/// How often a server that keeps the stub waiting is checked for standing at a breakpoint.
const BREAKPOINT_INTERVAL: Duration = Duration::from_millis(50);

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
    page: OnceLock<Arc<ServerPage>>,
    end: Mutex<Option<End>>,
    is_reported: AtomicBool,
    /// The host's child, where that is not the server itself.
    starter: Option<Arc<Self>>,
    pub has_launcher: bool,
    /// When it was last checked for standing at a breakpoint, and last found so, in the clock's nanoseconds.
    checked_at: AtomicU64,
    stood_at: AtomicU64,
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
            .find(|known| known.pid == pid && !known.ends_within(Duration::ZERO))
        {
            return Ok(known);
        }
        let pidfd = lift(pidfd(pid)?)?;
        // The stub may come to kill it, so it has to be a child.
        waitid(
            Id::PIDFd(pidfd.as_fd()),
            WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG | WaitPidFlag::WNOWAIT,
        )?;
        let server = Arc::new(Self::new(pid, pidfd));
        servers.push(Arc::downgrade(&server));
        Ok(server)
    }

    /// The process with this id among those that a starter has begun.
    pub fn below(
        starter: Arc<Self>,
        pid: libc::pid_t,
        has_launcher: bool,
    ) -> io::Result<Arc<Self>> {
        let pidfd = pidfd(pid).and_then(lift);
        let mut ancestors = std::iter::successors(Some(pid), |&pid| Some(state_and_parent(pid)?.1));
        if !ancestors.any(|ancestor| ancestor == starter.pid) {
            return Err(io::Error::other(
                "it is not among the starter's processes, as in a pid namespace of a launcher's",
            ));
        }
        Ok(Arc::new(Self {
            starter: Some(starter),
            has_launcher,
            ..Self::new(pid, pidfd?)
        }))
    }

    fn new(pid: libc::pid_t, pidfd: OwnedFd) -> Self {
        Self {
            pid,
            pidfd,
            page: OnceLock::new(),
            end: Mutex::new(None),
            is_reported: AtomicBool::new(false),
            starter: None,
            has_launcher: false,
            checked_at: 0.into(),
            stood_at: 0.into(),
        }
    }

    /// The part of a `wait` for it that counts towards a timeout: that since a debugger last held it.
    pub fn running_time(&self, wait: Duration) -> Duration {
        const TRACING_STOP: u8 = b't';
        if wait < BREAKPOINT_INTERVAL {
            return wait;
        }
        let now = clock::nanoseconds(clock::now());
        if now > self.checked_at.load(SeqCst) + clock::nanoseconds(BREAKPOINT_INTERVAL) {
            self.checked_at.store(now, SeqCst);
            if state_and_parent(self.pid).is_some_and(|(state, _)| state == TRACING_STOP) {
                self.stood_at.store(now, SeqCst);
            }
        }
        // It may have stood for all the time since the last check.
        let since = Duration::from_nanos(now.saturating_sub(self.stood_at.load(SeqCst)));
        wait.min(since.saturating_sub(BREAKPOINT_INTERVAL))
    }

    /// The server's page, which is mapped from `fd` unless another member has done that.
    pub fn page(&self, fd: OwnedFd) -> io::Result<Arc<ServerPage>> {
        if self.page.get().is_none() {
            let _ = self.page.set(Arc::new(ServerPage::open(fd)?));
        }
        self.page
            .get()
            .cloned()
            .ok_or(io::ErrorKind::NotFound.into())
    }

    /// Waits this long at most for the process to end.
    pub fn ends_within(&self, time: Duration) -> bool {
        let until = clock::now() + time;
        loop {
            let left = until
                .saturating_sub(clock::now())
                .as_micros()
                .div_ceil(1000);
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
        !self.ends_within(Duration::ZERO) && process::signal_thread(self.pid, thread, signal)
    }

    /// Gives the process `grace` to end, kills it otherwise, and reaps it. The programs that its plugins
    /// have started end with it, unless they have left its process group.
    pub fn end(&self, grace: Duration) -> End {
        let has_ended = self.ends_within(
            grace
                * if self.has_launcher {
                    LAUNCHER_PATIENCE
                } else {
                    1
                },
        );
        if !has_ended {
            let _ = process::signal(self.as_fd(), libc::SIGKILL, false);
        }
        if let Some(starter) = &self.starter {
            return starter.end_starter(LAUNCHER_LIMIT);
        } else if !has_ended {
            self.ends_within(KILL_LIMIT);
        }
        *lock(&self.end).get_or_insert_with(|| {
            let (group, flags) = (
                Pid::from_raw(self.pid),
                WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG,
            );
            // Until the process is reaped, its id cannot come to name another group.
            let is_unreaped =
                || waitid(Id::PIDFd(self.as_fd()), flags | WaitPidFlag::WNOWAIT).is_ok();
            if process::signal(self.as_fd(), libc::SIGKILL, true) == Err(Errno::EINVAL)
                && is_unreaped()
            {
                let _ = killpg(group, Signal::SIGKILL);
            }
            let status = waitid(Id::PIDFd(self.as_fd()), flags);
            let until = clock::now() + HELPER_LIMIT;
            while killpg(group, None).is_ok() && clock::now() < until {
                std::thread::sleep(Duration::from_millis(1));
            }
            match status {
                Ok(WaitStatus::Signaled(_, signal, _)) => End::Signal(signal as i32),
                Ok(WaitStatus::Exited(_, status)) => End::Exit(status),
                _ => End::Unknown,
            }
        })
    }

    /// The same for a starter. It is asked first, since only it finds all that it has begun.
    pub fn end_starter(&self, grace: Duration) -> End {
        if !self.ends_within(grace) {
            let _ = process::signal(self.as_fd(), libc::SIGTERM, false);
        }
        self.end(STARTER_LIMIT)
    }

    /// Whether the caller is the first of its members to report its end.
    pub fn claim_report(&self) -> bool {
        !self.is_reported.swap(true, SeqCst)
    }
}

/// Waits for a socket while a server lives, and at most for a limit.
pub struct WhileAlive<'a> {
    server: Option<&'a Server>,
    limit: Duration,
    stopwatch: Stopwatch,
    /// Ends the wait early.
    is_given_up: &'a dyn Fn() -> bool,
}

impl<'a> WhileAlive<'a> {
    pub fn new(
        server: Option<&'a Server>,
        limit: Duration,
        is_given_up: &'a dyn Fn() -> bool,
    ) -> Self {
        Self {
            server,
            limit,
            stopwatch: Stopwatch::start(clock::now()),
            is_given_up,
        }
    }
}

impl Wait for WhileAlive<'_> {
    fn until_ready(&mut self, socket: BorrowedFd, events: PollFlags) -> io::Result<()> {
        /// How often it looks at the time, in milliseconds.
        const SLICE: u8 = 20;
        let counted = |wait| self.server.map_or(wait, |server| server.running_time(wait));
        while counted(self.stopwatch.lap(clock::now())) <= self.limit {
            let end = self.server.map_or(socket, AsFd::as_fd);
            let mut fds = [
                PollFd::new(socket, events),
                PollFd::new(end, PollFlags::POLLIN),
            ];
            let _ = poll(&mut fds[..1 + usize::from(self.server.is_some())], SLICE);
            let [is_ready, has_ended] = fds.map(|fd| fd.any().unwrap_or(true));
            // What a server sent before it ended still counts.
            if is_ready {
                return Ok(());
            } else if has_ended || (self.is_given_up)() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Err(io::ErrorKind::TimedOut.into())
    }
}
