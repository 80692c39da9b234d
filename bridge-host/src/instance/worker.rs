//! The worker interface, through which the plugin's work takes the host's own path.
//!
//! Each message that the host carries starts with the generation of the link that it belongs to. Work
//! and responses hold pointers into their server, so a successor must never get them.

use std::ffi::c_void;
use std::io;
use std::ptr;
use std::sync::atomic::{AtomicPtr, AtomicU32, Ordering::SeqCst};

use lv2_sys::{
    LV2_Worker_Interface, LV2_Worker_Respond_Function, LV2_Worker_Schedule,
    LV2_Worker_Status_LV2_WORKER_ERR_NO_SPACE as NO_SPACE,
    LV2_Worker_Status_LV2_WORKER_ERR_UNKNOWN as UNKNOWN,
    LV2_Worker_Status_LV2_WORKER_SUCCESS as SUCCESS,
};
use shm_protocol::lv2::abi;
use shm_protocol::lv2::atom::{pair, word};
use shm_protocol::narrow;
use shm_protocol::rpc::message::{Answer, Call, Callback, MAX_WORK_SIZE, Reply};
use shm_protocol::shm::layout::RESPONSES_SIZE;
use shm_protocol::sys::memory::{Cursor, Pages};

use crate::instance::Instance;
use crate::lv2::entry;
use crate::server::link::{Link, Manner};
use crate::sys::cancellation::{Held, uninterrupted};

/// The generation, padded so that the message keeps its alignment.
pub const PREFIX: usize = 8;

pub static INTERFACE: LV2_Worker_Interface = LV2_Worker_Interface {
    work: Some(
        uninterrupted!(work_entry(handle: *mut c_void, respond: LV2_Worker_Respond_Function, target: *mut c_void, size: u32, data: *const c_void) -> u32),
    ),
    work_response: Some(
        uninterrupted!(work_response(handle: *mut c_void, size: u32, data: *const c_void) -> u32),
    ),
    end_run: Some(uninterrupted!(end_run(handle: *mut c_void) -> u32)),
};

/// The instances whose plugin waits for `end_run`. PipeWire passes that call a wrong handle, so a
/// handle is only trusted if it is here. Without a place here, the call comes before the next block.
static OWED: [AtomicPtr<c_void>; 32] = [const { AtomicPtr::new(ptr::null_mut()) }; 32];

/// What an instance has under way in the host's worker.
#[derive(Default)]
pub struct Pending {
    messages: AtomicU32,
    /// Not zero while a call outside `run` schedules, and so cannot take a response.
    scheduling: AtomicU32,
}

impl Pending {
    #[inline]
    pub fn is_any(&self) -> bool {
        self.messages.load(SeqCst) != 0
    }

    /// Counts a response as delivered, and says whether the plugin can be given it now.
    pub fn take_response(&self) -> bool {
        self.finish();
        self.scheduling.load(SeqCst) == 0
    }

    fn finish(&self) {
        let _ = self
            .messages
            .fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1));
    }
}

impl Link {
    /// Hands a message to the host's `send`, with its prefix. `room` holds both.
    fn pass_to_host(
        &self,
        message: &[u8],
        room: &mut [u8],
        send: impl FnOnce(u32, *const c_void) -> u32,
    ) -> u32 {
        let Some(whole) = room
            .get_mut(..PREFIX + message.len())
            .filter(|_| message.len() <= MAX_WORK_SIZE)
        else {
            return NO_SPACE;
        };
        whole[..PREFIX].copy_from_slice(&pair(self.generation, 0));
        whole[PREFIX..].copy_from_slice(message);
        self.host.work.messages.fetch_add(1, SeqCst);
        let status = send(narrow(whole.len()), whole.as_ptr().cast());
        if status != SUCCESS {
            self.host.work.finish();
        }
        status
    }

    /// Schedules work with the host, without allocating.
    pub fn schedule(
        &self,
        feature: Option<&LV2_Worker_Schedule>,
        request: &[u8],
        room: &mut [u8],
    ) -> Answer {
        let Some(&LV2_Worker_Schedule {
            handle,
            schedule_work: Some(schedule),
        }) = feature
        else {
            return Answer::Nothing;
        };
        // SAFETY: this is the call that the feature defines.
        Answer::Number(self.pass_to_host(request, room, |size, data| unsafe {
            schedule(handle, size, data)
        }))
    }

    pub fn schedule_outside_run(
        &self,
        feature: Option<&LV2_Worker_Schedule>,
        request: &[u8],
    ) -> Answer {
        self.host.work.scheduling.fetch_add(1, SeqCst);
        let answer = self.schedule(
            feature,
            request,
            &mut vec![0; PREFIX + request.len().min(MAX_WORK_SIZE)],
        );
        self.host.work.scheduling.fetch_sub(1, SeqCst);
        answer
    }
}

/// A message's generation and its contents.
fn split(message: &[u8]) -> Option<(u32, &[u8])> {
    word(message, 0).zip(message.get(PREFIX..))
}

/// The responses that go with the next request.
pub struct Responses {
    bytes: Pages,
    used: usize,
    count: u32,
    generation: u32,
}

impl Responses {
    pub fn new() -> io::Result<Self> {
        Ok(Self {
            bytes: Pages::new(RESPONSES_SIZE)?,
            used: 0,
            count: 0,
            generation: 0,
        })
    }

    /// Adds a response, unless there is no room. One for a newer link clears the rest.
    pub fn push(&mut self, generation: u32, response: &[u8]) -> Option<()> {
        if generation > self.generation {
            (self.generation, self.used, self.count) = (generation, 0, 0);
        }
        if generation == self.generation {
            let mut room = Cursor::over(&mut self.bytes[self.used..]);
            room.put_sized(response)?;
            (self.used, self.count) = (self.used + room.position(), self.count + 1);
        }
        Some(())
    }

    /// How many responses the link of this generation has waiting.
    pub fn count(&self, generation: u32) -> u32 {
        if generation == self.generation {
            self.count
        } else {
            0
        }
    }

    /// Takes them all, as a request carries them.
    pub fn take(&mut self) -> &[u8] {
        self.count = 0;
        &self.bytes[..std::mem::take(&mut self.used)]
    }
}

#[inline(never)]
unsafe extern "C" fn work_entry(
    handle: *mut c_void,
    respond: LV2_Worker_Respond_Function,
    target: *mut c_void,
    size: u32,
    data: *const c_void,
) -> u32 {
    // SAFETY: the host passes its instance, a function that takes `target`, and a message of this size.
    unsafe {
        let _held = Held::new();
        let respond = |size, data| respond.map_or(UNKNOWN, |respond| respond(target, size, data));
        entry::with(handle, UNKNOWN, |instance| {
            let status = work(instance, abi::bytes(data, size as usize), &respond);
            instance.host.work.finish();
            status.unwrap_or(UNKNOWN)
        })
    }
}

fn work(
    instance: &Instance,
    message: &[u8],
    respond: &dyn Fn(u32, *const c_void) -> u32,
) -> Option<u32> {
    let (generation, request) = split(message)?;
    let link = instance
        .link()
        .filter(|link| link.generation == generation)?;
    let mut special = |callback: Callback| match callback {
        Callback::Respond(response) => Some(Answer::Number(link.pass_to_host(
            response,
            &mut vec![0; PREFIX + response.len().min(MAX_WORK_SIZE)],
            respond,
        ))),
        _ => None,
    };
    let reply = link.call_with(
        &Call::Work(request.to_vec().into()),
        Manner {
            special: Some(&mut special),
            ..Manner::default()
        },
    );

    match reply {
        Ok(Reply::Status(status)) => Some(status),
        _ => None,
    }
}

#[inline(never)]
unsafe extern "C" fn work_response(handle: *mut c_void, size: u32, data: *const c_void) -> u32 {
    // SAFETY: the host passes its instance and a message of this size. The ports are as in the last `run`.
    unsafe {
        entry::with(handle, UNKNOWN, |instance| {
            match split(abi::bytes(data, size as usize)) {
                Some((generation, response)) => instance
                    .audio
                    .respond(generation, response)
                    .map_or(NO_SPACE, |()| SUCCESS),
                None => UNKNOWN,
            }
        })
    }
}

/// Notes whether the plugin behind a handle waits for `end_run`.
pub fn set_owed(handle: *mut c_void, is_owed: bool) -> bool {
    let (from, to) = if is_owed {
        (ptr::null_mut(), handle)
    } else {
        (handle, ptr::null_mut())
    };
    OWED.iter().any(|place| {
        place.load(SeqCst) == from && place.compare_exchange(from, to, SeqCst, SeqCst).is_ok()
    })
}

#[inline(never)]
unsafe extern "C" fn end_run(handle: *mut c_void) -> u32 {
    if !handle.is_null() && OWED.iter().any(|place| place.load(SeqCst) == handle) {
        // SAFETY: only live instances are listed, and their ports are as in the last `run`.
        unsafe { entry::with(handle, (), |instance| instance.audio.end_run()) };
    }
    SUCCESS
}
