//! KXStudio's programs extension.

use std::ffi::{CString, c_void};
use std::ptr;
use std::sync::atomic::{AtomicU8, AtomicU64, Ordering::SeqCst};

use shm_protocol::lock;
use shm_protocol::lv2::abi::{Program, ProgramsInterface};
use shm_protocol::rpc::message::{Call, Reply};

use crate::lv2::entry;
use crate::sys::cancellation::uninterrupted;

pub static INTERFACE: ProgramsInterface = ProgramsInterface {
    get_program: Some(get_program),
    select_program: Some(
        uninterrupted!(select_program(handle: *mut c_void, bank: u32, program: u32) -> ()),
    ),
};

/// The program that the host was last given, and its name.
#[derive(Default)]
pub struct Listed(Option<(Program, CString)>);

// SAFETY: the program points only to its name, which moves with it.
unsafe impl Send for Listed {}

/// The program that the host selected last, for a new server.
#[derive(Default)]
pub struct Selected {
    numbers: AtomicU64,
    age: AtomicU8,
}

#[derive(Clone, Copy)]
pub struct Selection {
    pub bank: u32,
    pub number: u32,
    /// Whether it came after the newest checkpoint, and so overrides that.
    pub is_newer_than_state: bool,
}

const OLDER: u8 = 1;
const NEWER: u8 = 2;

impl Selected {
    pub fn set(&self, bank: u32, number: u32) {
        self.numbers.store(bytemuck::cast([bank, number]), SeqCst);
        self.age.store(NEWER, SeqCst);
    }

    /// A checkpoint has been kept.
    pub fn note_state(&self) {
        let _ = self.age.compare_exchange(NEWER, OLDER, SeqCst, SeqCst);
    }

    pub fn get(&self) -> Option<Selection> {
        let (age, [bank, number]) = (
            self.age.load(SeqCst),
            bytemuck::cast::<u64, [u32; 2]>(self.numbers.load(SeqCst)),
        );
        (age != 0).then_some(Selection {
            bank,
            number,
            is_newer_than_state: age == NEWER,
        })
    }
}

unsafe extern "C" fn get_program(handle: *mut c_void, index: u32) -> *const Program {
    // SAFETY: the host passes its instance.
    unsafe {
        entry::with(handle, ptr::null(), |instance| {
            let Some(Reply::Program(Some((bank, program, name)))) =
                instance.ask(&Call::GetProgram(index))
            else {
                return ptr::null();
            };
            &raw const lock(&instance.listed_program)
                .0
                .insert((
                    Program {
                        bank,
                        program,
                        name: name.as_ptr(),
                    },
                    name,
                ))
                .0
        })
    }
}

#[inline(never)]
unsafe extern "C" fn select_program(handle: *mut c_void, bank: u32, program: u32) {
    // SAFETY: the host passes its instance, and lets a plugin write its control inputs in this call.
    unsafe {
        entry::with(handle, (), |instance| {
            instance.audio.select_program(bank, program)
        })
    }
}
