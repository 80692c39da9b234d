//! The server's last moments: release the host, write on the server's page what happened, and go.
//!
//! Everything after [`install`] may run in a signal handler, with the heap in any state.

pub mod context;
pub mod threads;

use std::ffi::{CStr, c_int, c_void};
use std::io::{self, Write};
use std::os::fd::OwnedFd;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};

use shm_protocol::shm::server_page::{Cause, HANG_SIGNAL, ServerPage};

use crate::crash::context::Route;
use crate::sys::{signals, startup, stderr};

const MAX_FRAMES: usize = 48;
const FATAL: [c_int; 8] = [
    libc::SIGSEGV,
    libc::SIGBUS,
    libc::SIGILL,
    libc::SIGFPE,
    libc::SIGABRT,
    libc::SIGTRAP,
    libc::SIGSYS,
    HANG_SIGNAL,
];

struct Installed {
    page: ServerPage,
    fd: OwnedFd,
    pid: u32,
}

static INSTALLED: OnceLock<Installed> = OnceLock::new();
/// The thread that is ending the process, or zero.
static DYING: AtomicU32 = AtomicU32::new(0);
/// Whether the server itself has called `exit`.
static IS_EXITING: AtomicBool = AtomicBool::new(false);

unsafe extern "C" {
    fn on_exit(handler: extern "C" fn(c_int, *mut c_void), argument: *mut c_void) -> c_int;
    fn _Unwind_Backtrace(
        visit: extern "C" fn(*mut c_void, *mut c_void) -> c_int,
        argument: *mut c_void,
    ) -> c_int;
}

/// The address at which a frame goes on, and whether a signal has interrupted it there.
///
/// # Safety
/// `frame` comes from the unwinder.
#[cfg(not(target_arch = "arm"))]
unsafe fn address_of(frame: *mut c_void) -> (usize, bool) {
    unsafe extern "C" {
        fn _Unwind_GetIPInfo(frame: *mut c_void, interrupted: *mut c_int) -> usize;
    }
    let mut interrupted = 0;
    // SAFETY: the caller vouches for the frame.
    let address = unsafe { _Unwind_GetIPInfo(frame, &mut interrupted) };
    (address, interrupted != 0)
}

/// The unwinder of 32-bit ARM does not tell which frame was interrupted, so the handler's own are listed too.
#[cfg(target_arch = "arm")]
unsafe fn address_of(frame: *mut c_void) -> (usize, bool) {
    unsafe extern "C" {
        fn _Unwind_VRS_Get(
            frame: *mut c_void,
            class: c_int,
            register: u32,
            kind: c_int,
            value: *mut usize,
        ) -> c_int;
    }
    const PROGRAM_COUNTER: u32 = 15;
    let mut address = 0;
    // SAFETY: the caller vouches for the frame, and the zeros ask for a core register as 32 bits.
    unsafe { _Unwind_VRS_Get(frame, 0, PROGRAM_COUNTER, 0, &mut address) };
    // The lowest bit only marks Thumb code.
    (address & !1, true)
}

pub fn install() -> io::Result<()> {
    let (page, fd) = ServerPage::create()?;
    INSTALLED.get_or_init(|| Installed {
        page,
        fd,
        pid: std::process::id(),
    });
    threads::install_signal_stack();
    let print = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        print(panic);
        std::process::abort();
    }));
    // SAFETY: both handlers only call `die`.
    unsafe {
        FATAL
            .iter()
            .for_each(|&signal| signals::handle(signal, on_signal));
        on_exit(on_plugin_exit, std::ptr::null_mut());
    }
    Ok(())
}

fn installed() -> &'static Installed {
    INSTALLED.get().expect("the page is made at start-up")
}

pub fn page() -> &'static ServerPage {
    &installed().page
}

pub fn page_fd() -> &'static OwnedFd {
    &installed().fd
}

extern "C" fn on_signal(signal: c_int) {
    die(Cause::Signal, signal)
}

extern "C" fn on_plugin_exit(status: c_int, _: *mut c_void) {
    // A child that the plugin has forked may exit as it likes.
    if std::process::id() == installed().pid && !IS_EXITING.load(SeqCst) {
        die(Cause::Exit, status)
    }
}

/// Ends the process as a host that quits does, with the exit handlers of the plugins' libraries.
pub fn exit_in_order() -> ! {
    IS_EXITING.store(true, SeqCst);
    stderr::release();
    // The stub waits for less than this, but may be gone.
    startup::set_alarm(5);
    // SAFETY: the handlers are the plugins', and a host runs them beside their threads too.
    unsafe { libc::exit(0) }
}

/// Notes that a socket has failed. Unless the stub has closed its end, a plugin has closed this one.
pub fn check_socket(error: &io::Error) {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    if !matches!(error.kind(), UnexpectedEof | BrokenPipe | ConnectionReset) {
        die(Cause::Descriptors, 0);
    }
}

/// Ends the process without running the plugin's exit handlers, which could hang or crash.
pub fn exit(status: i32) -> ! {
    // SAFETY: `_exit` has no preconditions.
    unsafe { libc::_exit(status) }
}

pub fn die(cause: Cause, detail: i32) -> ! {
    if std::process::id() != installed().pid {
        exit(128 + detail);
    }
    let thread = context::thread();
    match DYING.compare_exchange(0, thread, SeqCst, SeqCst) {
        Ok(_) => record(cause, detail),
        // The stack was too broken to walk.
        Err(first) if first == thread => {}
        Err(_) => {
            release_host();
            loop {
                nix::unistd::pause();
            }
        }
    }
    exit(1)
}

fn release_host() {
    context::with_route(|route| {
        if let Route::Ring(ring, _) = route {
            ring.header().set_dying();
            ring.header().reply.release(context::thread());
        }
    });
}

fn record(cause: Cause, detail: i32) {
    let page = page();
    page.detail.store(detail, SeqCst);
    page.place
        .store(context::place().map_or(0, |place| place as u32), SeqCst);
    page.member.store(context::member(), SeqCst);
    page.cause.store(cause as u32, SeqCst);
    release_host();
    // Walking the stack takes the loader's lock, which another thread may never give up.
    startup::set_alarm(1);
    stderr::flush();
    if matches!(cause, Cause::Signal | Cause::Exit) {
        let mut walk = Walk {
            started: cause == Cause::Exit,
            frames: 0,
        };
        // SAFETY: `visit` takes its argument for the `Walk` that it is.
        unsafe { _Unwind_Backtrace(visit, (&raw mut walk).cast()) };
    }
}

struct Walk {
    /// Whether the signal handler's own frames are behind us.
    started: bool,
    frames: usize,
}

extern "C" fn visit(frame: *mut c_void, walk: *mut c_void) -> c_int {
    // SAFETY: the unwinder passes its frame, and the argument that `record` gave it.
    let ((address, is_interrupted), walk) =
        unsafe { (address_of(frame), &mut *walk.cast::<Walk>()) };
    walk.started |= is_interrupted;
    if walk.started && (address != 0 || is_interrupted) {
        // A return address lies just past its call.
        write_frame(address - usize::from(!is_interrupted));
        walk.frames += 1;
    }
    c_int::from(walk.frames >= MAX_FRAMES)
}

fn write_frame(address: usize) {
    // SAFETY: an all-zero `Dl_info` is valid, and `dladdr` accepts any address.
    let place = unsafe {
        let mut place: libc::Dl_info = std::mem::zeroed();
        libc::dladdr(address as *const c_void, &mut place);
        place
    };
    let mut offset = io::Cursor::new([0; 20]);
    let _ = write!(
        offset,
        "{:x}",
        address.wrapping_sub(place.dli_fbase as usize)
    );
    let text = &page().backtrace;
    text.push(
        offset
            .get_ref()
            .split(|&byte| byte == 0)
            .next()
            .unwrap_or(&[]),
    );
    for name in [place.dli_sname, place.dli_fname] {
        text.push(b"\t");
        if !name.is_null() {
            // SAFETY: `dladdr` gives terminated strings.
            let name = unsafe { CStr::from_ptr(name) }.to_bytes();
            // Cut so that the innermost frames are not pushed out of the text.
            text.push(&name[..name.len().min(160)]);
        }
    }
    text.push(b"\n");
}
