//! How every thread in the server starts, the plugin's own included.
//!
//! The server defines `pthread_create`, so that a plugin's threads pass through it. Each gets all the
//! host's cores, although the audio thread that may have started it is held to one; the priority that
//! it would inherit in the host; a stack for the crash handler; and the member to blame if it fails.

use std::cell::OnceCell;
use std::ffi::{c_int, c_void};
use std::thread::JoinHandle;
use std::{io, ptr};

use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::memory::Pages;
use shm_protocol::sys::scheduling;

use crate::crash::context::{self, Route};
use crate::sys::cores;

/// What hosts commonly give the threads that call plugins, but less where address space is short.
const STACK_SIZE: usize = if size_of::<usize>() == 8 {
    8 << 20
} else {
    2 << 20
};
const SIGNAL_STACK_SIZE: usize = 64 << 10;

pub fn spawn(name: &str, body: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    // Started outside any member, so that it does not count as a plugin's own.
    context::enter(0, Route::Nowhere, || {
        std::thread::Builder::new()
            .name(name.into())
            .stack_size(STACK_SIZE)
            .spawn(|| without_catching(body))
    })
}

/// Runs a thread's `body` so that a plugin's exception finds no handler, and ends the server where it
/// was thrown. Rust's runtime would catch it, after unwinding the stack that the report needs.
pub fn without_catching<F: FnOnce()>(body: F) {
    unsafe extern "C" {
        fn lv2bridge_call_behind_barrier(
            function: unsafe extern "C-unwind" fn(*mut c_void),
            argument: *mut c_void,
        );
    }
    // A function that may not unwind would count as a handler too.
    unsafe extern "C-unwind" fn call<F: FnOnce()>(body: *mut c_void) {
        // SAFETY: the argument is the `Option` below.
        if let Some(body) = unsafe { &mut *body.cast::<Option<F>>() }.take() {
            body();
        }
    }
    let mut body = Some(body);
    // SAFETY: the argument outlives the call. A panic ends the process before it unwinds.
    unsafe { lv2bridge_call_behind_barrier(call::<F>, (&raw mut body).cast()) }
}

struct SignalStack(Pages);

/// Gives the calling thread a stack on which the crash handler runs even after a stack overflow.
pub fn install_signal_stack() {
    thread_local!(static STACK: OnceCell<SignalStack> = const { OnceCell::new() });
    if let Ok(pages) = Pages::new(SIGNAL_STACK_SIZE) {
        STACK.with(|stack| stack.get_or_init(|| SignalStack(pages)).announce(0));
    }
}

impl SignalStack {
    fn announce(&self, flags: c_int) {
        let stack = libc::stack_t {
            ss_sp: self.0.as_raw().cast(),
            ss_flags: flags,
            ss_size: SIGNAL_STACK_SIZE,
        };
        // SAFETY: the memory stays mapped until `drop` has withdrawn it.
        unsafe { libc::sigaltstack(&stack, ptr::null_mut()) };
    }
}

impl Drop for SignalStack {
    fn drop(&mut self) {
        self.announce(libc::SS_DISABLE);
    }
}

/// It may unwind, because `pthread_exit` and cancellation do.
type Routine = unsafe extern "C-unwind" fn(*mut c_void) -> *mut c_void;
type Create = unsafe extern "C" fn(
    *mut libc::pthread_t,
    *const libc::pthread_attr_t,
    Routine,
    *mut c_void,
) -> c_int;

#[derive(Clone, Copy)]
struct Start {
    routine: Routine,
    argument: *mut c_void,
    member: u32,
    origin: Option<Place>,
    /// The priority to take, unless the thread has the right one anyway.
    priority: Option<u16>,
}

#[unsafe(no_mangle)]
unsafe extern "C" fn pthread_create(
    thread: *mut libc::pthread_t,
    attributes: *const libc::pthread_attr_t,
    routine: Routine,
    argument: *mut c_void,
) -> c_int {
    // SAFETY: the next `pthread_create` is the C library's, which has this type.
    let Some(create) = (unsafe {
        std::mem::transmute::<*mut c_void, Option<Create>>(libc::dlsym(
            libc::RTLD_NEXT,
            c"pthread_create".as_ptr(),
        ))
    }) else {
        return libc::ENOSYS;
    };
    let in_block = context::with_route(|route| matches!(route, Route::Ring(..)));
    let mut inherits = libc::PTHREAD_INHERIT_SCHED;
    if !attributes.is_null() {
        // SAFETY: the caller passes initialised attributes.
        unsafe { libc::pthread_attr_getinheritsched(attributes, &mut inherits) };
    }
    let priority = Some(context::priority_to_pass_on()).filter(|&level| {
        inherits == libc::PTHREAD_INHERIT_SCHED && context::member() != 0 && (in_block || level > 0)
    });
    let start = Box::into_raw(Box::new(Start {
        routine,
        argument,
        member: context::member(),
        origin: context::place(),
        priority,
    }));
    // SAFETY: the caller's arguments are passed on, and `begin` takes the box.
    let create = || unsafe { create(thread, attributes, begin, start.cast()) };
    let status = if in_block {
        cores::with_all(create)
    } else {
        create()
    };
    if status != 0 {
        // SAFETY: no thread was made, so the box is still ours.
        drop(unsafe { Box::from_raw(start) });
    }
    status
}

unsafe extern "C-unwind" fn begin(start: *mut c_void) -> *mut c_void {
    // SAFETY: `pthread_create` made this box for this thread. It is freed here, so that this frame
    // has nothing to drop if the routine never returns.
    let start = *unsafe { Box::from_raw(start.cast::<Start>()) };
    install_signal_stack();
    if start.member != 0 {
        context::belong_to(start.member, start.origin);
    }
    if let Some(level) = start.priority {
        scheduling::set_priority(level, libc::SCHED_OTHER);
        context::pass_on_priority(level);
    }
    // SAFETY: this is the call that `pthread_create` was asked for.
    unsafe { (start.routine)(start.argument) }
}
