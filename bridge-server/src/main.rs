//! The server: a complete LV2 host for the plugins of one stub, or of one group.
//!
//! An instance's calls outside audio run on the main thread, its blocks on an audio thread, and its work
//! on the thread that brings it, so that none of LV2's threading classes waits for another. Whatever the
//! plugin asks of its host goes back to the host thread that waits for the call it was asked in.
//!
//! Each module imports only from those before it: [`sys`], [`crash`], [`plugin`], [`host`], [`instance`],
//! [`extensions`], [`audio`], [`editor`], [`server`].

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
use std::process::ExitCode;

use nix::unistd::Pid;
use shm_protocol::formats::originals::USAGE_START;

use crate::crash::threads;
use crate::instance::main_thread;
use crate::server::connections::{self, Purpose};
use crate::server::{probe, queries, watch};
use crate::sys::{startup, stderr};

fn main() -> ExitCode {
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    let outcome = match arguments.as_slice() {
        [mode, binary, bundle, uris @ ..] if mode == "--probe" => {
            probe::run(binary.as_ref(), bundle.as_ref(), uris)
        }
        [mode, stub_bundle, uri] if mode == "--locate" => {
            queries::locate(stub_bundle.as_ref(), uri)
        }
        [mode, binary] if mode == "--dynamic-manifest" => {
            queries::dynamic_manifest(binary.as_ref())
        }
        // The last argument is the plugin's or the group's name, for whoever reads the process list.
        [mode, host, _] if mode == "--plugin" || mode == "--group" => {
            match host.to_str().and_then(|pid| pid.parse().ok()) {
                Some(host) => serve(Purpose {
                    host: Pid::from_raw(host),
                    is_group: mode == "--group",
                }),
                None => Err(usage()),
            }
        }
        _ => Err(usage()),
    };
    if let Err(error) = &outcome {
        eprintln!("lv2bridge-server: {error}");
    }
    stderr::flush();
    crash::exit(i32::from(outcome.is_err()))
}

fn usage() -> io::Error {
    io::Error::other(format!("{USAGE_START} See 'lv2bridge --help'."))
}

/// Serves the stub at the other end of the inherited socket, or all that connect to it for a group.
fn serve(purpose: Purpose) -> io::Result<()> {
    let socket = startup::prepare(purpose.host);
    crash::install()?;
    let stderr = stderr::capture(&crash::page().stderr)?;
    let jobs = main_thread::open();
    if purpose.is_group {
        watch::start(purpose, stderr, Some(socket.into()))?;
    } else {
        watch::start(purpose, stderr, None)?;
        connections::admit(socket.into(), purpose)?;
    }
    threads::without_catching(|| jobs.serve(editor::any, editor::serve));
    Ok(())
}
