//! KXStudio's programs extension.

use std::ffi::{CString, c_void};
use std::ptr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use shm_protocol::lock;
use shm_protocol::lv2::abi::{Program, ProgramsInterface};
use shm_protocol::rpc::message::{Call, Reply};
use shm_protocol::sys::clock;

use super::context::{Has, with};
use crate::sys::cancellation::uninterrupted;

pub const fn interface<I: Has<Programs>>() -> ProgramsInterface {
    ProgramsInterface {
        get_program: Some(get_program::<I>),
        select_program: Some(
            uninterrupted!(select_program::<I: Has<Programs>>(handle: *mut c_void, bank: u32, program: u32) -> ()),
        ),
    }
}

/// The program that the host was last given, and its name.
struct Listed(
    Program,
    #[expect(dead_code, reason = "the program points into it")] CString,
);

// SAFETY: the program points only to its name, which moves with it.
unsafe impl Send for Listed {}

#[derive(Default)]
pub struct Programs {
    listed: Mutex<Option<Listed>>,
    /// The bank and the program that the host selected last, and when by the clock, or zero.
    selected: AtomicU64,
    selected_at: AtomicU64,
}

impl Programs {
    /// The call that repeats the host's last selection for a new server, and when the host made that.
    pub fn selection(&self) -> Option<(Call, Duration)> {
        let time = Duration::from_nanos(self.selected_at.load(SeqCst));
        let [bank, number] = bytemuck::cast::<u64, [u32; 2]>(self.selected.load(SeqCst));
        (!time.is_zero()).then_some((Call::SelectProgram(bank, number), time))
    }
}

unsafe extern "C" fn get_program<I: Has<Programs>>(
    handle: *mut c_void,
    index: u32,
) -> *const Program {
    // SAFETY: the host passes its instance.
    unsafe {
        with::<I, _, _>(handle, ptr::null(), |programs, context| {
            let Some(Reply::Program(Some((bank, program, name)))) =
                context.life.ask(&Call::GetProgram(index))
            else {
                return ptr::null();
            };
            &raw const lock(&programs.listed)
                .insert(Listed(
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
unsafe extern "C" fn select_program<I: Has<Programs>>(
    handle: *mut c_void,
    bank: u32,
    program: u32,
) {
    // SAFETY: the host passes its instance, and lets a plugin write its control inputs in this call.
    unsafe {
        with::<I, _, _>(handle, (), |programs, context| {
            programs
                .selected
                .store(bytemuck::cast([bank, program]), SeqCst);
            programs
                .selected_at
                .store(clock::nanoseconds(clock::now()), SeqCst);
            context
                .audio
                .select_program([bank, program], &context.audio.ports.buffers(0));
        });
    }
}
