//! Ends the server when it holds more memory than its members may.
//!
//! Filling memory takes processor time, so the check runs on a timer of that time, and an idle
//! server is never woken. An address-space limit would count the untouched room of the buffers.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use shm_protocol::shm::server_page::Fate;
use shm_protocol::sys::futex::MILLISECOND;
use shm_protocol::sys::memory::page_size;

use crate::crash;
use crate::sys::signals::{self, Timer};

static LIMIT_PAGES: AtomicU64 = AtomicU64::new(u64::MAX);
static TIMER: OnceLock<Option<Timer>> = OnceLock::new();

/// Makes the calling thread the one that checks.
pub fn watch_from_this_thread() {
    let signal = libc::SIGRTMAX() - 3;
    // SAFETY: `check` makes only plain system calls.
    unsafe { signals::handle(signal, check) };
    TIMER.get_or_init(|| Timer::new(libc::CLOCK_PROCESS_CPUTIME_ID, signal));
}

pub fn set(bytes: Option<u64>) {
    let pages = bytes.map_or(u64::MAX, |bytes| bytes / page_size() as u64);
    if LIMIT_PAGES.swap(pages, Relaxed) != pages
        && let Some(timer) = TIMER.wait()
    {
        let interval = if bytes.is_some() { 4 * MILLISECOND } else { 0 };
        timer.set(interval, interval);
    }
}

extern "C" fn check(_: libc::c_int) {
    signals::preserving_errno(|| {
        if resident_pages().is_some_and(|pages| pages > LIMIT_PAGES.load(Relaxed)) {
            crash::die(Fate::Memory, 0);
        }
    });
}

fn resident_pages() -> Option<u64> {
    let mut text = [0; 128];
    let file = open(
        c"/proc/self/statm",
        OFlag::O_RDONLY | OFlag::O_CLOEXEC,
        Mode::empty(),
    )
    .ok()?;
    let size = nix::unistd::read(&file, &mut text).ok()?;
    str::from_utf8(&text[..size])
        .ok()?
        .split(' ')
        .nth(1)?
        .parse()
        .ok()
}
