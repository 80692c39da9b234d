//! Running programs so that none can hang a test or outlive it.

use std::fmt;
use std::fs::File;
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::signal::Signal;

use crate::{PATIENCE, process};

/// Ways to run a [`Command`] with its output captured.
pub trait Run {
    /// Starts it. It is ended when the result is dropped, or when the calling thread ends.
    fn start(&mut self) -> Background;

    /// Runs it to its end, and panics if that takes longer than `limit`.
    #[track_caller]
    fn finish_within(&mut self, limit: Duration) -> Finished {
        self.start().finish_within(limit)
    }

    /// Runs it to its end, with a generous limit.
    #[track_caller]
    fn finish(&mut self) -> Finished {
        self.start().finish()
    }

    /// Runs it, asserts that it succeeds, and returns its standard output.
    #[track_caller]
    fn succeed(&mut self) -> String {
        self.finish().success().stdout
    }
}

impl Run for Command {
    fn start(&mut self) -> Background {
        // Files, because a pipe would block a talkative program and be held open by its children.
        let [stdout, stderr] = [(); 2].map(|()| tempfile::tempfile().unwrap());
        self.stdin(Stdio::piped());
        self.stdout(stdout.try_clone().unwrap());
        self.stderr(stderr.try_clone().unwrap());
        // SAFETY: the closure makes one system call, which is safe between fork and exec.
        unsafe { self.pre_exec(|| Ok(set_pdeathsig(Signal::SIGTERM)?)) };
        let arguments: Vec<_> = self.get_args().collect();
        let line = format!("{:?} {arguments:?}", self.get_program());
        let child = self
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {line}: {error}. Run scripts/test."));
        Background {
            line,
            child,
            stdout,
            stderr,
        }
    }
}

/// A running program.
pub struct Background {
    line: String,
    child: Child,
    stdout: File,
    stderr: File,
}

impl Background {
    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.id()
    }

    /// Whether it has not ended yet.
    pub fn is_running(&mut self) -> bool {
        self.status().is_none()
    }

    /// How it ended, if it has.
    pub fn status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().unwrap()
    }

    /// Writes a line to its standard input.
    pub fn send(&mut self, line: &str) {
        writeln!(self.child.stdin.as_ref().unwrap(), "{line}").unwrap();
    }

    /// Its standard output so far.
    pub fn stdout(&self) -> String {
        contents(&self.stdout)
    }

    /// Its standard error so far.
    pub fn stderr(&self) -> String {
        contents(&self.stderr)
    }

    /// Closes its input and waits for its end, with a generous limit.
    #[track_caller]
    pub fn finish(self) -> Finished {
        self.finish_within(3 * PATIENCE)
    }

    /// Closes its input, waits for its end, and panics if that takes longer than `limit`.
    #[track_caller]
    pub fn finish_within(mut self, limit: Duration) -> Finished {
        self.child.stdin = None;
        let in_time = self.ends_within(limit);
        self.end();
        let finished = Finished {
            line: self.line.clone(),
            status: self.child.wait().unwrap(),
            stdout: self.stdout(),
            stderr: self.stderr(),
        };
        assert!(in_time, "no end after {limit:?}: {finished}");
        finished
    }

    /// Waits for its end, and says whether that came in time.
    pub fn ends_within(&mut self, limit: Duration) -> bool {
        if self.is_running() {
            let end = process::end_notice(self.pid());
            let mut watched = [PollFd::new(
                std::os::fd::AsFd::as_fd(&end),
                PollFlags::POLLIN,
            )];
            let limit = PollTimeout::try_from(limit).unwrap();
            while poll(&mut watched, limit) == Err(nix::Error::EINTR) {}
        }
        !self.is_running()
    }

    /// Asks first, since JACK and X leave files behind when they are killed.
    fn end(&mut self) {
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            if self.is_running() {
                process::signal(self.pid(), signal);
                self.ends_within(Duration::from_secs(5));
            }
        }
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.end();
    }
}

fn contents(file: &File) -> String {
    let mut bytes = vec![0; file.metadata().unwrap().len().try_into().unwrap()];
    file.read_exact_at(&mut bytes, 0).unwrap();
    String::from_utf8_lossy(&bytes).into_owned()
}

/// A program that has ended. It displays as all that a failing test should show.
#[derive(Debug)]
pub struct Finished {
    line: String,
    /// How it ended.
    pub status: ExitStatus,
    /// Its standard output.
    pub stdout: String,
    /// Its standard error.
    pub stderr: String,
}

impl Finished {
    /// Asserts that it succeeded.
    #[track_caller]
    pub fn success(self) -> Self {
        assert!(self.status.success(), "{self}");
        self
    }
}

impl fmt::Display for Finished {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        writeln!(out, "{} ended with {}", self.line, self.status)?;
        write!(out, "{}\n{}", self.stdout.trim(), self.stderr.trim())
    }
}
