//! What kind of machine a plugin's binary is for.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use shm_protocol::formats::machine::Machine;

/// The machine of a binary that the bridge can run. The error says why it cannot.
pub fn machine(path: &Path) -> Result<Machine, String> {
    let shown = path.display();
    let header = header(path).map_err(|error| match error.kind() {
        io::ErrorKind::NotFound => format!("its binary {shown} is missing. Reinstall the plugin"),
        _ => format!("cannot read its binary {shown}: {error}"),
    })?;
    Machine::of_elf(&header).ok_or_else(|| {
        format!(
            "its binary {shown} is {}. Install the plugin's build for Linux on {}",
            kind(&header),
            std::env::consts::ARCH
        )
    })
}

fn header(path: &Path) -> io::Result<Vec<u8>> {
    if !fs::metadata(path)?.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut header = Vec::new();
    File::open(path)?
        .take(Machine::HEADER_SIZE as u64)
        .read_to_end(&mut header)?;
    Ok(header)
}

fn kind(header: &[u8]) -> String {
    match *header {
        [0x7f, b'E', b'L', b'F', class, order, ..] if header.len() == Machine::HEADER_SIZE => {
            let (bits, code) = (if class == 1 { 32 } else { 64 }, [header[18], header[19]]);
            match (order, u16::from_le_bytes(code)) {
                (1, libc::EM_ARM) => {
                    "for a 32-bit ARM system that computes floats in software".to_owned()
                }
                (1, machine) => format!("for a {bits}-bit {} processor", processor(machine)),
                _ => format!(
                    "for a {bits}-bit big-endian {} processor",
                    processor(u16::from_be_bytes(code))
                ),
            }
        }
        [b'M', b'Z', ..] => "for Windows".to_owned(),
        [0xce | 0xcf, 0xfa, 0xed, 0xfe, ..] | [0xca, 0xfe, 0xba, 0xbe, ..] => {
            "for macOS".to_owned()
        }
        _ => "damaged, or not a library at all".to_owned(),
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
