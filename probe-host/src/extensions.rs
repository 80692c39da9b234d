//! Extensions from outside the LV2 distribution: programs, MIDI names and the inline display.

use std::ffi::{c_char, c_int, c_void};

use lv2_sys::LV2_Handle;
use serde::{Deserialize, Serialize};
use shm_protocol::formats::description::Interface;

use crate::{Instance, Notices, Remote, lock, owned_bytes, owned_text};

/// One of a plugin's programs.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Program {
    /// Its bank.
    pub bank: u32,
    /// Its number in the bank.
    pub program: u32,
    /// Its name.
    pub name: String,
}

/// A plugin's MIDI names.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Midnam {
    /// The name of its model.
    pub model: Option<String>,
    /// The XML document.
    pub document: Option<String>,
}

/// A picture from the inline display.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Image {
    /// Its width in pixels.
    pub width: usize,
    /// Its height in pixels.
    pub height: usize,
    /// Its rows, without padding, at four bytes a pixel.
    pub pixels: Vec<u8>,
}

#[repr(C)]
struct ProgramDescriptor {
    bank: u32,
    program: u32,
    name: *const c_char,
}

#[repr(C)]
struct ProgramsInterface {
    get_program: unsafe extern "C" fn(LV2_Handle, u32) -> *const ProgramDescriptor,
    select_program: unsafe extern "C" fn(LV2_Handle, u32, u32),
}

#[repr(C)]
struct MidnamInterface {
    midnam: unsafe extern "C" fn(LV2_Handle) -> *mut c_char,
    model: unsafe extern "C" fn(LV2_Handle) -> *mut c_char,
    free: unsafe extern "C" fn(*mut c_char),
}

#[repr(C)]
struct Surface {
    data: *const c_void,
    width: c_int,
    height: c_int,
    stride: c_int,
}

#[repr(C)]
struct DisplayInterface {
    render: unsafe extern "C" fn(LV2_Handle, u32, u32) -> *const Surface,
}

impl Remote {
    /// What the plugin has told the host so far.
    pub fn notices(&self) -> Notices {
        lock(&self.callbacks().notices.0).clone()
    }

    /// The plugin's programs, or `None` if it has no such interface.
    pub fn programs(&self) -> Option<Vec<Program>> {
        // SAFETY: the type is this interface's, and a descriptor is valid until the next call.
        unsafe {
            let interface = self.interface::<ProgramsInterface>(Interface::Programs)?;
            let program = |index| {
                let &ProgramDescriptor {
                    bank,
                    program,
                    name,
                } = (interface.get_program)(self.handle(), index).as_ref()?;
                Some(Program {
                    bank,
                    program,
                    name: owned_text(name).unwrap_or_default(),
                })
            };
            Some((0..).map_while(program).collect())
        }
    }

    /// The plugin's MIDI names, or `None` if it has no such interface.
    pub fn midnam(&self) -> Option<Midnam> {
        // SAFETY: the type is this interface's, and each string is freed once, by its own function.
        unsafe {
            let interface = self.interface::<MidnamInterface>(Interface::Midnam)?;
            let [model, document] = [interface.model, interface.midnam].map(|get| {
                let text = get(self.handle());
                owned_text(text).inspect(|_| (interface.free)(text))
            });
            Some(Midnam { model, document })
        }
    }

    /// Draws the inline display, if the plugin has one and has something to show.
    pub fn render(&self, width: u32, max_height: u32) -> Option<Image> {
        // SAFETY: the type is this interface's, and the surface is valid until the next call.
        unsafe {
            let interface = self.interface::<DisplayInterface>(Interface::InlineDisplay)?;
            let surface = (interface.render)(self.handle(), width, max_height).as_ref()?;
            let [width, height, stride] = [surface.width, surface.height, surface.stride]
                .map(|size| usize::try_from(size).unwrap_or(0));
            let rows = (0..height).flat_map(|row| {
                owned_bytes(surface.data.wrapping_byte_add(row * stride), 4 * width)
            });
            Some(Image {
                width,
                height,
                pixels: rows.collect(),
            })
        }
    }
}

impl Instance {
    /// Selects a program, which may rewrite the control inputs. Returns false if the plugin has no
    /// such interface.
    pub fn select_program(&mut self, bank: u32, program: u32) -> bool {
        // SAFETY: the type is this interface's; `&mut self` keeps other audio calls out.
        unsafe {
            let interface = self.interface::<ProgramsInterface>(Interface::Programs);
            interface
                .map(|interface| (interface.select_program)(self.handle(), bank, program))
                .is_some()
        }
    }
}
