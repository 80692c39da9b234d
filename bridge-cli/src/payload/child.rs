//! Runs a program that loads foreign code, and so may crash or hang.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use nix::sys::memfd::{MFdFlags, memfd_create};
use wait_timeout::ChildExt;

/// A program that has ended.
pub struct Finished {
    /// Its status, unless it had to be killed.
    pub status: Option<ExitStatus>,
    /// How it ended, in words that follow its name.
    pub ending: String,
    pub output: String,
    pub errors: String,
}

/// Runs it for this long at most. Its outputs go to files, which neither fill up nor stay open with
/// some daemon that it starts.
pub fn finish(command: &mut Command, patience: Duration) -> io::Result<Finished> {
    let scratch = || memfd_create(c"output", MFdFlags::MFD_CLOEXEC).map(File::from);
    let (output, errors) = (scratch()?, scratch()?);
    command
        .stdin(Stdio::null())
        .stdout(output.try_clone()?)
        .stderr(errors.try_clone()?);
    let mut child = spawn(command)?;
    let status = child.wait_timeout(patience)?;
    if status.is_none() {
        child.kill()?;
        child.wait()?;
    }
    let text = |mut file: File| -> io::Result<String> {
        let mut bytes = Vec::new();
        file.rewind()?;
        file.take(1 << 28).read_to_end(&mut bytes)?;
        Ok(String::from_utf8_lossy(&bytes).into_owned())
    };
    Ok(Finished {
        status,
        ending: match status {
            Some(status) => format!("ended with {status}"),
            None => format!("hung for {} s", patience.as_secs()),
        },
        output: text(output)?,
        errors: text(errors)?,
    })
}

/// Starts a program that was just written. Another thread's child may hold it open for a moment.
pub fn spawn(command: &mut Command) -> io::Result<Child> {
    for _ in 0..100 {
        match command.spawn() {
            Err(error) if error.kind() == io::ErrorKind::ExecutableFileBusy => {
                thread::sleep(Duration::from_millis(10));
            }
            started => return started,
        }
    }
    command.spawn()
}
