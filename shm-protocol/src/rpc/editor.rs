//! What stub and server agree on about a plugin's editor.
//!
//! The real editor runs in the server. The stub declares an editor of its own, which gives the host a
//! window and has the real one open inside it. Each opening has a socket to itself, with a [`Queue`]
//! at either end, so that neither side waits for the other. The stub sends [`ToEditor::Open`] first.
//! To close the editor it ends its stream, and the server ends the other when that is done.

pub mod functions;
mod queue;

use std::ffi::{CStr, CString, c_char, c_void};

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

pub use crate::formats::editor::{Description, Kind};
pub use crate::lv2::editor_uris as uris;
use crate::lv2::options::OptionValue;
pub use queue::Queue;

/// The most bytes that an editor may write to a port at once. jalv copies them to its stack.
pub const MAX_WRITE_SIZE: usize = 1 << 20;

/// The URI of the editor that the stub with this URI declares.
pub fn stub_uri(plugin: &str) -> String {
    format!("urn:lv2bridge:editor:{plugin}")
}

/// Features that the bridge gives an editor whatever the host offers.
pub const SUPPLIED_FEATURES: &[&CStr] = &[
    crate::lv2::uris::URID_MAP,
    crate::lv2::uris::URID_UNMAP,
    crate::lv2::uris::URI_MAP,
    crate::lv2::uris::EVENT,
    crate::lv2::uris::LOG,
    crate::lv2::uris::OPTIONS,
    uris::PARENT,
    uris::RESIZE,
    uris::PORT_MAP,
    uris::IDLE_INTERFACE,
    uris::SHOW_INTERFACE,
    uris::MAKE_RESIDENT,
    uris::MAKE_SO_NAME_RESIDENT,
    uris::EXTERNAL_WIDGET,
    uris::EXTERNAL_HOST,
    uris::OLD_EXTERNAL,
];

/// Features that reach an editor where the host offers them. An editor that requires a feature in
/// neither list cannot be carried.
pub const RELAYED_FEATURES: &[&CStr] = &[
    uris::INSTANCE_ACCESS,
    uris::DATA_ACCESS,
    uris::TOUCH,
    uris::PORT_SUBSCRIBE,
    uris::REQUEST_VALUE,
    uris::FIXED_SIZE,
    uris::NO_USER_RESIZE,
];

/// All that the server needs to instantiate an editor.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Opening {
    /// The X window to open in. It means nothing to an editor that is not embedded.
    pub parent: u32,
    /// The title for a window of the editor's own.
    pub title: CString,
    /// Those of [`RELAYED_FEATURES`] to offer.
    pub features: Vec<CString>,
    /// The options to state.
    pub options: Vec<OptionValue>,
}

/// What is sent to or from a port.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Transfer {
    /// The port's index.
    pub port: u32,
    /// The URID of the port protocol, or zero for a float.
    pub protocol: u32,
    /// The data.
    pub bytes: ByteBuf,
}

impl Transfer {
    /// Passes the size and address of a copy of the data that is aligned as atoms must be.
    pub fn lend(&self, borrower: impl FnOnce(u32, *const c_void)) {
        // The spare word ends a string that lacks its terminator.
        let mut words = vec![0_u64; self.bytes.len().div_ceil(8) + 1];
        bytemuck::cast_slice_mut(&mut words)[..self.bytes.len()].copy_from_slice(&self.bytes);
        borrower(crate::narrow(self.bytes.len()), words.as_ptr().cast());
    }
}

/// What the stub sends.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToEditor {
    /// `instantiate`. Gives [`FromEditor::Opened`] or [`FromEditor::Refused`].
    Open(Opening),
    /// `port_event`.
    PortEvent(Transfer),
    /// The options interface's `set`.
    SetOptions(Vec<OptionValue>),
    /// `select_program` with a bank and a program.
    SelectProgram(u32, u32),
    /// The resize interface, with a width and a height.
    Resize(i32, i32),
    /// Shows or hides a window of the editor's own.
    Show(bool),
    /// The number of a question, and the host's status.
    Answer(u32, u32),
    /// Gives [`FromEditor::Pong`].
    Ping,
}

/// What the server sends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum FromEditor {
    /// The editor is instantiated. If it is embedded, this is its X window.
    Opened(u32),
    /// It could not be, for this reason.
    Refused(String),
    /// The write function.
    Write(Transfer),
    /// The control of a port is grabbed or released.
    Touch(u32, bool),
    /// The editor wants this width and height.
    Resize(i32, i32),
    /// A question and its number. Gives [`ToEditor::Answer`].
    Ask(u32, Question),
    /// The user has closed a window of the editor's own.
    Closed,
    /// The editor is not frozen.
    Pong,
}

/// A call of the editor's to which the host gives a status.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Question {
    /// `subscribe` with a port and a protocol.
    Subscribe(u32, u32),
    /// `unsubscribe` with a port and a protocol.
    Unsubscribe(u32, u32),
    /// `ui:requestValue` with a key and a type.
    RequestValue(u32, u32),
}

/// The widget of an external editor. Each function takes the widget itself.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ExternalWidget {
    /// Does one round of the editor's work.
    pub run: Option<unsafe extern "C" fn(*mut Self)>,
    /// Shows its window.
    pub show: Option<unsafe extern "C" fn(*mut Self)>,
    /// Hides its window.
    pub hide: Option<unsafe extern "C" fn(*mut Self)>,
}

/// The data of `external-ui#Host`.
#[repr(C)]
#[derive(Clone, Copy)]
pub struct ExternalHost {
    /// Takes the controller, and says that the user has closed the window.
    pub closed: Option<unsafe extern "C" fn(*mut c_void)>,
    /// A title for the window, or null.
    pub title: *const c_char,
}

/// `programs#UIInterface`.
#[repr(C)]
pub struct ProgramsInterface {
    /// Says that the host has selected a bank and program.
    pub select_program: Option<unsafe extern "C" fn(*mut c_void, u32, u32)>,
}
