//! The stub's threads: small, of normal priority, and deaf to the host's signals.

use std::cell::Cell;
use std::ffi::c_void;
use std::io;
use std::mem::MaybeUninit;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::ptr;
use std::time::{Duration, SystemTime};

use nix::sys::signal::{SigSet, SigmaskHow};
use shm_protocol::sys::{clock, scheduling};

/// A host that calls `mlockall` pays for all of it, once for each instance.
const STACK_SIZE: usize = 192 << 10;

thread_local!(static IS_THE_STUBS: Cell<bool> = const { Cell::new(false) });

/// Whether the calling thread is one of the stub's, of which the host knows nothing.
pub fn is_the_stubs() -> bool {
    IS_THE_STUBS.get()
}

/// Runs `body`, and gives `otherwise` if it panics.
#[inline(always)]
pub fn guard<T>(otherwise: T, body: impl FnOnce() -> T) -> T {
    catch_unwind(AssertUnwindSafe(body)).unwrap_or(otherwise)
}

/// Runs `body`, and gives its message if it panics.
pub fn catch<T>(body: impl FnOnce() -> T) -> Result<T, String> {
    catch_unwind(AssertUnwindSafe(body)).map_err(|panic| {
        let text = panic.downcast_ref::<String>().map(String::as_str);
        text.or(panic.downcast_ref().copied())
            .unwrap_or("a panic")
            .into()
    })
}

struct Start {
    name: &'static std::ffi::CStr,
    body: Box<dyn FnOnce() + Send>,
}

pub struct Thread(libc::pthread_t);

extern "C" fn begin(start: *mut c_void) -> *mut c_void {
    // SAFETY: `spawn` made this box for this thread.
    let start = unsafe { Box::from_raw(start.cast::<Start>()) };
    let _ = nix::sys::prctl::set_name(start.name);
    scheduling::set_priority(0, libc::SCHED_OTHER);
    IS_THE_STUBS.set(true);
    guard((), start.body);
    ptr::null_mut()
}

impl Thread {
    pub fn spawn(
        name: &'static std::ffi::CStr,
        body: impl FnOnce() + Send + 'static,
    ) -> io::Result<Self> {
        let mask = SigSet::all().thread_swap_mask(SigmaskHow::SIG_SETMASK)?;
        let start = Box::into_raw(Box::new(Start {
            name,
            body: Box::new(body),
        }));
        let mut thread = 0;
        // SAFETY: the attributes are initialised before use, and the box goes to the thread if one is made.
        let status = unsafe {
            let mut attributes = MaybeUninit::uninit();
            libc::pthread_attr_init(attributes.as_mut_ptr());
            libc::pthread_attr_setstacksize(attributes.as_mut_ptr(), STACK_SIZE);
            let mut status =
                libc::pthread_create(&mut thread, attributes.as_ptr(), begin, start.cast());
            libc::pthread_attr_destroy(attributes.as_mut_ptr());
            if status == libc::EINVAL {
                // The host's thread-local data does not fit in a small stack.
                status = libc::pthread_create(&mut thread, ptr::null(), begin, start.cast());
            }
            if status != 0 {
                drop(Box::from_raw(start));
            }
            status
        };
        let _ = mask.thread_set_mask();
        if status == 0 {
            Ok(Self(thread))
        } else {
            Err(io::Error::from_raw_os_error(status))
        }
    }

    pub fn join(self) {
        // SAFETY: the thread is joinable, and this consumes its only handle.
        unsafe { libc::pthread_join(self.0, ptr::null_mut()) };
    }

    /// Joins unless that takes longer than `limit`.
    pub fn join_within(self, limit: Duration) {
        let until = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default() + limit;
        let until = clock::timespec(until);
        // SAFETY: as for `join`.
        unsafe { libc::pthread_timedjoin_np(self.0, ptr::null_mut(), &until) };
    }
}
