//! How a stub has the user told of a failure, without talking to the desktop from inside the host.
//!
//! `lv2bridge setup` links the program to [`notifier`]. Where that link exists, a stub runs it as
//! `notifier notify HOST_PID INCIDENT`, with the [`Incident`] as JSON. The program hands the work to a
//! process that is not the host's child, and exits at once. Stubs may be older than the program, so a
//! new field needs a default.

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::formats::folders;

/// The program's command for an incident.
pub const COMMAND: &str = "notify";

/// Where the link to the program is, if the environment names a home.
pub fn notifier() -> Option<PathBuf> {
    Some(folders::below("XDG_DATA_HOME", ".local/share")?.join("notifier"))
}

/// What went wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// Its server ended.
    Crash,
    /// It stopped answering.
    Hang,
    /// It kept making samples that are not finite.
    NotFinite,
    /// It would not load.
    Refusal,
}

/// One failure of one instance, and what has come of it.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Incident {
    /// The URI that the host sees.
    pub uri: String,
    /// The plugin's name.
    pub name: String,
    /// The host's program name.
    pub host: String,
    /// What went wrong.
    pub fault: Fault,
    /// Whether that was in its editor.
    pub in_editor: bool,
    /// The failure in one line, which follows the plugin's name.
    pub summary: String,
    /// Whether it stays off. Otherwise it is running again.
    pub is_given_up: bool,
}
