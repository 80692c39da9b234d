//! `lv2bridge notify`, which stubs run. [`shm_protocol::rpc::incident`] describes the call.

use std::ffi::OsString;
use std::os::fd::RawFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};
use std::{env, fs};

use anyhow::Context;
use shm_protocol::rpc::incident;

use crate::actions::notify;

const BUS_VARIABLE: &str = "DBUS_SESSION_BUS_ADDRESS";

/// Shows a desktop notification of a plugin's failure
#[derive(clap::Args)]
pub struct Arguments {
    host_pid: u32,
    /// The incident, as JSON
    incident: String,
    /// Do the work in this process
    #[arg(long)]
    foreground: bool,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let incident =
        serde_json::from_str(&arguments.incident).context("the incident is malformed")?;
    if arguments.foreground {
        return notify::run(arguments.host_pid, &incident).map(|()| ExitCode::SUCCESS);
    }
    close_hosts_descriptors();
    let mut command = Command::new(env::current_exe()?);
    command.args([
        incident::COMMAND,
        "--foreground",
        &arguments.host_pid.to_string(),
        &arguments.incident,
    ]);
    if let (None, Some(runtime)) = (env::var_os(BUS_VARIABLE), env::var_os("XDG_RUNTIME_DIR")) {
        command.env(
            BUS_VARIABLE,
            OsString::from_iter(["unix:path=".into(), runtime, "/bus".into()]),
        );
    }
    command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    // This process ends at once, and leaves the other to init.
    command.current_dir("/").process_group(0).spawn()?;
    Ok(ExitCode::SUCCESS)
}

/// A notification may stay for long, and must not keep the host's sound card or sockets open.
fn close_hosts_descriptors() {
    let entries = fs::read_dir("/proc/self/fd")
        .into_iter()
        .flatten()
        .flatten();
    let open: Vec<RawFd> = entries
        .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
        .collect();
    for descriptor in open
        .into_iter()
        .filter(|&descriptor| descriptor > libc::STDERR_FILENO)
    {
        // The listing's own descriptor is closed by now.
        let _ = nix::unistd::close(descriptor);
    }
}
