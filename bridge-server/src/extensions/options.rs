//! The options interface.

use std::ffi::c_void;
use std::sync::Mutex;

use lv2_sys::LV2_Options_Interface;
use shm_protocol::formats::description::Interface;
use shm_protocol::lock;
use shm_protocol::lv2::options::{self, Array, BAD_KEY};
use shm_protocol::rpc::message::{OptionValue, Reply};

use crate::plugin::Plugin;

/// The arrays that were set. A host's values usually stay where they are, and some plugins keep the pointers.
#[derive(Default)]
pub struct Options(Mutex<Vec<Array>>);

fn interface(plugin: &Plugin) -> Option<(&LV2_Options_Interface, *mut c_void)> {
    // SAFETY: this is the interface's type.
    unsafe { plugin.interface(Interface::Options) }
}

pub fn get(plugin: &Plugin, wanted: Vec<OptionValue>) -> Reply {
    let Some((&LV2_Options_Interface { get: Some(get), .. }, handle)) = interface(plugin) else {
        return Reply::Options(BAD_KEY, Vec::new());
    };
    let mut wanted = Array::new(wanted);
    let array = wanted.as_raw();
    // SAFETY: the instance is live and the array is terminated. The plugin fills in pointers that
    // are valid until its next call.
    unsafe { Reply::Options(get(handle, array), options::read(array)) }
}

impl Options {
    pub fn set(&self, plugin: &Plugin, values: Vec<OptionValue>) -> Reply {
        let Some((&LV2_Options_Interface { set: Some(set), .. }, handle)) = interface(plugin)
        else {
            return Reply::Status(BAD_KEY);
        };
        let mut values = Array::new(values);
        // SAFETY: the instance is live and the array is terminated.
        let status = unsafe { set(handle, values.as_raw()) };
        lock(&self.0).push(values);
        Reply::Status(status)
    }
}
