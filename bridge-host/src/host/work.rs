//! The host's worker, and what an instance has under way in it.
//!
//! Each message that the host carries starts with the generation of the link that it belongs to. Work
//! and responses hold pointers into their server, so a later server must never get them.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use lv2_sys::{
    LV2_Worker_Status_LV2_WORKER_ERR_NO_SPACE as NO_SPACE,
    LV2_Worker_Status_LV2_WORKER_SUCCESS as SUCCESS,
};
use shm_protocol::lv2::atom::{pair, word};
use shm_protocol::rpc::message::{Answer, MAX_WORK_SIZE};

use crate::host::features::Schedule;

/// The generation, padded so that the message keeps its alignment.
const PREFIX: usize = 8;

pub struct Work {
    messages: AtomicU32,
    /// Not zero while a call outside `run` schedules, and so cannot take a response.
    scheduling: AtomicU32,
    pub schedule: Option<Schedule<'static>>,
}

/// The generation and the contents of a message that the host has carried.
pub fn split(message: &[u8]) -> Option<(u32, &[u8])> {
    word(message, 0).zip(message.get(PREFIX..))
}

/// Room for a message and its prefix.
pub fn room_for(message: &[u8]) -> Vec<u8> {
    vec![0; PREFIX + message.len().min(MAX_WORK_SIZE)]
}

impl Work {
    pub fn new(schedule: Option<Schedule<'static>>) -> Self {
        Self {
            messages: 0.into(),
            scheduling: 0.into(),
            schedule,
        }
    }

    #[inline]
    pub fn is_any(&self) -> bool {
        self.messages.load(SeqCst) != 0
    }

    /// Counts a response as delivered, and says whether the plugin can be given it now.
    pub fn take_response(&self) -> bool {
        self.finish();
        self.scheduling.load(SeqCst) == 0
    }

    /// Counts a message as delivered.
    pub fn finish(&self) {
        let _ = self
            .messages
            .fetch_update(SeqCst, SeqCst, |count| count.checked_sub(1));
    }

    /// Hands a message to the host's `send`, with its prefix, without allocating. `room` holds both.
    pub fn pass(
        &self,
        generation: u32,
        message: &[u8],
        room: &mut [u8],
        send: impl FnOnce(&[u8]) -> Option<u32>,
    ) -> Answer {
        let Some(whole) = room
            .get_mut(..PREFIX + message.len())
            .filter(|_| message.len() <= MAX_WORK_SIZE)
        else {
            return Answer::Number(NO_SPACE);
        };
        whole[..PREFIX].copy_from_slice(&pair(generation, 0));
        whole[PREFIX..].copy_from_slice(message);
        self.messages.fetch_add(1, SeqCst);
        let status = send(whole);
        if status != Some(SUCCESS) {
            self.finish();
        }
        status.map_or(Answer::Nothing, Answer::Number)
    }

    pub fn schedule_outside_run(
        &self,
        schedule: Option<Schedule>,
        generation: u32,
        request: &[u8],
    ) -> Answer {
        self.scheduling.fetch_add(1, SeqCst);
        let answer = self.pass(generation, request, &mut room_for(request), |whole| {
            schedule?.call(whole)
        });
        self.scheduling.fetch_sub(1, SeqCst);
        answer
    }
}
