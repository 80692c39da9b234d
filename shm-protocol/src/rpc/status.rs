//! How `lv2bridge status` and `lv2bridge restart` reach the stubs in running hosts.
//!
//! Each stub library with a live instance listens on an abstract Unix stream socket, which vanishes
//! with its process. A client finds these in `/proc/net/unix` by [`socket_prefix`], sends one
//! [`Request`] as a line of JSON, and reads a JSON array of [`Instance`] up to the end of the stream.
//! Abstract sockets have no permissions, so both ends check `SO_PEERCRED` for their own user.
//!
//! For a client in another network namespace, the stub also listens on a socket whose file is deleted.
//! A client finds that among the host's descriptors in `/proc`, by [`FILE_PREFIX`]. Both names end in
//! the same id. A stub tells the process ids of its own namespace.

use serde::{Deserialize, Serialize};

use crate::formats::description::Mode;
use crate::formats::sharing::{Placement, Reason};

/// How the names of one user's status sockets begin.
pub fn socket_prefix(uid: u32) -> String {
    format!("lv2bridge/{uid}/status/")
}

/// How the names of the status sockets' files begin.
pub const FILE_PREFIX: &str = "lv2bridge-status-";

/// What a client asks.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Request {
    /// Answers with every instance.
    List,
    /// Revives the instances with these ids that have given up or whose editor needs it, and answers with those revived.
    Restart(Vec<u32>),
    /// Restarts the instances with these ids, each with its state, and answers with them. A stub of the
    /// first release hangs up instead.
    ForceRestart(Vec<u32>),
}

/// Where an instance is in its life.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum State {
    /// Its first server is loading the plugin.
    Starting,
    /// All is well.
    Running,
    /// The plugin has missed a deadline and has not caught up.
    Late,
    /// Its server is being replaced.
    Restarting,
    /// It failed too often, and waits for `lv2bridge restart`.
    GivenUp,
}

/// How an instance's editor is.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum EditorState {
    /// It is not open, or there is none.
    #[default]
    Closed,
    /// It is open, or opening.
    Open,
    /// It has not responded for some seconds.
    Frozen,
    /// It crashed too often.
    SwitchedOff,
}

impl EditorState {
    /// Whether `lv2bridge restart` has something to do for it.
    pub fn needs_restart(self) -> bool {
        matches!(self, Self::Frozen | Self::SwitchedOff)
    }
}

/// What the host seems to be doing, which decides how long a block may hold it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Wait {
    /// It exports, or nothing suggests that it plays. Every block is waited for.
    #[default]
    Export,
    /// It is held for one hang timeout, and then no more until the plugin has answered.
    MayBePlaying,
    /// It is held until the deadline.
    Live,
}

/// How many blocks have reached the server in each way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Handoffs {
    /// To a thread that was spinning, without a system call.
    pub spin: u64,
    /// To a thread that was woken and lent the caller's core.
    pub lend: u64,
}

/// One live instance of a wrapped plugin.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Instance {
    /// Tells it from the others behind the same socket.
    pub id: u32,
    /// The URI that the host sees.
    pub uri: String,
    /// The plugin's name.
    pub name: String,
    /// The host's program name.
    pub host: String,
    /// The host's process.
    pub host_pid: u32,
    /// The server's process, while there is one.
    pub server_pid: Option<u32>,
    /// Where it is in its life.
    pub state: State,
    /// How blocks are handed over.
    pub mode: Mode,
    /// The group whose server it shares now.
    pub group: Option<String>,
    /// Which kind of server it runs in.
    #[serde(default)]
    pub placement: Placement,
    /// Why that is one of its own, if its settings would let it share one.
    #[serde(default)]
    pub placement_reason: Option<Reason>,
    /// Whether the host is taken to be playing in real time, so that blocks have a deadline.
    pub live: bool,
    /// How long a block may hold the host.
    #[serde(default)]
    pub wait: Wait,
    /// How its blocks were handed over. Pipelined ones count as neither.
    #[serde(default)]
    pub handoffs: Handoffs,
    /// How often its server was replaced.
    pub restarts: u32,
    /// The blocks that the host has run.
    pub blocks: u64,
    /// The blocks whose output was not ready in time.
    pub missed_blocks: u64,
    /// The plugin's recent processing time, as a share of the audio's duration.
    pub load: f32,
    /// The frames of latency that the bridge adds.
    pub added_latency: u32,
    /// How many states were kept for recovery so far.
    pub checkpoints: u32,
    /// How its editor is.
    #[serde(default)]
    pub editor: EditorState,
    /// The most recent failure, in one line.
    pub last_failure: Option<String>,
}
