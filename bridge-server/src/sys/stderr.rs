//! Passes standard error on to the host's, and keeps its end on the server's page for crash reports.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use nix::fcntl::{FcntlArg, OFlag, fcntl};
use nix::unistd::{dup2_stderr, pipe2, read, write};
use shm_protocol::shm::server_page::Text;

struct Capture {
    pipe: OwnedFd,
    original: OwnedFd,
    tail: &'static Text<4096>,
}

static CAPTURE: OnceLock<Capture> = OnceLock::new();
static FORWARDING: AtomicBool = AtomicBool::new(false);

/// Puts a pipe in the place of standard error. Call [`forward`] when the result is readable.
pub fn capture(tail: &'static Text<4096>) -> io::Result<BorrowedFd<'static>> {
    let original = io::stderr().as_fd().try_clone_to_owned()?;
    let (pipe, input) = pipe2(OFlag::O_CLOEXEC)?;
    fcntl(&pipe, FcntlArg::F_SETFL(OFlag::O_NONBLOCK))?;
    dup2_stderr(&input)?;
    Ok(CAPTURE
        .get_or_init(|| Capture {
            pipe,
            original,
            tail,
        })
        .pipe
        .as_fd())
}

/// Passes on what is in the pipe, and says whether there was anything.
pub fn forward() -> bool {
    let Some(capture) = CAPTURE.get() else {
        return false;
    };
    let mut buffer = [0; 2048];
    FORWARDING.store(true, SeqCst);
    let text = read(&capture.pipe, &mut buffer).map_or(&[][..], |size| &buffer[..size]);
    capture.tail.push(text);
    let _ = write(&capture.original, text);
    FORWARDING.store(false, SeqCst);
    !text.is_empty()
}

/// Passes on the last words before the process ends. It is safe in a signal handler.
pub fn flush() {
    for _ in 0..40 {
        if FORWARDING.load(SeqCst) {
            std::thread::sleep(Duration::from_micros(250));
        } else if !forward() {
            break;
        }
    }
}

/// Lets whatever is printed from now on go straight to the host's standard error.
pub fn release() {
    flush();
    let _ = CAPTURE.get().map(|capture| dup2_stderr(&capture.original));
}
