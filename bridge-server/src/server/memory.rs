//! The server's memory: locked if the host's is, and no more of it than its instances may have.
//!
//! Filling memory takes processor time, so the check runs on a timer of that time, and an idle
//! server is never woken. An address-space limit would count the untouched room of the buffers.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use nix::fcntl::{OFlag, open};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::sys::stat::Mode;
use nix::unistd::Pid;
use shm_protocol::shm::server_page::Cause;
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

pub fn set_limit(bytes: Option<u64>) {
    let pages = bytes.map_or(u64::MAX, |bytes| bytes / page_size() as u64);
    if LIMIT_PAGES.swap(pages, Relaxed) != pages
        && let Some(timer) = TIMER.wait()
    {
        let interval = Duration::from_millis(if bytes.is_some() { 4 } else { 0 });
        timer.set(interval, interval);
    }
}

extern "C" fn check(_: libc::c_int) {
    signals::preserving_errno(|| {
        if resident_pages().is_some_and(|pages| pages > LIMIT_PAGES.load(Relaxed)) {
            crash::die(Cause::Memory, 0);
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

/// Locks the pages that the server uses if the host has locked its own, as far as the user may.
pub fn lock_like(host: Pid) {
    static IS_DONE: AtomicBool = AtomicBool::new(false);
    let status = |process: Pid| {
        std::fs::read_to_string(format!("/proc/{process}/status")).unwrap_or_default()
    };
    if IS_DONE.load(Relaxed) || !has_locked_all(&status(host)) {
        return;
    }
    // Under a limit, locking future mappings too would make the plugin's allocations fail at that limit.
    const CAP_IPC_LOCK: u64 = 1 << 14;
    let rights =
        field(&status(Pid::this()), "CapEff:").and_then(|mask| u64::from_str_radix(mask, 16).ok());
    let is_unlimited = rights.is_some_and(|rights| rights & CAP_IPC_LOCK != 0)
        || getrlimit(Resource::RLIMIT_MEMLOCK).is_ok_and(|(soft, _)| soft == RLIM_INFINITY);
    // Only pages in use count, since stacks and buffers are sized for the worst case.
    let mut flags = MlockAllFlags::MCL_CURRENT | MlockAllFlags::from_bits_retain(libc::MCL_ONFAULT);
    flags.set(MlockAllFlags::MCL_FUTURE, is_unlimited);
    IS_DONE.store(mlockall(flags).is_ok() && is_unlimited, Relaxed);
}

fn field<'a>(status: &'a str, name: &str) -> Option<&'a str> {
    status
        .lines()
        .find_map(|line| line.strip_prefix(name)?.split_whitespace().next())
}

/// Whether a process with this `status` file has locked its memory, and not just a few buffers.
fn has_locked_all(status: &str) -> bool {
    let [locked, resident] =
        ["VmLck:", "VmRSS:"].map(|name| field(status, name)?.parse::<u64>().ok());
    locked
        .zip(resident)
        .is_some_and(|(locked, resident)| 2 * locked > resident)
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_few_locked_buffers_are_not_locked_memory() {
        let has_locked =
            |kb| super::has_locked_all(&format!("VmLck:\t  {kb} kB\nVmRSS:\t 90000 kB\n"));
        assert_eq!([0, 4096, 250_000].map(has_locked), [false, false, true]);
    }
}
