//! The C structures of the extensions that are not part of LV2 itself.

use std::ffi::{c_char, c_int, c_void};

/// A program of KXStudio's programs extension.
#[repr(C)]
pub struct Program {
    /// Its bank.
    pub bank: u32,
    /// Its number in the bank.
    pub program: u32,
    /// Its name.
    pub name: *const c_char,
}

/// `programs#Interface`.
#[repr(C)]
pub struct ProgramsInterface {
    /// Describes the program at an index. The result lives until the next call.
    pub get_program: Option<unsafe extern "C" fn(*mut c_void, u32) -> *const Program>,
    /// Selects a bank and program. The plugin may write its control inputs here.
    pub select_program: Option<unsafe extern "C" fn(*mut c_void, u32, u32)>,
}

/// The data of `programs#Host`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ProgramsHost {
    /// The host's own.
    pub handle: *mut c_void,
    /// Says that the program at an index has changed, or all for -1.
    pub program_changed: Option<unsafe extern "C" fn(*mut c_void, i32)>,
}

/// `midnam#interface`.
#[repr(C)]
pub struct MidnamInterface {
    /// The XML document.
    pub midnam: Option<unsafe extern "C" fn(*mut c_void) -> *mut c_char>,
    /// The model that the document describes.
    pub model: Option<unsafe extern "C" fn(*mut c_void) -> *mut c_char>,
    /// Frees what the other two returned.
    pub free: Option<unsafe extern "C" fn(*mut c_char)>,
}

/// The data of `midnam#update` and of `inlinedisplay#queue_draw`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct Notifier {
    /// The host's own.
    pub handle: *mut c_void,
    /// Asks the host to look again.
    pub notify: Option<unsafe extern "C" fn(*mut c_void)>,
}

/// An inline display's picture, in 32-bit ARGB.
#[repr(C)]
pub struct Surface {
    /// `height` rows.
    pub data: *mut u8,
    /// In pixels.
    pub width: c_int,
    /// In pixels.
    pub height: c_int,
    /// The bytes from one row to the next.
    pub stride: c_int,
}

/// `inlinedisplay#interface`.
#[repr(C)]
pub struct InlineDisplayInterface {
    /// Draws at a width and a greatest height. The result lives until the next call.
    pub render: Option<unsafe extern "C" fn(*mut c_void, u32, u32) -> *const Surface>,
}

/// The bytes that C passes as a pointer and a size. Null means none.
///
/// # Safety
/// `data` is null, or has `size` bytes that do not change while the result is in use.
pub unsafe fn bytes<'a>(data: *const c_void, size: usize) -> &'a [u8] {
    if data.is_null() {
        &[]
    } else {
        // SAFETY: the caller vouches for it.
        unsafe { std::slice::from_raw_parts(data.cast(), size) }
    }
}
