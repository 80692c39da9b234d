//! The worker extension: through the host's worker, or the server's own where that cannot be used.
//!
//! The server's own worker runs in line while the host is not live, so that an export is repeatable,
//! and on a thread otherwise.

use std::collections::VecDeque;
use std::ffi::c_void;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Condvar, Mutex, PoisonError, Weak, mpsc};

use lv2_sys::{
    LV2_Worker_Respond_Function, LV2_Worker_Schedule,
    LV2_Worker_Status_LV2_WORKER_ERR_NO_SPACE as NO_SPACE,
    LV2_Worker_Status_LV2_WORKER_ERR_UNKNOWN as UNKNOWN,
    LV2_Worker_Status_LV2_WORKER_SUCCESS as SUCCESS,
};
use shm_protocol::lock;
use shm_protocol::lv2::abi::bytes;
use shm_protocol::lv2::uris;
use shm_protocol::narrow;
use shm_protocol::rpc::channel::{Channel, Forever};
use shm_protocol::rpc::message::{
    self, Answer, Call, Callback, FromServer, MAX_WORK_SIZE, Notice, Reply, Scope,
};
use shm_protocol::shm::server_page::{HANG_SIGNAL, Place};
use shm_protocol::sys::futex::MILLISECOND;
use shm_protocol::try_lock;

use crate::crash::context::{self, Route};
use crate::host::Host;
use crate::host::urid;
use crate::instance::Member;
use crate::plugin::Plugin;
use crate::sys::signals::Timer;
use crate::sys::threads;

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

#[derive(Default)]
pub struct Worker {
    uses_hosts: bool,
    /// Whether work has gone to the host since the audio thread last looked.
    scheduled: AtomicBool,
    member: Mutex<Weak<Member>>,
    requests: Mutex<Requests>,
    requested: Condvar,
    /// Held inside the plugin's `work`, which must never run twice at once.
    working: Mutex<Vec<u8>>,
    responses: Mutex<(Queue, Vec<u8>)>,
    has_responses: AtomicBool,
}

impl Worker {
    pub fn new(uses_hosts: bool) -> Self {
        Self {
            uses_hosts,
            ..Self::default()
        }
    }

    pub fn start(&'static self, member: &Arc<Member>) -> io::Result<()> {
        *lock(&self.member) = Arc::downgrade(member);
        if self.uses_hosts || member.plugin.extensions.worker.is_none() {
            return Ok(());
        }
        lock(&self.requests).queue.0.reserve(RESERVED);
        lock(&self.responses).1.reserve(RESERVED);
        let member = Arc::clone(member);
        threads::spawn("worker", move || {
            // No host thread waits for this one, so it times its own calls.
            let alarm = Timer::new(libc::CLOCK_MONOTONIC, HANG_SIGNAL);
            let limit = u64::from(member.description.settings.call_timeout_ms) * MILLISECOND;
            let set_alarm = |delay| alarm.iter().for_each(|alarm| alarm.set(delay, 0));
            let is_idle =
                |requests: &mut Requests| requests.queue.0.is_empty() && !requests.is_closed;
            while !self
                .requested
                .wait_while(lock(&self.requests), is_idle)
                .unwrap_or_else(PoisonError::into_inner)
                .is_closed
            {
                context::enter(member.host.member, Route::Nowhere, || {
                    self.drain(&member, || set_alarm(limit));
                    set_alarm(0);
                });
            }
        })
        .map(drop)
    }

    /// Does the work that is queued, and waits for any that has begun.
    pub fn finish(&self, member: &Member) {
        self.drain(member, || ());
    }

    fn drain(&self, member: &Member, before_each: impl Fn()) {
        if member.plugin.extensions.worker.is_some() {
            let mut request = lock(&self.working);
            while lock(&self.requests).queue.pop(&mut request) {
                before_each();
                // In line, the frame of `schedule_work` would pass for an exception's handler.
                threads::without_catching(|| {
                    work(member, Some(keep_response), &request);
                });
            }
        }
    }

    /// Like [`Self::finish`], but without waiting if nothing is queued.
    pub fn finish_queued(&self, member: &Member) {
        if !lock(&self.requests).queue.0.is_empty() {
            self.finish(member);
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
        *lock(&self.member) = Weak::new();
    }

    #[inline]
    pub fn take_scheduled(&self) -> bool {
        self.scheduled.load(SeqCst) && self.scheduled.swap(false, SeqCst)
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

    fn schedule(&self, host: &Host, scope: Scope, request: &[u8]) -> u32 {
        if self.uses_hosts
            && let Answer::Number(status) = host.ask(Callback::Schedule(scope, request))
        {
            self.scheduled.store(true, SeqCst);
            return status;
        }
        let status = lock(&self.requests).queue.push(request);
        let is_offline_block = host.with_route(|route| matches!(route, Route::Ring(_, false)));
        if is_offline_block && context::place() != Some(Place::Work) {
            let member = lock(&self.member).upgrade();
            member.iter().for_each(|member| self.finish(member));
        } else {
            self.requested.notify_one();
        }
        status
    }
}

/// Passes a worker message to `send`, unless it is too large to cross.
///
/// # Safety
/// `handle` is a host's, and `data` has `size` bytes.
unsafe fn pass(
    handle: *mut c_void,
    size: u32,
    data: *const c_void,
    send: impl FnOnce(&Host, &[u8]) -> u32,
) -> u32 {
    // SAFETY: the caller vouches for both.
    let (host, message) = unsafe { (Host::from_handle(handle), bytes(data, size as usize)) };
    if message.len() <= MAX_WORK_SIZE {
        return send(host, message);
    }
    let text = format!(
        "lv2bridge: a worker message of {size} bytes is past the limit of {} MiB\n",
        MAX_WORK_SIZE >> 20
    );
    host.tell(Notice::Log(
        urid::map(host, uris::LOG_ERROR),
        text.as_bytes(),
    ));
    NO_SPACE
}

pub fn feature(host: &'static Host, scope: Scope) -> LV2_Worker_Schedule {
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
            pass(handle, size, data, |host, request| {
                host.worker.schedule(host, scope, request)
            })
        }
    }
    LV2_Worker_Schedule {
        handle: host.handle(),
        schedule_work: Some(if scope == Scope::Call {
            schedule::<true>
        } else {
            schedule::<false>
        }),
    }
}

unsafe extern "C" fn keep_response(handle: *mut c_void, size: u32, data: *const c_void) -> u32 {
    let keep = |host: &Host, response: &[u8]| {
        let mut responses = lock(&host.worker.responses);
        host.worker.has_responses.store(true, SeqCst);
        responses.0.push(response)
    };
    // SAFETY: the plugin passes the handle that `work` gave it, and its message.
    unsafe { pass(handle, size, data, keep) }
}

unsafe extern "C" fn forward_response(handle: *mut c_void, size: u32, data: *const c_void) -> u32 {
    // SAFETY: as for `keep_response`.
    unsafe {
        pass(handle, size, data, |host, response| {
            host.ask_number(Callback::Respond(response), UNKNOWN)
        })
    }
}

fn work(member: &Member, respond: LV2_Worker_Respond_Function, request: &[u8]) -> u32 {
    let Some(work) = member
        .plugin
        .extensions
        .worker
        .and_then(|interface| interface.work)
    else {
        return UNKNOWN;
    };
    // SAFETY: the instance is live, and the request is one that it made.
    context::at(Place::Work, || unsafe {
        work(
            member.plugin.handle,
            respond,
            member.host.handle(),
            narrow(request.len()),
            request.as_ptr().cast(),
        )
    })
}

/// Audio thread: gives the plugin a response.
pub fn respond(plugin: &Plugin, response: &[u8]) {
    if let Some(respond) = plugin
        .extensions
        .worker
        .and_then(|interface| interface.work_response)
    {
        // SAFETY: the instance is live, and the response is one that it made.
        context::at(Place::WorkResponse, || unsafe {
            respond(
                plugin.handle,
                narrow(response.len()),
                response.as_ptr().cast(),
            )
        });
    }
}

/// Audio thread: tells the plugin that the cycle's responses are all there.
#[inline(never)]
pub fn end_run(plugin: &Plugin) {
    if let Some(end_run) = plugin
        .extensions
        .worker
        .and_then(|interface| interface.end_run)
    {
        // SAFETY: the instance is live.
        context::at(Place::EndRun, || unsafe { end_run(plugin.handle) });
    }
}

/// Starts the thread that stands in for the host's worker thread, and returns its id.
pub fn serve(member: &Arc<Member>, channel: Channel) -> io::Result<u32> {
    let (member, (started, thread)) = (Arc::clone(member), mpsc::sync_channel(1));
    threads::spawn("work", move || {
        let _ = started.send(context::thread());
        while let Ok(Call::Work(request)) = channel
            .receive(&mut Forever)
            .and_then(|call| message::decode(&call.bytes))
        {
            let working = lock(&member.host.worker.working);
            if lock(&member.host.worker.requests).is_closed {
                break;
            }
            let status = context::enter(member.host.member, Route::Channel(&channel), || {
                work(&member, Some(forward_response), &request)
            });
            drop(working);
            let _ = channel.send(
                &FromServer::Reply(Reply::Status(status)),
                None,
                &mut Forever,
            );
        }
    })?;
    thread.recv().map_err(io::Error::other)
}
