//! What a server prints when it is asked about an original, as one last line of JSON.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::path_bytes;

/// How the text begins that a server of any release prints when it is run without arguments.
pub const USAGE_START: &str = "This program is started by lv2bridge's stubs.";

/// The answer to `--dynamic-manifest BINARY`, within a `Result` whose error is the cause.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Generated {
    /// The Turtle that a manifest would hold.
    pub subjects: String,
    /// The URI and the Turtle of each plugin.
    pub data: Vec<(String, String)>,
}

/// The answer to `--locate STUB_BUNDLE URI`, within a `Result` whose error is whole sentences.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Located {
    /// The bundle folder of the build that the host is to get.
    #[serde(with = "path_bytes")]
    pub bundle: PathBuf,
    /// Its library.
    #[serde(with = "path_bytes")]
    pub binary: PathBuf,
    /// The library of the dynamic manifest that declares it, if one does.
    #[serde(with = "path_bytes::optional")]
    pub generator: Option<PathBuf>,
    /// Whether a host that has read the stub's Turtle can connect it directly.
    pub has_same_ports: bool,
    /// Its editors, if they may have moved.
    pub editors: Vec<EditorFile>,
}

/// Where an editor's code is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct EditorFile {
    /// The editor's URI.
    pub uri: String,
    /// Its library.
    #[serde(with = "path_bytes")]
    pub binary: PathBuf,
}

/// The answer in all that a server has printed, which may begin with a library's own output.
pub fn answer<T: serde::de::DeserializeOwned>(output: &str) -> Option<Result<T, String>> {
    let mut lines = output.lines().rev();
    lines.find_map(|line| serde_json::from_str(line).ok())
}
