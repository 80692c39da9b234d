//! The programs and libraries that this program carries, for each machine that it was built for.

pub mod child;

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use shm_protocol::formats::machine::Machine;

macro_rules! part {
    ($name:literal, $machine:expr) => {
        present(
            $name,
            $machine,
            match $machine {
                Machine::X86_64 => include_bytes!(concat!(env!("OUT_DIR"), "/", $name, "-x86_64")),
                Machine::I686 => include_bytes!(concat!(env!("OUT_DIR"), "/", $name, "-i686")),
                Machine::Aarch64 => {
                    include_bytes!(concat!(env!("OUT_DIR"), "/", $name, "-aarch64"))
                }
                Machine::Armhf => include_bytes!(concat!(env!("OUT_DIR"), "/", $name, "-armhf")),
            },
        )
    };
}

/// The library that hosts load.
pub fn stub(machine: Machine) -> Result<&'static [u8], String> {
    if machine.is_arm() && machine != Machine::OWN {
        return Err(format!(
            "on ARM, {machine} hosts need a {machine} build of lv2bridge"
        ));
    }
    part!("stub", machine)
}

/// The program with which hosts start a server that needs an emulator, a launcher or confinement.
pub fn starter(machine: Machine) -> Result<&'static [u8], String> {
    part!("starter", machine)
}

/// The program that holds plugins.
pub fn server(machine: Machine) -> Result<&'static [u8], String> {
    part!("server", machine)
}

/// The host that `verify` and `bench` run plugins in.
pub fn runner(machine: Machine) -> Result<&'static [u8], String> {
    part!("runner", machine)
}

/// The plugin that `doctor` plays.
pub fn canary(machine: Machine) -> Result<&'static [u8], String> {
    part!("canary", machine)
}

fn present(name: &str, machine: Machine, bytes: &'static [u8]) -> Result<&'static [u8], String> {
    if !bytes.is_empty() {
        return Ok(bytes);
    }
    let debian = machine.names().debian;
    let packages = match machine {
        Machine::I686 if !Machine::OWN.is_arm() => "gcc-multilib".to_owned(),
        _ => format!("clang, lld, libc6-dev-{debian}-cross and libgcc-12-dev-{debian}-cross"),
    };
    let target = match machine {
        Machine::Armhf => "armv7-unknown-linux-gnueabihf".to_owned(),
        _ => format!("{}-unknown-linux-gnu", machine.names().short),
    };
    let choice = if machine.is_arm() == Machine::OWN.is_arm() {
        "32BIT"
    } else {
        "FOREIGN"
    };
    Err(format!(
        "this install has no {machine} {name}. Install {packages}, run 'rustup target add {target}', and \
         install lv2bridge again with LV2BRIDGE_{choice}=yes"
    ))
}

/// Writes a part to a new, executable file.
pub fn extract(bytes: &[u8], path: &Path) -> io::Result<()> {
    let mut options = OpenOptions::new();
    options.write(true).create_new(true).mode(0o755);
    options.open(path)?.write_all(bytes)
}
