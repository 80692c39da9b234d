//! The starter as the parent of a launcher or of a confined server.
//!
//! It adopts every orphan below it. When its child ends, when the stub sends SIGTERM, or shortly after the
//! host's end, it kills all of those, also any that have left its process group.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{SigSet, Signal, kill, raise};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::{Pid, getpid, getppid};
use shm_protocol::sys::process::{pidfd, state_and_parent};

use crate::sys;

/// How long after the host's end the server may clear up, and a launcher write its results.
const GRACE: Duration = Duration::from_secs(2);

pub struct Parent {
    host_end: OwnedFd,
    signals: SignalFd,
}

fn watched_signals() -> SigSet {
    SigSet::from_iter([
        Signal::SIGCHLD,
        Signal::SIGTERM,
        Signal::SIGINT,
        Signal::SIGHUP,
    ])
}

impl Parent {
    /// It comes before the child is made, so that nothing is missed.
    pub fn prepare(host: u32) -> io::Result<Self> {
        let host_end = pidfd(host.cast_signed())?;
        if getppid().as_raw() != host.cast_signed() {
            return Err(io::Error::other("the host is gone"));
        }
        prctl::set_child_subreaper(true)?;
        watched_signals().thread_block()?;
        let signals = SignalFd::with_flags(&watched_signals(), SfdFlags::SFD_CLOEXEC)?;
        Ok(Self { host_end, signals })
    }

    /// Child: undoes what it has inherited of that, and binds its life to the starter's.
    pub fn release(self) -> io::Result<()> {
        prctl::set_pdeathsig(Signal::SIGKILL)?;
        Ok(watched_signals().thread_unblock()?)
    }

    /// Waits for the child's end, leaves nothing behind, and ends in the same way.
    pub fn outlive(self, child: Pid) -> ! {
        let end = self.await_end(child);
        end_descendants();
        match end {
            Some(WaitStatus::Exited(_, status)) => sys::exit(status),
            Some(WaitStatus::Signaled(_, signal, _)) => die_of(signal),
            _ => die_of(Signal::SIGKILL),
        }
    }

    fn await_end(&self, child: Pid) -> Option<WaitStatus> {
        let mut until: Option<Instant> = None;
        loop {
            let left = until.map(|until| until.saturating_duration_since(Instant::now()));
            let timeout = left.map_or(PollTimeout::NONE, |left| {
                left.try_into().unwrap_or(PollTimeout::ZERO)
            });
            let mut fds = [self.signals.as_fd(), self.host_end.as_fd()]
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            if poll(&mut fds[..if until.is_some() { 1 } else { 2 }], timeout) == Ok(0) {
                return None;
            }
            let [has_signal, has_host_ended] = fds.map(|fd| fd.any() == Some(true));
            if has_host_ended {
                until = Some(Instant::now() + GRACE);
            }
            if has_signal && self.signals.read_signal().ok()??.ssi_signo != Signal::SIGCHLD as u32 {
                return None;
            }
            while let Ok(status) = waitpid(None, Some(WaitPidFlag::WNOHANG)) {
                match status.pid() {
                    Some(pid) if pid == child => return Some(status),
                    Some(_) => {}
                    None => break,
                }
            }
        }
    }
}

/// Kills and reaps its children until it has none. Theirs become its own as they die.
pub fn end_descendants() {
    loop {
        match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            Err(Errno::ECHILD) => return,
            Ok(WaitStatus::StillAlive) => {}
            _ => continue,
        }
        let Ok(entries) = std::fs::read_dir("/proc") else {
            return;
        };
        let processes = entries
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok());
        // Until a child is reaped, its id cannot come to name another process.
        for child in processes.filter(|&pid| {
            state_and_parent(pid).is_some_and(|(_, parent)| parent == getpid().as_raw())
        }) {
            let _ = kill(Pid::from_raw(child), Signal::SIGKILL);
        }
        std::thread::sleep(Duration::from_millis(1));
    }
}

fn die_of(signal: Signal) -> ! {
    // A limit of one also keeps the dump from a program that collects them.
    let _ = setrlimit(Resource::RLIMIT_CORE, 1, 1);
    sys::restore_default(signal);
    let _ = SigSet::from(signal)
        .thread_unblock()
        .and_then(|()| raise(signal));
    sys::exit(128 + signal as i32)
}
