//! The worker interface, through which the plugin's work takes the host's own path.

use std::ffi::c_void;

use lv2_sys::{
    LV2_Worker_Interface, LV2_Worker_Respond_Function,
    LV2_Worker_Status_LV2_WORKER_ERR_NO_SPACE as NO_SPACE,
    LV2_Worker_Status_LV2_WORKER_ERR_UNKNOWN as UNKNOWN,
    LV2_Worker_Status_LV2_WORKER_SUCCESS as SUCCESS,
};
use shm_protocol::lv2::abi;
use shm_protocol::narrow;
use shm_protocol::rpc::message::{Call, Callback, Reply};

use super::context::{Context, Has, with};
use crate::audio;
use crate::host::work::{room_for, split};
use crate::server::link::CallOptions;
use crate::sys::cancellation::{Held, uninterrupted};

/// An `I` must begin with its [`audio::Audio`].
pub const fn interface<I: Has<()>>() -> LV2_Worker_Interface {
    LV2_Worker_Interface {
        work: Some(
            uninterrupted!(work_entry::<I: Has<()>>(handle: *mut c_void, respond: LV2_Worker_Respond_Function, target: *mut c_void, size: u32, data: *const c_void) -> u32),
        ),
        work_response: Some(
            uninterrupted!(work_response::<I: Has<()>>(handle: *mut c_void, size: u32, data: *const c_void) -> u32),
        ),
        end_run: Some(uninterrupted!(end_run::<I: Has<()>>(handle: *mut c_void) -> u32)),
    }
}

#[inline(never)]
unsafe extern "C" fn work_entry<I: Has<()>>(
    handle: *mut c_void,
    respond: LV2_Worker_Respond_Function,
    target: *mut c_void,
    size: u32,
    data: *const c_void,
) -> u32 {
    let _held = Held::new();
    // SAFETY: the host passes its instance, a function that takes `target`, and a message of this size.
    unsafe {
        let respond = |response: &[u8]| {
            Some(respond.map_or(UNKNOWN, |respond| {
                respond(target, narrow(response.len()), response.as_ptr().cast())
            }))
        };
        with::<I, _, _>(handle, UNKNOWN, |(), context| {
            let status = work(context, abi::bytes(data, size as usize), &respond);
            context.host.work.finish();
            status.unwrap_or(UNKNOWN)
        })
    }
}

fn work(context: Context, message: &[u8], respond: &dyn Fn(&[u8]) -> Option<u32>) -> Option<u32> {
    let (generation, request) = split(message)?;
    let link = context
        .life
        .link()
        .filter(|link| link.generation == generation)?;
    let mut special = |callback: Callback| match callback {
        Callback::Respond(response) => Some(context.host.work.pass(
            generation,
            response,
            &mut room_for(response),
            respond,
        )),
        _ => None,
    };
    let options = CallOptions {
        special: Some(&mut special),
        ..CallOptions::default()
    };
    match link.call_with(&Call::Work(request.to_vec().into()), options) {
        Ok(Reply::Status(status)) => Some(status),
        _ => None,
    }
}

#[inline(never)]
unsafe extern "C" fn work_response<I: Has<()>>(
    handle: *mut c_void,
    size: u32,
    data: *const c_void,
) -> u32 {
    // SAFETY: the host passes its instance and a message of this size. The ports are as in the last `run`.
    unsafe {
        with::<I, _, _>(handle, UNKNOWN, |(), Context { audio, .. }| {
            let Some((generation, response)) = split(abi::bytes(data, size as usize)) else {
                return UNKNOWN;
            };
            audio
                .respond(
                    generation,
                    response,
                    &audio.ports.buffers(audio.last_frames()),
                )
                .map_or(NO_SPACE, |()| SUCCESS)
        })
    }
}

/// PipeWire passes this call a wrong handle, so a handle is only trusted if the call is owed to it.
#[inline(never)]
unsafe extern "C" fn end_run<I: Has<()>>(handle: *mut c_void) -> u32 {
    if audio::is_end_run_owed_at(handle.addr()) {
        // SAFETY: only live instances are owed it, and their ports are as in the last `run`.
        unsafe {
            with::<I, _, _>(handle, (), |(), Context { audio, .. }| {
                audio.end_run(&audio.ports.buffers(audio.last_frames()))
            })
        };
    }
    SUCCESS
}
