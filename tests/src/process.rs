//! What `/proc` tells about processes.

use std::fs;
use std::os::fd::{FromRawFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

pub use nix::sys::signal::Signal;
use nix::unistd::Pid;
use shm_protocol::formats::machine::Machine;

/// Sends a signal to a process, which may have ended already.
pub fn signal(pid: u32, signal: Signal) {
    let _ = nix::sys::signal::kill(Pid::from_raw(pid.cast_signed()), signal);
}

/// A descriptor that becomes readable when this child of ours ends.
pub(crate) fn end_notice(pid: u32) -> OwnedFd {
    // SAFETY: the call takes no pointers.
    let descriptor = unsafe { libc::syscall(libc::SYS_pidfd_open, pid, 0) };
    assert!(descriptor >= 0, "{}", std::io::Error::last_os_error());
    // SAFETY: the descriptor is new, so nothing else owns it.
    unsafe { OwnedFd::from_raw_fd(descriptor.try_into().unwrap()) }
}

fn numbered(folder: &str) -> Vec<u32> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect()
}

/// One field of a process's or thread's `status` file, while it exists.
pub fn status_field(pid: u32, name: &str) -> Option<String> {
    let status = fs::read_to_string(format!("/proc/{pid}/status")).ok()?;
    status
        .lines()
        .find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim().into()))
}

/// Whether a process exists and is no zombie.
pub fn is_alive(pid: u32) -> bool {
    status_field(pid, "State").is_some_and(|state| !state.starts_with(['Z', 'X']))
}

/// A process's children, zombies included.
pub fn children(parent: u32) -> Vec<u32> {
    let parent = Some(parent.to_string());
    let mut all = numbered("/proc");
    all.retain(|&pid| status_field(pid, "PPid") == parent);
    all
}

/// The servers that a process's command line names, also after an emulator or a launcher.
/// A zombie has none.
fn programs(pid: u32) -> Vec<PathBuf> {
    let line = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
    let words = line
        .split(|&byte| byte == 0)
        .map(|word| PathBuf::from(std::ffi::OsStr::from_bytes(word)));
    words
        .filter(|word| {
            Machine::ALL
                .iter()
                .any(|machine| word.ends_with(machine.server_file()))
        })
        .collect()
}

/// The living children of a host that are servers, or have started one.
pub fn servers(host: u32) -> Vec<u32> {
    let mut all = children(host);
    all.retain(|&pid| !programs(pid).is_empty());
    all
}

/// The living processes that are servers from below `folder`, or have started one.
pub fn started_from(folder: &Path) -> Vec<u32> {
    let mut all = numbered("/proc");
    all.retain(|&pid| {
        programs(pid)
            .iter()
            .any(|program| program.starts_with(folder))
    });
    all
}

/// A process's threads.
pub fn threads(pid: u32) -> Vec<u32> {
    numbered(&format!("/proc/{pid}/task"))
}

/// What a process's descriptors refer to, such as `socket:[123]`, sorted.
pub fn descriptors(pid: u32) -> Vec<PathBuf> {
    let folder = format!("/proc/{pid}/fd");
    let mut targets: Vec<_> = numbered(&folder)
        .iter()
        .filter_map(|number| fs::read_link(format!("{folder}/{number}")).ok())
        .collect();
    targets.sort();
    targets
}

/// A process's memory map, as text.
pub fn mappings(pid: u32) -> String {
    fs::read_to_string(format!("/proc/{pid}/maps")).unwrap()
}
