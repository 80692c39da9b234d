//! Options arrays, and the options interface.

use lv2_sys::LV2_Options_Option;
use shm_protocol::lock;
use shm_protocol::lv2::options::{self, BAD_KEY};
use shm_protocol::rpc::message::{OptionValue, Reply};

use crate::instance::Member;

pub fn get(member: &Member, wanted: Vec<OptionValue>) -> Reply {
    let Some(get) = member
        .plugin
        .extensions
        .options
        .and_then(|interface| interface.get)
    else {
        return Reply::Options(BAD_KEY, Vec::new());
    };
    let mut wanted = options::Array::new(wanted);
    let array: *mut LV2_Options_Option = wanted.as_raw();
    // SAFETY: the instance is live and the array is terminated. The plugin fills in pointers that
    // are valid until its next call.
    unsafe { Reply::Options(get(member.plugin.handle, array), options::read(array)) }
}

pub fn set(member: &Member, values: Vec<OptionValue>) -> Reply {
    let Some(set) = member
        .plugin
        .extensions
        .options
        .and_then(|interface| interface.set)
    else {
        return Reply::Status(BAD_KEY);
    };
    let mut values = options::Array::new(values);
    // SAFETY: the instance is live and the array is terminated.
    let status = unsafe { set(member.plugin.handle, values.as_raw()) };
    // A host's values usually stay where they are, and some plugins keep the pointers.
    lock(&member.set_options).push(values);
    Reply::Status(status)
}
