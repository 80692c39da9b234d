//! Undoes what the server inherits from the host and must not have.

use std::os::fd::{FromRawFd, OwnedFd};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::{SigHandler, Signal, signal};
use nix::unistd::Pid;
use shm_protocol::formats::settings::LAUNCHER_PATIENCE;
use shm_protocol::rpc::launch::{LAUNCHER, PARENT_VARIABLE};
use shm_protocol::rpc::message::SERVER_FD;
use shm_protocol::sys::process;

/// What a starter above the server has said. [`prepare`] reads it, so that a signal handler can.
static PARENT: LazyLock<Option<std::ffi::OsString>> =
    LazyLock::new(|| std::env::var_os(PARENT_VARIABLE));

/// Whether a starter watches the host, and ends the server and all that it has started.
pub fn has_starter() -> bool {
    PARENT.is_some()
}

/// Whether a tool such as valgrind or a debugger runs the server.
pub fn has_launcher() -> bool {
    PARENT.as_ref().is_some_and(|parent| parent == LAUNCHER)
}

/// Ends the process after this many seconds, or later under a launcher. It is safe in a signal handler.
pub fn set_alarm(seconds: u32) {
    nix::unistd::alarm::set(seconds * if has_launcher() { LAUNCHER_PATIENCE } else { 1 });
}

/// Gives the socket that the stub has passed. It comes before anything else opens a descriptor.
pub fn prepare(host: Pid) -> OwnedFd {
    static IS_PREPARED: AtomicBool = AtomicBool::new(false);
    assert!(!IS_PREPARED.swap(true, SeqCst), "the socket has one owner");
    // A starter has done that, and any that are open now are a launcher's.
    if !has_starter() {
        // SAFETY: nothing in this process owns a descriptor above the socket yet.
        unsafe { process::close_descriptors_from(SERVER_FD + 1) };
    }
    // SAFETY: it only sets a flag, which keeps the socket from programs that a plugin starts.
    unsafe { libc::fcntl(SERVER_FD, libc::F_SETFD, libc::FD_CLOEXEC) };
    let _ = nix::sys::prctl::set_name(c"lv2bridge-serve");
    // This fires whenever the thread that started us ends, so below a host it must be harmless. It
    // gets a stopped server running again, to notice that its host is gone.
    let _ = nix::sys::prctl::set_pdeathsig(if has_starter() && !has_launcher() {
        Signal::SIGKILL
    } else {
        Signal::SIGCONT
    });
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
