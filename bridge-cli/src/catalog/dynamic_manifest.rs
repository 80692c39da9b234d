//! Has a server run a dynamic manifest, so that one which crashes or hangs costs only its own plugins.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use nix::sys::memfd::{MFdFlags, memfd_create};
use shm_protocol::formats::machine::Machine;
use shm_protocol::formats::originals::{self, Generated};

use crate::binary;
use crate::payload::{self, child};

/// It may load every LADSPA plugin on the machine.
const PATIENCE: Duration = Duration::from_secs(30);

/// What the library of a dynamic manifest declares. The error follows "the dynamic manifest".
pub fn generate(generator: &Path) -> Result<Generated, String> {
    let unusable = |cause| format!("is of no use: {cause}");
    let machine = binary::machine(generator).map_err(unusable)?;
    if !Machine::OWN.starts(machine) {
        return Err(unusable(format!("it is {machine}. Remove that bundle")));
    }
    let server = payload::server(machine).map_err(unusable)?;
    let finished = run(server, generator).map_err(|error| format!("cannot be run: {error}"))?;
    originals::answer(&finished.output).unwrap_or_else(|| {
        Err(format!(
            "{}, as it may in any host that scans it. Remove that bundle, or the plugin that it fails on",
            finished.ending
        ))
    })
}

/// The server runs from memory, since `list` has no folder to put it in.
fn run(server: &[u8], generator: &Path) -> io::Result<child::Finished> {
    let path = |file: &File| format!("/proc/self/fd/{}", file.as_raw_fd());
    let mut writable = File::from(memfd_create(c"lv2bridge-server", MFdFlags::MFD_CLOEXEC)?);
    writable.write_all(server)?;
    let program = File::open(path(&writable))?;
    drop(writable);
    let mut command = Command::new(path(&program));
    child::finish(command.arg("--dynamic-manifest").arg(generator), PATIENCE)
}
