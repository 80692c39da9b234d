//! KXStudio's programs extension.

use std::ffi::{CStr, c_void};

use shm_protocol::formats::description::Interface;
use shm_protocol::lv2::abi::{ProgramsHost, ProgramsInterface};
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

fn interface(plugin: &Plugin) -> Option<(&ProgramsInterface, *mut c_void)> {
    // SAFETY: this is the interface's type.
    unsafe { plugin.interface(Interface::Programs) }
}

pub fn get(plugin: &Plugin, index: u32) -> Reply {
    // SAFETY: the instance is live, and the program and its name are valid until the next call.
    Reply::Program(interface(plugin).and_then(|(interface, handle)| unsafe {
        let program = interface.get_program?(handle, index).as_ref()?;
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
    if let Some((
        &ProgramsInterface {
            select_program: Some(select),
            ..
        },
        handle,
    )) = interface(plugin)
    {
        // SAFETY: the instance is live.
        context::at(Place::Programs, || unsafe { select(handle, bank, program) });
    }
}
