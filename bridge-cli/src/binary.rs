//! What kind of machine a plugin's binary is for.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

/// The word size of a binary that this machine can run. The error says why it cannot.
pub fn word_size(path: &Path) -> Result<u8, String> {
    let shown = path.display();
    let header = header(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => format!("its binary {shown} is missing. Reinstall the plugin"),
        _ => format!("cannot read its binary {shown}: {error}"),
    })?;
    classify(&header).map_err(|kind| {
        format!(
            "its binary {shown} is {kind}. Install the plugin's build for Linux on {}",
            std::env::consts::ARCH
        )
    })
}

fn header(path: &Path) -> io::Result<Vec<u8>> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut header = Vec::new();
    File::open(path)?.take(20).read_to_end(&mut header)?;
    Ok(header)
}

fn classify(header: &[u8]) -> Result<u8, String> {
    match *header {
        [0x7f, b'E', b'L', b'F', class, order, .., first, second] if header.len() == 20 => {
            let bits = if class == 1 { 32 } else { 64 };
            let machine = match order {
                1 => u16::from_le_bytes([first, second]),
                _ => u16::from_be_bytes([first, second]),
            };
            if runs_here(machine, bits) {
                Ok(bits)
            } else {
                Err(format!("for a {bits}-bit {} processor", processor(machine)))
            }
        }
        [b'M', b'Z', ..] => Err("for Windows".to_owned()),
        [0xce | 0xcf, 0xfa, 0xed, 0xfe, ..] | [0xca, 0xfe, 0xba, 0xbe, ..] => {
            Err("for macOS".to_owned())
        }
        _ => Err("damaged, or not a library at all".to_owned()),
    }
}

fn runs_here(machine: u16, bits: u8) -> bool {
    match (machine, bits) {
        (libc::EM_386, 32) | (libc::EM_X86_64, 64) => {
            cfg!(any(target_arch = "x86", target_arch = "x86_64"))
        }
        (libc::EM_ARM, 32) => cfg!(target_arch = "arm"),
        (libc::EM_AARCH64, 64) => cfg!(target_arch = "aarch64"),
        _ => false,
    }
}

fn processor(machine: u16) -> String {
    match machine {
        libc::EM_386 | libc::EM_X86_64 => "x86".to_owned(),
        libc::EM_ARM | libc::EM_AARCH64 => "ARM".to_owned(),
        libc::EM_PPC | libc::EM_PPC64 => "PowerPC".to_owned(),
        libc::EM_RISCV => "RISC-V".to_owned(),
        other => format!("ELF machine {other}"),
    }
}
