//! The programs and libraries that this program carries, in each word size it was built for.

pub mod child;

use std::fs::OpenOptions;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

/// The word size of this program, and so of the usual host.
pub const NATIVE_BITS: u8 = if cfg!(target_pointer_width = "64") {
    64
} else {
    32
};

macro_rules! part {
    ($name:literal, $bits:expr) => {
        present(
            $name,
            $bits,
            match $bits {
                32 => include_bytes!(concat!(env!("OUT_DIR"), "/", $name, "-32")),
                _ => include_bytes!(concat!(env!("OUT_DIR"), "/", $name, "-64")),
            },
        )
    };
}

/// The library that hosts of this word size load.
pub fn stub(bits: u8) -> Result<&'static [u8], String> {
    part!("stub", bits)
}

/// The program that holds plugins of this word size.
pub fn server(bits: u8) -> Result<&'static [u8], String> {
    part!("server", bits)
}

/// The host of this word size that `verify` and `bench` run plugins in.
pub fn runner(bits: u8) -> Result<&'static [u8], String> {
    part!("runner", bits)
}

/// The plugin of this word size that `doctor` plays.
pub fn canary(bits: u8) -> Result<&'static [u8], String> {
    part!("canary", bits)
}

fn present(name: &str, bits: u8, bytes: &'static [u8]) -> Result<&'static [u8], String> {
    if !bytes.is_empty() {
        return Ok(bytes);
    }
    let remedy = if cfg!(target_arch = "x86_64") {
        "Install gcc-multilib, run 'rustup target add i686-unknown-linux-gnu', and install \
         lv2bridge again with LV2BRIDGE_32BIT=yes"
    } else {
        "Only the x86-64 build of lv2bridge has both word sizes"
    };
    Err(format!("this install has no {bits}-bit {name}. {remedy}"))
}

/// Writes a part to a new, executable file.
pub fn extract(bytes: &[u8], path: &Path) -> io::Result<()> {
    let mut options = OpenOptions::new();
    options.write(true).create_new(true).mode(0o755);
    options.open(path)?.write_all(bytes)
}
