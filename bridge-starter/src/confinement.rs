//! Takes a process's rights away, for good and for all that it starts.
//!
//! Landlock decides which [`files`] it reaches. A seccomp [`filter`] covers what Landlock does not, or
//! not on every kernel. Any step that fails stops the start.

pub mod calls;
mod files;
pub mod filter;

use std::fs::DirBuilder;
use std::os::fd::OwnedFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

use shm_protocol::rpc::launch::Rights;

use crate::sys::{self, notification};

/// Reading files as root does, locking memory, and real-time priority. Only root has any to keep.
const KEPT_CAPABILITIES: u32 = 1 << 1 | 1 << 14 | 1 << 23;

/// Confines this process, which is to run `command` by way of these `programs`. Gives the descriptor on
/// which its calls reach the broker.
pub fn enter(
    rights: &Rights,
    programs: &[PathBuf],
    command: &mut Command,
) -> Result<OwnedFd, String> {
    let refusal = |cause: String| {
        format!("it cannot be confined: {cause}. To run it unconfined, wrap it with --no-confine")
    };
    let mut readable = programs.to_vec();
    // The key is of no use until the broker connects the server to the display.
    let authority = env::var_os("XAUTHORITY").map(PathBuf::from);
    if let Some(authority) = authority.or_else(|| Some(env::home_dir()?.join(".Xauthority"))) {
        command.env("XAUTHORITY", &authority);
        readable.extend(authority.is_file().then_some(authority));
    }
    if let Some(home) = &rights.home {
        move_home(home, command)
            .map_err(|error| refusal(format!("cannot make {}: {error}", home.display())))?;
    }
    files::restrict(rights, &readable).map_err(refusal)?;
    sys::keep_capabilities(KEPT_CAPABILITIES)
        .map_err(|error| refusal(format!("its capabilities stay: {error}")))?;
    let (refusing, asking) =
        filter::build(rights.has_network).map_err(|error| refusal(error.to_string()))?;
    (notification::install(&refusing).and_then(|()| notification::listen(&asking))).map_err(
        |error| {
            refusal(format!(
                "this kernel or sandbox takes no seccomp filter with notifications ({error})"
            ))
        },
    )
}

/// Has the plugin keep its settings and temporary files in a folder of its own.
fn move_home(home: &Path, command: &mut Command) -> io::Result<()> {
    for (variable, below) in [
        ("XDG_CACHE_HOME", ".cache"),
        ("XDG_CONFIG_HOME", ".config"),
        ("XDG_DATA_HOME", ".local/share"),
        ("XDG_STATE_HOME", ".local/state"),
        ("TMPDIR", "tmp"),
    ] {
        DirBuilder::new()
            .recursive(true)
            .mode(0o700)
            .create(home.join(below))?;
        command.env(variable, home.join(below));
    }
    command.env("HOME", home);
    Ok(())
}
