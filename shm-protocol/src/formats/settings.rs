//! What the user chooses for a plugin. It is stored in the plugin's [description](super::description).

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::path_bytes;

/// How many times longer than usual a server may take under a launcher such as valgrind.
pub const LAUNCHER_PATIENCE: u32 = 10;

/// The choices that `wrap` keeps for each plugin.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Settings {
    /// Whether `run` waits for its own block.
    pub mode: Mode,
    /// The name under which a host's instances share one server.
    pub group: Option<String>,
    /// What the outputs carry while the plugin is down.
    pub on_failure: OnFailure,
    /// How long one block may hold a live host, in milliseconds. Without it, the longer of two
    /// periods and 20 ms.
    pub deadline_ms: Option<u32>,
    /// How long a live block may take before its server is replaced, in milliseconds.
    pub hang_timeout_ms: u32,
    /// The same for a block of a host that is not live, in milliseconds.
    pub offline_timeout_ms: u32,
    /// How long any call outside audio may take, in milliseconds.
    pub call_timeout_ms: u32,
    /// The resident memory, in bytes, past which the server is replaced.
    pub memory_limit: Option<u64>,
    /// Whether state is also saved in the background after a change.
    pub checkpoints: bool,
    /// Whether even a direct stub has a port on which the host can say that it exports.
    pub free_wheeling_port: bool,
    /// Whether it [shares its host's server](super::sharing) unless there is a reason against that.
    /// `None` means no, and that nobody has chosen, so that `lv2bridge setup` may.
    pub auto_share: Option<bool>,
    /// Whether samples that are not finite are kept from the host. `None` is as for `auto_share`.
    pub guard_output: Option<bool>,
    /// A folder with the plugin's libraries, laid out like the root of a system.
    #[serde(with = "path_bytes::optional")]
    pub sysroot: Option<PathBuf>,
    /// The words of a command that starts the server, if any does.
    pub launcher: Vec<String>,
    /// Whether the server is kept from the user's files, the network and other processes.
    pub confine: bool,
    /// The files and folders that a confined server may read and write all the same.
    #[serde(with = "path_bytes::list")]
    pub allow: Vec<PathBuf>,
    /// Those that it may only read.
    #[serde(with = "path_bytes::list")]
    pub allow_read: Vec<PathBuf>,
    /// Whether it may use the network all the same.
    pub allow_network: bool,
}

impl Settings {
    /// Whether automatic sharing applies. A group that the user has named comes first.
    pub fn shares_automatically(&self) -> bool {
        self.auto_share == Some(true) && self.group.is_none()
    }

    /// Whether the output guard is on.
    pub fn guards_output(&self) -> bool {
        self.guard_output == Some(true)
    }

    /// Whether a command of the user's starts the server.
    pub fn has_launcher(&self) -> bool {
        !self.launcher.is_empty()
    }

    /// Lengthens the timeouts that are at their defaults, if there is a launcher.
    pub fn allow_for_launcher(&mut self) {
        let (has_launcher, default) = (self.has_launcher(), Self::default());
        for (timeout, default) in [
            (&mut self.hang_timeout_ms, default.hang_timeout_ms),
            (&mut self.offline_timeout_ms, default.offline_timeout_ms),
            (&mut self.call_timeout_ms, default.call_timeout_ms),
        ] {
            if has_launcher && *timeout == default {
                *timeout *= LAUNCHER_PATIENCE;
            }
        }
    }
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            mode: Mode::Direct,
            group: None,
            on_failure: OnFailure::Silence,
            deadline_ms: None,
            hang_timeout_ms: 2_000,
            offline_timeout_ms: 60_000,
            call_timeout_ms: 120_000,
            memory_limit: None,
            checkpoints: true,
            free_wheeling_port: false,
            auto_share: None,
            guard_output: None,
            sysroot: None,
            launcher: Vec::new(),
            confine: false,
            allow: Vec::new(),
            allow_read: Vec::new(),
            allow_network: false,
        }
    }
}

/// How blocks are handed to the server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Mode {
    /// `run` waits for the block's output. No latency is added.
    Direct,
    /// `run` queues the block and returns earlier output, one nominal block late.
    Pipelined,
}

/// What the audio outputs carry while the plugin is down.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum OnFailure {
    /// Nothing.
    Silence,
    /// The inputs.
    Bypass,
}
