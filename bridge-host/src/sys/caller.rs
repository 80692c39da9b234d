//! What a call takes to the server of the thread that makes it.

use std::os::unix::ffi::OsStringExt;
use std::sync::Mutex;

use shm_protocol::lock;
use shm_protocol::rpc::message::Caller;
use shm_protocol::sys::fpu;
use shm_protocol::sys::scheduling::Priority;

use super::{process, thread};

/// That of the host's last call.
static LAST: Mutex<Option<Caller>> = Mutex::new(None);

/// The calling thread's, but for its locale. The host may be changing that on another thread.
pub fn without_locale() -> Caller {
    let directory = std::env::current_dir().unwrap_or_default().into_os_string();
    Caller {
        directory: directory.into_vec().into(),
        fpu: fpu::mode(),
        priority: Priority::current(),
        ..Caller::default()
    }
}

/// The calling thread's if it is the host's. A thread of the stub's stands in for the host's last call.
pub fn current() -> Caller {
    if thread::is_the_stubs() {
        return lock(&LAST).clone().unwrap_or_default();
    }
    let caller = Caller {
        locale: process::locale(),
        ..without_locale()
    };
    *lock(&LAST) = Some(Caller {
        priority: Priority::default(),
        ..caller.clone()
    });
    caller
}

/// Frees the copy, before the library is unloaded.
pub fn forget() {
    shm_protocol::try_lock(&LAST).map(|mut last| last.take());
}
