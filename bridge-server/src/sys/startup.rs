//! Undoes what the server inherits from the host and must not have.

use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::Pid;
use shm_protocol::rpc::message::SERVER_FD;

/// Gives the socket that the stub has passed. It comes before anything else opens a descriptor.
pub fn prepare(host: Pid) -> OwnedFd {
    static IS_PREPARED: AtomicBool = AtomicBool::new(false);
    assert!(!IS_PREPARED.swap(true, SeqCst), "the socket has one owner");
    close_inherited_descriptors();
    let _ = nix::sys::prctl::set_name(c"lv2bridge-serve");
    // This fires whenever the thread that started us ends, so it must be harmless. It gets a
    // stopped server running again, to notice that its host is gone.
    let _ = nix::sys::prctl::set_pdeathsig(Signal::SIGCONT);
    super::cores::adopt_those_of(host);
    prevent_core_dumps();

    // PipeWire's clients limit their real-time share, and groups hold many plugins' files.
    for resource in [Resource::RLIMIT_RTTIME, Resource::RLIMIT_NOFILE] {
        if let Ok((_, hard)) = getrlimit(resource) {
            let _ = setrlimit(resource, hard, hard);
        }
    }
    // The server has a process group of its own, so a terminal takes it for a background job.
    for ignored in [Signal::SIGTTOU, Signal::SIGXCPU] {
        // SAFETY: ignoring a signal installs no code.
        let _ = unsafe { signal(ignored, SigHandler::SigIgn) };
    }
    // SAFETY: the stub passes this descriptor, and nothing else here owns it.
    unsafe { OwnedFd::from_raw_fd(SERVER_FD) }
}

fn close_inherited_descriptors() {
    // SAFETY: nothing in this process owns a descriptor above the socket yet.
    if unsafe { libc::syscall(libc::SYS_close_range, SERVER_FD + 1, u32::MAX, 0) } != 0 {
        // Before Linux 5.9.
        let names = std::fs::read_dir("/proc/self/fd")
            .into_iter()
            .flatten()
            .flatten();
        let open: Vec<i32> = names
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .collect();
        for fd in open.into_iter().filter(|&fd| fd > SERVER_FD) {
            // SAFETY: as above.
            unsafe { libc::close(fd) };
        }
    }
    // SAFETY: it only sets a flag, which keeps the socket from programs that a plugin starts.
    unsafe { libc::fcntl(SERVER_FD, libc::F_SETFD, libc::FD_CLOEXEC) };
}

/// A process that dumps core lives on for seconds, and the host would wait for it.
fn prevent_core_dumps() {
    // The kernel ignores a limit of zero where dumps go to a program, but honours a limit of one.
    let hard = getrlimit(Resource::RLIMIT_CORE).map_or(0, |(_, hard)| hard);
    if setrlimit(Resource::RLIMIT_CORE, 1, hard).is_err() {
        let _ = std::fs::write("/proc/self/coredump_filter", "0");
    }
}

/// Takes on a locale, as `setlocale` names it. An empty name changes nothing.
pub fn set_locale(name: &std::ffi::CStr) {
    static CURRENT: std::sync::Mutex<Option<std::ffi::CString>> = std::sync::Mutex::new(None);
    let mut current = shm_protocol::lock(&CURRENT);
    if !name.is_empty() && current.as_deref() != Some(name) {
        // SAFETY: the name is terminated. The host has made the same change beside the same threads.
        unsafe { libc::setlocale(libc::LC_ALL, current.insert(name.into()).as_ptr()) };
    }
}
