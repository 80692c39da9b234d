//! What crosses the sockets, and the ring's mailbox.
//!
//! Each stub library has one *connection* to a server, whatever the number of its instances there. The
//! server sends a [`Greeting`] on it, and then [`Unattended`] callbacks: those from threads for which no
//! host thread waits. The stub sends [`ToServer`].
//!
//! Calls go on *channels*, which the instances share and which carry one call at a time. The stub sends
//! an [`Envelope`], answers each [`Callback`] that the plugin makes meanwhile, and ends with the [`Reply`].

use std::ffi::CString;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::formats::description::{Interface, Plugin};
use crate::lv2::atom::Types;
pub use crate::lv2::options::OptionValue;
use crate::shm::layout::Layout;
pub use crate::shm::layout::MAX_WORK_SIZE;
use crate::shm::server_page::Place;
use crate::sys::scheduling::Priority;

/// Raised with every change to the messages or to the shared memory.
pub const PROTOCOL: u32 = 6;
/// The most bytes in one state.
pub const MAX_STATE_SIZE: usize = 512 << 20;
/// What each property counts towards [`MAX_STATE_SIZE`] beside its value.
pub const PROPERTY_OVERHEAD: usize = 32;
/// The URIDs that the stub makes up where it may not call the host's map. No host counts this far, and
/// as floats they are signalling NaNs, so they can be told from other words in a value.
pub const PROVISIONAL_URIDS: std::ops::Range<u32> = 0xffa5_0000..0xffa9_0000;
/// How the reason begins when a plugin's library cannot be opened.
pub const LIBRARY_REFUSAL: &str = "its library does not load";
/// The descriptor on which a server finds its first socket.
pub const SERVER_FD: i32 = 3;

/// The first message on a connection, from the server, with the descriptor of its page.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Greeting {
    /// The server's [`PROTOCOL`]. It stays the first field.
    pub protocol: u32,
    /// The server's process.
    pub pid: i32,
    /// The id of the connection's first instance. Ids count from one, and none is used twice.
    pub member: u32,
    /// How many lanes the server runs for pipelined members.
    pub lanes: u32,
    /// Whether it may use enough cores to keep a spinner for direct members.
    pub has_spinners: bool,
}

/// What the stub sends on a connection.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum ToServer {
    /// Serves calls on the channel that comes with it, which first gets a [`Reply::Thread`].
    OpenChannel,
    /// The answer to the last callback that has one.
    Answer(Answer),
    /// The host is exiting without having cleaned up.
    Exit,
}

/// A callback on a connection, with the id of the instance that makes it.
pub type Unattended<'a> = (u32, Callback<'a>);

/// What a plugin would have of the thread that calls it, were that in its own process.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Caller {
    /// The working directory, or nothing to leave the server's as it is.
    pub directory: ByteBuf,
    /// The locale as `setlocale` takes it, or nothing to leave the server's as it is.
    pub locale: CString,
    /// The floating-point mode.
    pub fpu: u32,
    /// The priority.
    pub priority: Priority,
}

/// A call, with the id of the instance that it is for.
pub type Envelope = (u32, Caller, Call);

/// One property of a state.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Property {
    /// Its key.
    pub key: u32,
    /// Its value's type.
    pub kind: u32,
    /// Its `LV2_State_Flags`.
    pub flags: u32,
    /// Its value.
    pub value: ByteBuf,
}

/// All that the server needs to instantiate a plugin.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Load {
    /// The original.
    pub plugin: Plugin,
    /// The sample rate.
    pub rate: f64,
    /// The features to offer: those that the server implements by URI, and any other without data.
    pub features: Vec<CString>,
    /// The options to state.
    pub options: Vec<OptionValue>,
    /// The host's URIDs that are known already.
    pub urids: Vec<(u32, CString)>,
    /// Those among them that the bridge itself uses.
    pub types: Types,
    /// Whether work goes to the host's worker.
    pub host_worker: bool,
    /// The host's locale when it instantiated, which decides how a plugin prints and parses numbers.
    pub locale: CString,
    /// The folder for the files of checkpoints, to clear if the host dies.
    #[serde(with = "crate::formats::path_bytes")]
    pub scratch: PathBuf,
}

/// Who wants a state saved or restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Origin {
    /// The host, and which of the features that are optional for it came with the call.
    Host {
        /// `state:makePath`.
        make_path: bool,
        /// `work:schedule`.
        schedule: bool,
    },
    /// The bridge, unknown to the host.
    Bridge,
}

/// What the stub asks of the server.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Call {
    /// Loads and instantiates. It comes first. Gives [`Reply::Loaded`].
    Load(Box<Load>),
    /// Takes the ring that comes with it in place of any other. Gives [`Reply::Thread`].
    Configure(Layout),
    /// No server takes this any more, since [`Call::Work`] goes on any channel.
    #[doc(hidden)]
    OpenWorker,
    /// Serves an [`editor`](crate::rpc::editor) on the socket that comes with it.
    OpenEditor,
    /// Sets control inputs, by port index, ahead of the first block.
    SetControls(Vec<(u32, f32)>),
    /// `activate`.
    Activate,
    /// `deactivate`.
    Deactivate,
    /// `save`, with these flags. Gives [`Reply::State`].
    Save(Origin, u32),
    /// `restore`, with these flags. Gives [`Reply::Status`].
    Restore(Origin, u32),
    /// The options interface's `get`. Gives [`Reply::Options`].
    GetOptions(Vec<OptionValue>),
    /// The options interface's `set`. Gives [`Reply::Status`].
    SetOptions(Vec<OptionValue>),
    /// `get_program`. Gives [`Reply::Program`].
    GetProgram(u32),
    /// `select_program` with a bank and a program, while no block runs.
    SelectProgram(u32, u32),
    /// The MIDI name document. Gives [`Reply::Text`].
    Midnam,
    /// The MIDI name document's model. Gives [`Reply::Text`].
    MidnamModel,
    /// Draws the inline display at a width and greatest height. Gives [`Reply::Picture`].
    Render(u32, u32),
    /// `work`. Gives [`Reply::Status`].
    Work(ByteBuf),
    /// `cleanup`. Gives [`Reply::Closed`].
    Cleanup,
    /// Admits a further instance of the connection's, and is for none. Gives [`Reply::Joined`], unless
    /// the server is about to exit.
    Join,
    /// Like [`Call::Save`], but each property is a [`Callback::Store`]. Gives [`Reply::Status`].
    SaveDirectly(Origin, u32),
}

impl Call {
    /// Where the plugin is during this call.
    pub fn place(&self) -> Place {
        match self {
            Self::Load(_) | Self::Join => Place::Instantiate,
            Self::Configure(_) | Self::SetControls(_) => Place::ConnectPort,
            Self::Activate => Place::Activate,
            Self::Deactivate => Place::Deactivate,
            Self::Save(..) | Self::SaveDirectly(..) => Place::Save,
            Self::Restore(..) => Place::Restore,
            Self::GetOptions(_) | Self::SetOptions(_) => Place::Options,
            Self::GetProgram(_) | Self::SelectProgram(..) => Place::Programs,
            Self::Midnam | Self::MidnamModel => Place::Midnam,
            Self::Render(..) => Place::Render,
            Self::OpenWorker | Self::Work(_) => Place::Work,
            Self::OpenEditor => Place::Editor,
            Self::Cleanup => Place::Cleanup,
        }
    }
}

/// An inline display's picture, in 32-bit ARGB without gaps between the rows.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Picture {
    /// In pixels.
    pub width: u16,
    /// In pixels.
    pub height: u16,
    /// The rows.
    pub pixels: ByteBuf,
}

/// How a call ends.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Reply {
    /// It has no result.
    Done,
    /// It could not be made, for this reason. The server is unharmed.
    Refused(String),
    /// The plugin is instantiated, and has these interfaces.
    Loaded(Vec<Interface>),
    /// The id of the thread that was started, or zero if none was needed.
    Thread(u32),
    /// The plugin's status.
    Status(u32),
    /// The plugin's status, and what it stored.
    State(u32, Vec<Property>),
    /// The plugin's status, and the options as it filled them in.
    Options(u32, Vec<OptionValue>),
    /// A bank, a program and its name.
    Program(Option<(u32, u32, CString)>),
    /// A string, unless it was null.
    Text(Option<CString>),
    /// A picture, unless there is none.
    Picture(Option<Picture>),
    /// The instance is gone. With `true` it was the last, and the server exits.
    Closed(bool),
    /// The new instance's id.
    Joined(u32),
    /// The plugin did not save, since the work that its last `restore` scheduled is not done.
    StillRestoring,
}

/// Which of a host's two sets of features a plugin calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Scope {
    /// Those given to `instantiate`.
    Instance,
    /// Those given to the running `save` or `restore`.
    Call,
}

/// What the plugin asks of the host. Strings have no terminator.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Callback<'a> {
    /// Gives the URID as [`Answer::Number`].
    Map(#[serde(with = "serde_bytes")] &'a [u8]),
    /// Gives the URI as [`Answer::Text`].
    Unmap(u32),
    /// Schedules work. Gives the status as [`Answer::Number`], or [`Answer::Nothing`] where the
    /// host's worker must not be used and the server has to do the work itself.
    Schedule(Scope, #[serde(with = "serde_bytes")] &'a [u8]),
    /// Responds from `work`. Gives the status as [`Answer::Number`].
    Respond(#[serde(with = "serde_bytes")] &'a [u8]),
    /// Resizes a port to a number of bytes. Gives the status as [`Answer::Number`].
    Resize(u32, u32),
    /// Gives [`Answer::Property`].
    Retrieve(u32),
    /// Gives [`Answer::Text`].
    AbstractPath(#[serde(with = "serde_bytes")] &'a [u8]),
    /// Gives [`Answer::Text`].
    AbsolutePath(#[serde(with = "serde_bytes")] &'a [u8]),
    /// Gives [`Answer::Text`].
    MakePath(Scope, #[serde(with = "serde_bytes")] &'a [u8]),
    /// Something that needs no answer.
    Tell(#[serde(borrow)] Notice<'a>),
    /// Stores a key, type, flags and value. Gives the status as [`Answer::Number`].
    Store(u32, u32, u32, #[serde(with = "serde_bytes")] &'a [u8]),
}

/// A callback that has no answer.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub enum Notice<'a> {
    /// A log message of this type.
    Log(u32, #[serde(with = "serde_bytes")] &'a [u8]),
    /// The state may differ from the last that was saved. It comes once between saves.
    Changed,
    /// The inline display wants to be drawn.
    QueueDraw,
    /// The MIDI name document has changed.
    MidnamUpdate,
    /// The program at this index has changed.
    ProgramChanged(i32),
    /// Like [`Notice::Changed`], for a change that the plugin may take a while to make.
    ChangeRequested,
    /// The instance is gone, and nothing follows.
    Left,
}

/// The host's answer to a callback.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Answer {
    /// Null, or a callback that has no place here.
    Nothing,
    /// A URID or a status.
    Number(u32),
    /// A URI or a path.
    Text(CString),
    /// A property of the state that is being restored.
    Property(Property),
}

/// What the server sends on a channel.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum FromServer<'a> {
    /// The call goes on.
    Callback(#[serde(borrow)] Callback<'a>),
    /// The call is over.
    Reply(Reply),
}

/// Decodes a message, which must use all of `bytes`.
pub fn decode<'a, T: Deserialize<'a>>(bytes: &'a [u8]) -> std::io::Result<T> {
    match postcard::take_from_bytes(bytes) {
        Ok((message, [])) => Ok(message),
        _ => Err(std::io::ErrorKind::InvalidData.into()),
    }
}

/// Encodes a message at the start of `room`, if it fits, without allocating.
pub fn encode<'a, T: Serialize>(message: &T, room: &'a mut [u8]) -> Option<&'a mut [u8]> {
    postcard::to_slice(message, room).ok()
}
