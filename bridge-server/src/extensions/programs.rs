//! KXStudio's programs extension.

use std::ffi::{CStr, c_void};

use shm_protocol::lv2::abi::ProgramsHost;
use shm_protocol::rpc::message::{Notice, Reply};
use shm_protocol::shm::server_page::Place;

use crate::crash::context;
use crate::host::Host;
use crate::plugin::Plugin;

pub fn feature(host: &'static Host) -> ProgramsHost {
    unsafe extern "C" fn program_changed(handle: *mut c_void, index: i32) {
        // SAFETY: the handle is the feature's.
        unsafe { Host::from_handle(handle) }.tell(Notice::ProgramChanged(index));
    }
    ProgramsHost {
        handle: host.handle(),
        program_changed: Some(program_changed),
    }
}

pub fn get(plugin: &Plugin, index: u32) -> Reply {
    let get = plugin
        .extensions
        .programs
        .and_then(|interface| interface.get_program);
    // SAFETY: the instance is live, and the program and its name are valid until the next call.
    Reply::Program(get.and_then(|get| unsafe {
        let program = get(plugin.handle, index).as_ref()?;
        let name = if program.name.is_null() {
            c""
        } else {
            CStr::from_ptr(program.name)
        };
        Some((program.bank, program.program, name.into()))
    }))
}

#[cold]
pub fn select(plugin: &Plugin, bank: u32, program: u32) {
    if let Some(select) = plugin
        .extensions
        .programs
        .and_then(|interface| interface.select_program)
    {
        // SAFETY: the instance is live.
        context::at(Place::Programs, || unsafe {
            select(plugin.handle, bank, program)
        });
    }
}
