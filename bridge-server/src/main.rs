//! The server: a complete LV2 host for the plugins of one stub, or of one group.
//!
//! Each plugin instance is a [`member`] with a thread that listens to its stub. Its calls outside audio
//! run on the [`main_thread`], its blocks on an [`audio`] thread, and its work on a [`worker`] thread, so
//! that none of LV2's threading classes waits for another. Whatever the plugin asks of its [`host`] goes
//! back to the host thread that waits for the call it was asked in.

mod audio;
mod crash;
mod editor;
mod extensions;
mod host;
mod instance;
mod plugin;
mod server;
mod sys;

use std::ffi::OsString;
use std::io;
use std::os::fd::{FromRawFd, OwnedFd};
use std::process::ExitCode;

use shm_protocol::rpc::message::SERVER_FD;

use crate::server::{instances, main_thread, probe, watch};
use crate::sys::{startup, stderr, threads};

const USAGE: &str = "This program is started by lv2bridge's stubs. See 'lv2bridge --help'.";

fn main() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    let outcome = match arguments.as_slice() {
        [mode, binary, bundle, uris @ ..] if mode == "--probe" => {
            probe::run(binary.as_ref(), bundle.as_ref(), uris)
        }
        // The last argument is the plugin's or the group's name, for whoever reads the process list.
        [mode, host, _] if mode == "--plugin" || mode == "--group" => {
            match host.to_str().and_then(|pid| pid.parse().ok()) {
                Some(host) => serve(host, mode == "--group"),
                None => Err(io::Error::other(USAGE)),
            }
        }
        _ => Err(io::Error::other(USAGE)),
    };
    if let Err(error) = &outcome {
        eprintln!("lv2bridge-server: {error}");
    }
    stderr::flush();
    crash::exit(i32::from(outcome.is_err()))
}

/// Serves the stub at the other end of the inherited socket, or all that connect to it for a group.
fn serve(host: libc::pid_t, is_group: bool) -> io::Result<()> {
    startup::prepare(host);
    // SAFETY: the stub passes this descriptor, and nothing else here owns it.
    let socket = unsafe { OwnedFd::from_raw_fd(SERVER_FD) };
    crash::install()?;
    let stderr = stderr::capture()?;
    let jobs = main_thread::open();
    if is_group {
        watch::start(host, stderr, Some(socket.into()))?;
    } else {
        watch::start(host, stderr, None)?;
        instances::admit(socket.into(), false)?;
    }
    threads::without_catching(|| jobs.serve());
    Ok(())
}
