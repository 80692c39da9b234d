//! The worker: two queues of fixed size, and whoever empties them.

use std::collections::VecDeque;
use std::ffi::c_void;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::sync::{Mutex, OnceLock};
use std::thread::{self, Thread};

use lv2_sys::{
    LV2_Handle, LV2_Worker_Interface, LV2_Worker_Schedule,
    LV2_Worker_Status_LV2_WORKER_ERR_NO_SPACE as NO_SPACE,
};
use serde::{Deserialize, Serialize};

use crate::{handle_of, lock, narrow};

/// Where a host runs a plugin's work.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Worker {
    /// It offers no worker.
    None,
    /// Inside `schedule_work`, as in an export. Responses follow the same block.
    InLine,
    /// On a thread of its own. Responses follow whichever block ends next.
    Threaded,
}

/// The bytes that a queue holds. They are reserved at once, but touched only when used.
const CAPACITY: usize = 4 << 20;

struct Queue {
    bytes: Mutex<VecDeque<u8>>,
    messages: AtomicUsize,
    /// Where the reader puts one message, so that the plugin can add more while it handles it.
    reading: Mutex<Vec<u8>>,
}

impl Queue {
    fn new(capacity: usize) -> Self {
        Self {
            bytes: Mutex::new(VecDeque::with_capacity(capacity)),
            messages: AtomicUsize::new(0),
            reading: Mutex::new(Vec::with_capacity(capacity)),
        }
    }

    /// # Safety
    /// `data` is NULL or valid for `size` bytes.
    unsafe fn push(&self, size: u32, data: *const c_void) -> u32 {
        let message: &[u8] = match data.is_null() {
            true => &[],
            // SAFETY: the caller's promise.
            false => unsafe { std::slice::from_raw_parts(data.cast(), size as usize) },
        };
        let mut bytes = lock(&self.bytes);
        if bytes.capacity() - bytes.len() < 4 + message.len() {
            return NO_SPACE;
        }
        bytes.extend(narrow(message.len()).to_ne_bytes());
        bytes.extend(message);
        self.messages.fetch_add(1, SeqCst);
        0
    }

    /// Hands out at most `limit` messages, unless a call further up the stack is doing so.
    fn drain(&self, limit: usize, mut handle: impl FnMut(u32, *const c_void)) {
        let Ok(mut message) = self.reading.try_lock() else {
            return;
        };
        for _ in 0..limit {
            let mut bytes = lock(&self.bytes);
            if bytes.is_empty() {
                return;
            }
            let size = u32::from_ne_bytes([(); 4].map(|()| bytes.pop_front().unwrap_or(0)));
            message.clear();
            message.extend(bytes.drain(..size as usize));
            drop(bytes);
            handle(size, message.as_ptr().cast());
            self.messages.fetch_sub(1, SeqCst);
        }
    }
}

pub(crate) struct WorkQueues {
    mode: Worker,
    requests: Queue,
    responses: Queue,
    /// Unknown until `instantiate` returns. Work scheduled before that waits.
    plugin: OnceLock<(LV2_Handle, LV2_Worker_Interface)>,
    thread: OnceLock<Thread>,
    stopping: AtomicBool,
    pub scheduled: AtomicUsize,
}

impl WorkQueues {
    pub fn new(mode: Worker) -> Self {
        let capacity = if mode == Worker::None { 0 } else { CAPACITY };
        Self {
            mode,
            requests: Queue::new(capacity),
            responses: Queue::new(capacity),
            plugin: OnceLock::new(),
            thread: OnceLock::new(),
            stopping: AtomicBool::new(false),
            scheduled: AtomicUsize::new(0),
        }
    }

    pub fn feature(&self) -> LV2_Worker_Schedule {
        LV2_Worker_Schedule {
            handle: handle_of(self),
            schedule_work: Some(schedule),
        }
    }

    /// # Safety
    /// The instance lives until [`Self::stop`] was called and [`Self::serve`] has returned.
    pub unsafe fn attach(&self, instance: LV2_Handle, interface: LV2_Worker_Interface) {
        self.plugin.get_or_init(|| (instance, interface));
        self.wake();
    }

    /// The body of the worker thread.
    pub fn serve(&self) {
        self.thread.get_or_init(thread::current);
        while !self.stopping.load(SeqCst) {
            self.work();
            thread::park();
        }
    }

    pub fn stop(&self) {
        self.stopping.store(true, SeqCst);
    }

    pub fn is_working(&self) -> bool {
        self.requests.messages.load(SeqCst) > 0
    }

    fn wake(&self) {
        match self.thread.get() {
            Some(thread) => thread.unpark(),
            None if self.mode == Worker::InLine => self.work(),
            None => {}
        }
    }

    fn work(&self) {
        if let Some(&(
            instance,
            LV2_Worker_Interface {
                work: Some(work), ..
            },
        )) = self.plugin.get()
        {
            self.requests.drain(usize::MAX, |size, data| {
                // SAFETY: the instance lives, by `attach`, and `drain` admits one caller at a time.
                unsafe { work(instance, Some(respond), handle_of(self), size, data) };
            });
        }
    }

    /// Delivers the responses that are ready, and ends the cycle. For the audio thread.
    pub fn end_run(&self, wrong_handle: bool) {
        let Some(&(instance, interface)) = self.plugin.get() else {
            return;
        };
        let ready = self.responses.messages.load(SeqCst);
        if let (Some(work_response), 1..) = (interface.work_response, ready) {
            self.responses.drain(ready, |size, data| {
                // SAFETY: the instance lives, by `attach`.
                unsafe { work_response(instance, size, data) };
            });
        }
        if let Some(end_run) = interface.end_run {
            // SAFETY: as above. A wrong handle is asked for only with a plugin that should bear it.
            unsafe {
                end_run(if wrong_handle {
                    handle_of(self)
                } else {
                    instance
                })
            };
        }
    }
}

unsafe extern "C" fn schedule(handle: *mut c_void, size: u32, data: *const c_void) -> u32 {
    // SAFETY: the plugin passes the feature's handle.
    let queues = unsafe { &*handle.cast::<WorkQueues>() };
    queues.scheduled.fetch_add(1, SeqCst);
    // SAFETY: the plugin passes a message of that size.
    let status = unsafe { queues.requests.push(size, data) };
    queues.wake();
    status
}

unsafe extern "C" fn respond(handle: *mut c_void, size: u32, data: *const c_void) -> u32 {
    // SAFETY: the plugin passes the handle that `work` got, and a message of that size.
    unsafe { (*handle.cast::<WorkQueues>()).responses.push(size, data) }
}
