//! Runs a server for one answer, which it prints before it ends.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::sys::memfd::{MFdFlags, memfd_create};

use super::command::Command;
use super::process::{End, Server};
use crate::sys::environment::Environment;
use crate::sys::process::lift;

/// It may have to read every manifest from a slow disk.
const LIMIT: Duration = Duration::from_secs(60);
const LONGEST_OUTPUT: u64 = 1 << 24;

/// All that the server and its loader printed, and how it ended.
pub fn run(
    command: &Command,
    arguments: &[&OsStr],
    environment: &Environment,
    keeps_library_path: bool,
) -> io::Result<(String, End)> {
    let output = memfd_create(c"lv2bridge-query", MFdFlags::MFD_CLOEXEC)?;
    let mut output = File::from(lift(output)?);
    let streams = [libc::STDOUT_FILENO, libc::STDERR_FILENO].map(|number| (output.as_fd(), number));
    let pid =
        (command.without_launcher()).start(arguments, &streams, environment, keeps_library_path)?;
    // It cannot be found if it has ended, and the host has reaped it.
    let end = Server::find(pid).map_or(End::Unknown, |server| server.end(LIMIT));
    let mut bytes = Vec::new();
    output.rewind()?;
    output.take(LONGEST_OUTPUT).read_to_end(&mut bytes)?;
    Ok((String::from_utf8_lossy(&bytes).into_owned(), end))
}
