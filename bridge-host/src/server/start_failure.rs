//! Says why a server did not start, and what to do about it.

use std::io;

use nix::sys::signal::Signal;
use shm_protocol::formats::originals::USAGE_START;
use shm_protocol::rpc::launch::REFUSAL_START;

use super::command::Command;
use super::process::End;
use super::query;
use crate::sys::environment::Environment;

/// The cause and the remedy of an `error` from starting or greeting a server.
pub fn explain(command: &Command, environment: &Environment, error: &io::Error) -> String {
    let (server, bits) = (command.server_path().display(), command.machine.bits());
    match (error.kind(), error.raw_os_error()) {
        (_, Some(libc::EMFILE | libc::ENFILE)) => {
            "the host has too many open files. Raise its limit, or wrap plugins with --group".into()
        }
        // The file is held open, so what is missing is the loader that it names.
        (io::ErrorKind::NotFound, _) => {
            format!(
                "the {bits}-bit C runtime is not installed for this host. Install it, or use the plugin's build for the host's word size"
            )
        }
        (_, Some(libc::EPERM)) => format!(
            "the host may not start programs such as {server}. Allow that in its sandbox, or unwrap the plugin"
        ),
        (io::ErrorKind::PermissionDenied, _) => {
            format!("{server} may not be run, as on a noexec mount. Run 'lv2bridge doctor'")
        }
        (_, Some(libc::ENOEXEC)) => format!(
            "{server} is damaged, or this kernel runs no {bits}-bit programs. Run 'lv2bridge doctor'"
        ),
        (io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset, _) => {
            // The cause went to the host's standard error, if anywhere, so it is run once more.
            match query::run(command, &[], environment, false) {
                Ok((output, end)) => ended_at_once(command, &output, end),
                Err(error) => format!("{server} ended at once, and now cannot be run: {error}"),
            }
        }
        _ => format!("cannot run {server}: {error}"),
    }
}

/// The same for a server that has printed this, and ended without doing what it was asked.
pub fn ended_at_once(command: &Command, output: &str, end: End) -> String {
    let (server, bits) = (command.server_path().display(), command.machine.bits());
    let line = output.lines().next().unwrap_or_default();
    let is_other_size = u32::from(bits) != usize::BITS;
    let is_forbidden = end == End::Signal(libc::SIGSYS)
        || (end == End::Unknown && line.is_empty() && has_system_call_filter());
    if let Some(cause) = line.strip_prefix(REFUSAL_START) {
        return cause.to_owned();
    }
    match end {
        _ if is_forbidden && is_other_size => format!(
            "the host may not run {bits}-bit programs, as under SystemCallArchitectures=native in \
             pipewire.service. Run 'systemctl --user edit' on its service, add the lines \
             '[Service]' and 'SystemCallArchitectures=', and restart it"
        ),
        _ if is_forbidden => format!(
            "the host's system call filter ends {server} at once. Relax the filter, or unwrap the plugin"
        ),
        _ if output.contains(USAGE_START) && command.launcher().is_some() => format!(
            "its launcher '{}' has ended without running the server. Check that it is installed \
             for this host, whose standard error has its last words",
            command.launcher().unwrap_or_default().join(" ")
        ),
        _ if output.contains(USAGE_START) => format!(
            "{server} ended as it started to serve. The host's standard error has its last words"
        ),
        _ if line.contains("GLIBC_") => format!(
            "the host's C library is older than the server needs ({line}). Install a release \
             package of lv2bridge, or update the host's runtime, and run 'lv2bridge sync'"
        ),
        _ if line.contains("shared libraries") => {
            format!("{line}. Install the {bits}-bit build of that library for this host")
        }
        End::Signal(signal) => {
            let signal = Signal::try_from(signal).map_or("a signal", Signal::as_str);
            format!(
                "{server} ended at once with {signal}, so it may be damaged. Run 'lv2bridge sync'"
            )
        }
        End::Exit(_) | End::Unknown => {
            let said = Some(line).filter(|line| !line.is_empty());
            let said = said.map_or(String::new(), |line| format!(" ({line})"));
            format!("{server} ended at once{said}, so it may be damaged. Run 'lv2bridge sync'")
        }
    }
}

fn has_system_call_filter() -> bool {
    let status = std::fs::read("/proc/self/status").unwrap_or_default();
    String::from_utf8_lossy(&status).contains("\nSeccomp:\t2")
}
