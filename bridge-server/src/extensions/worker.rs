//! The worker extension: through the host's worker, or the server's own where that cannot be used.
//!
//! The server's own worker runs in line while the host is not live, so that an export is repeatable,
//! and on a thread otherwise.

use std::collections::{BTreeMap, VecDeque};
use std::ffi::c_void;
use std::io;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak};
use std::time::Duration;

use lv2_sys::{
    LV2_Worker_Interface, LV2_Worker_Respond_Function, LV2_Worker_Schedule,
    LV2_Worker_Status_LV2_WORKER_ERR_NO_SPACE as NO_SPACE,
    LV2_Worker_Status_LV2_WORKER_ERR_UNKNOWN as UNKNOWN,
    LV2_Worker_Status_LV2_WORKER_SUCCESS as SUCCESS,
};
use shm_protocol::formats::description::Interface;
use shm_protocol::lv2::abi::bytes;
use shm_protocol::rpc::message::{Answer, Callback, MAX_WORK_SIZE, Reply, Scope};
use shm_protocol::shm::server_page::{HANG_SIGNAL, Place};
use shm_protocol::sys::clock;
use shm_protocol::{lock, narrow, try_lock};

use crate::crash::context::{self, Route};
use crate::crash::threads;
use crate::host::{Change, Host};
use crate::instance::Instance;
use crate::plugin::Plugin;
use crate::sys::signals::Timer;

/// The workers of the instances that exist, by id.
static OPEN: Mutex<BTreeMap<u32, &'static Worker>> = Mutex::new(BTreeMap::new());

/// How many bytes may wait in each direction.
const QUEUE_SIZE: usize = 8 * MAX_WORK_SIZE;
/// Reserved ahead, so that usual messages need no allocation on the audio thread.
const RESERVED: usize = 16 << 10;

/// Messages, each after its length.
#[derive(Default)]
struct Queue(VecDeque<u8>);

impl Queue {
    fn push(&mut self, message: &[u8]) -> u32 {
        if self.0.len() + message.len() > QUEUE_SIZE {
            return NO_SPACE;
        }
        self.0.extend(narrow(message.len()).to_ne_bytes());
        self.0.extend(message);
        SUCCESS
    }

    fn pop(&mut self, message: &mut Vec<u8>) -> bool {
        let mut size = [0; 4];
        if io::Read::read_exact(&mut self.0, &mut size).is_err() {
            return false;
        }
        message.clear();
        message.extend(self.0.drain(..u32::from_ne_bytes(size) as usize));
        true
    }
}

#[derive(Default)]
struct Requests {
    queue: Queue,
    is_closed: bool,
}

/// Like its [`Host`], it is never freed.
pub struct Worker {
    host: &'static Host,
    uses_hosts: bool,
    /// How often work was scheduled so far.
    scheduled: AtomicU32,
    /// Whether work has gone to the host since the audio thread last looked.
    has_sent: AtomicBool,
    instance: Mutex<Weak<Instance>>,
    requests: Mutex<Requests>,
    requested: Condvar,
    /// Held inside the plugin's `work`, which must never run twice at once.
    working: Mutex<Vec<u8>>,
    responses: Mutex<(Queue, Vec<u8>)>,
    has_responses: AtomicBool,
}

impl Worker {
    pub fn new(host: &'static Host, uses_hosts: bool) -> &'static Self {
        let worker = Box::leak(Box::new(Self {
            host,
            uses_hosts,
            scheduled: 0.into(),
            has_sent: false.into(),
            instance: Mutex::default(),
            requests: Mutex::default(),
            requested: Condvar::new(),
            working: Mutex::default(),
            responses: Mutex::default(),
            has_responses: false.into(),
        }));
        lock(&OPEN).insert(host.member, worker);
        worker
    }

    pub fn feature(&'static self, scope: Scope) -> LV2_Worker_Schedule {
        unsafe extern "C" fn schedule<const IN_CALL: bool>(
            handle: *mut c_void,
            size: u32,
            data: *const c_void,
        ) -> u32 {
            let scope = if IN_CALL {
                Scope::Call
            } else {
                Scope::Instance
            };
            // SAFETY: the plugin passes the feature's handle and its message.
            unsafe {
                pass(handle, size, data, |worker, request| {
                    worker.schedule(scope, request)
                })
            }
        }
        LV2_Worker_Schedule {
            handle: std::ptr::from_ref(self).cast_mut().cast(),
            schedule_work: Some(if scope == Scope::Call {
                schedule::<true>
            } else {
                schedule::<false>
            }),
        }
    }

    pub fn start(&'static self, instance: &Arc<Instance>) -> io::Result<()> {
        *lock(&self.instance) = Arc::downgrade(instance);
        if self.uses_hosts || !instance.plugin.has(Interface::Worker) {
            return Ok(());
        }
        lock(&self.requests).queue.0.reserve(RESERVED);
        lock(&self.responses).1.reserve(RESERVED);
        let instance = Arc::clone(instance);
        threads::spawn("worker", move || {
            // No host thread waits for this one, so it times its own calls.
            let alarm = Timer::new(libc::CLOCK_MONOTONIC, HANG_SIGNAL);
            let limit = clock::milliseconds(instance.description.settings.call_timeout_ms);
            let set_alarm = |delay| {
                alarm
                    .iter()
                    .for_each(|alarm| alarm.set(delay, Duration::ZERO))
            };
            let is_idle =
                |requests: &mut Requests| requests.queue.0.is_empty() && !requests.is_closed;
            while !self
                .requested
                .wait_while(lock(&self.requests), is_idle)
                .unwrap_or_else(PoisonError::into_inner)
                .is_closed
            {
                context::enter(self.host.member, Route::Nowhere, || {
                    self.drain(&instance, || set_alarm(limit));
                    set_alarm(Duration::ZERO);
                });
            }
        })
        .map(drop)
    }

    /// Does the work that is queued, and waits for any that has begun.
    pub fn finish(&self, instance: &Instance) {
        self.drain(instance, || ());
    }

    fn drain(&self, instance: &Instance, before_each: impl Fn()) {
        if instance.plugin.has(Interface::Worker) {
            let mut request = lock(&self.working);
            while lock(&self.requests).queue.pop(&mut request) {
                before_each();
                // In line, the frame of `schedule_work` would pass for an exception's handler.
                threads::without_catching(|| {
                    self.work(instance, Some(keep_response), &request);
                });
            }
        }
    }

    /// Like [`Self::finish`], but without waiting if nothing is queued.
    pub fn finish_queued(&self, instance: &Instance) {
        if !lock(&self.requests).queue.0.is_empty() {
            self.finish(instance);
        }
    }

    /// Drops what is queued, ends the thread, and waits for work that has begun.
    pub fn clear(&self) {
        *lock(&self.requests) = Requests {
            queue: Queue::default(),
            is_closed: true,
        };
        self.requested.notify_all();
        *lock(&self.working) = Vec::new();
        *lock(&self.responses) = Default::default();
        *lock(&self.instance) = Weak::new();
        lock(&OPEN).remove(&self.host.member);
    }

    pub fn scheduled(&self) -> u32 {
        self.scheduled.load(SeqCst)
    }

    /// Whether work has gone to the host since the last look.
    #[inline]
    pub fn take_sent(&self) -> bool {
        self.has_sent.load(SeqCst) && self.has_sent.swap(false, SeqCst)
    }

    /// Whether the server's own worker has work or a response under way.
    pub fn is_busy(&self) -> bool {
        try_lock(&self.working).is_none()
            || try_lock(&self.requests).is_none_or(|requests| !requests.queue.0.is_empty())
            || self.has_responses.load(SeqCst)
    }

    /// Audio thread: gives the plugin the responses of the server's own worker, and says if there were any.
    #[inline]
    pub fn deliver(&self, plugin: &Plugin) -> bool {
        if !self.has_responses.load(SeqCst) {
            return false;
        }
        let Some(mut responses) = try_lock(&self.responses) else {
            return false;
        };
        self.has_responses.store(false, SeqCst);
        // Only those that are here now: a response may schedule more work, in line.
        let (mut queue, mut response) = std::mem::take(&mut *responses);
        drop(responses);
        while queue.pop(&mut response) {
            respond(plugin, &response);
        }
        let mut responses = lock(&self.responses);
        responses.1 = response;
        if responses.0.0.is_empty() {
            responses.0 = queue;
        }
        true
    }

    fn schedule(&self, scope: Scope, request: &[u8]) -> u32 {
        self.scheduled.fetch_add(1, SeqCst);
        if self.uses_hosts
            && let Answer::Number(status) = self.host.ask(Callback::Schedule(scope, request))
        {
            self.has_sent.store(true, SeqCst);
            return status;
        }
        let status = lock(&self.requests).queue.push(request);
        self.host.with_route(|route| match route {
            Route::Ring(ring, false) if context::place() != Some(Place::Work) => {
                let instance = lock(&self.instance).upgrade();
                ring.header().working.store(1, SeqCst);
                instance.iter().for_each(|instance| self.finish(instance));
                ring.header().working.store(0, SeqCst);
            }
            _ => self.requested.notify_one(),
        });
        status
    }

    /// Does work that has come through the host's worker.
    pub fn work_for_host(&self, instance: &Instance, request: &[u8]) -> Reply {
        let _working = lock(&self.working);
        if lock(&self.requests).is_closed {
            return Reply::Status(UNKNOWN);
        }
        Reply::Status(self.work(instance, Some(forward_response), request))
    }

    fn work(
        &self,
        instance: &Instance,
        respond: LV2_Worker_Respond_Function,
        request: &[u8],
    ) -> u32 {
        let Some((
            &LV2_Worker_Interface {
                work: Some(work), ..
            },
            handle,
        )) = interface(&instance.plugin)
        else {
            return UNKNOWN;
        };
        let target = std::ptr::from_ref(self).cast_mut().cast();
        // SAFETY: the instance is live, and the request is one that it made.
        let status = context::at(Place::Work, || unsafe {
            work(
                handle,
                respond,
                target,
                narrow(request.len()),
                request.as_ptr().cast(),
            )
        });
        // Some plugins change their state right there, and send no response.
        self.host.note_change(Change::Made);
        status
    }
}

fn interface(plugin: &Plugin) -> Option<(&LV2_Worker_Interface, *mut c_void)> {
    // SAFETY: this is the interface's type.
    unsafe { plugin.interface(Interface::Worker) }
}

/// Passes a worker message to `send`, unless it is too large to cross.
///
/// # Safety
/// `handle` points to a worker, and `data` has `size` bytes.
unsafe fn pass(
    handle: *mut c_void,
    size: u32,
    data: *const c_void,
    send: impl FnOnce(&Worker, &[u8]) -> u32,
) -> u32 {
    // SAFETY: the caller vouches for both, and a worker is never freed.
    let (mut worker, message): (&'static Worker, _) =
        unsafe { (&*handle.cast(), bytes(data, size as usize)) };
    let member = worker.host.or_current().member;
    if member != worker.host.member {
        worker = lock(&OPEN).get(&member).copied().unwrap_or(worker);
    }
    if message.len() <= MAX_WORK_SIZE {
        return send(worker, message);
    }
    let limit = MAX_WORK_SIZE >> 20;
    worker.host.complain(&format!(
        "a worker message of {size} bytes is past the limit of {limit} MiB"
    ));
    NO_SPACE
}

unsafe extern "C" fn keep_response(handle: *mut c_void, size: u32, data: *const c_void) -> u32 {
    let keep = |worker: &Worker, response: &[u8]| {
        let mut responses = lock(&worker.responses);
        worker.has_responses.store(true, SeqCst);
        responses.0.push(response)
    };
    // SAFETY: the plugin passes the handle that `work` gave it, and its message.
    unsafe { pass(handle, size, data, keep) }
}

unsafe extern "C" fn forward_response(handle: *mut c_void, size: u32, data: *const c_void) -> u32 {
    let forward = |worker: &Worker, response: &[u8]| {
        worker.host.ask_number(Callback::Respond(response), UNKNOWN)
    };
    // SAFETY: as for `keep_response`.
    unsafe { pass(handle, size, data, forward) }
}

/// Audio thread: gives the plugin a response.
pub fn respond(plugin: &Plugin, response: &[u8]) {
    if let Some((
        &LV2_Worker_Interface {
            work_response: Some(respond),
            ..
        },
        handle,
    )) = interface(plugin)
    {
        // SAFETY: the instance is live, and the response is one that it made.
        context::at(Place::WorkResponse, || unsafe {
            respond(handle, narrow(response.len()), response.as_ptr().cast())
        });
    }
}

pub fn has_end_run(plugin: &Plugin) -> bool {
    interface(plugin).is_some_and(|(interface, _)| interface.end_run.is_some())
}

/// Audio thread: tells the plugin that the cycle's responses are all there.
#[inline(never)]
pub fn end_run(plugin: &Plugin) {
    if let Some((
        &LV2_Worker_Interface {
            end_run: Some(end_run),
            ..
        },
        handle,
    )) = interface(plugin)
    {
        // SAFETY: the instance is live.
        context::at(Place::EndRun, || unsafe { end_run(handle) });
    }
}
