//! The kinds of machine that a plugin, a stub or a server can be built for.

use std::fmt;

use serde::{Deserialize, Serialize};

/// A processor with a word size.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Machine {
    /// 64-bit x86.
    X86_64,
    /// 32-bit x86.
    I686,
    /// 64-bit ARM.
    Aarch64,
    /// 32-bit ARM that passes floats in registers.
    Armhf,
}

/// What a machine is called in different places.
pub struct Names {
    /// In JSON and in file names.
    pub short: &'static str,
    /// By Debian, at the end of a package's name.
    pub debian: &'static str,
    /// In the folders of its libraries.
    pub triplet: &'static str,
    /// By QEMU.
    pub emulator: &'static str,
    /// The file of its dynamic loader.
    pub loader: &'static str,
}

impl Machine {
    /// Every machine.
    pub const ALL: [Self; 4] = [Self::X86_64, Self::I686, Self::Aarch64, Self::Armhf];
    /// The one that this code is built for.
    pub const OWN: Self = Self::new(
        cfg!(any(target_arch = "aarch64", target_arch = "arm")),
        cfg!(target_pointer_width = "64"),
    );
    /// How many bytes [`Self::of_elf`] needs.
    pub const HEADER_SIZE: usize = 40;

    pub(crate) const fn new(is_arm: bool, is_wide: bool) -> Self {
        match (is_arm, is_wide) {
            (false, true) => Self::X86_64,
            (false, false) => Self::I686,
            (true, true) => Self::Aarch64,
            (true, false) => Self::Armhf,
        }
    }

    /// The machine that a file with this start is for, if it is one of these.
    pub fn of_elf(header: &[u8]) -> Option<Self> {
        const HARD_FLOAT: u8 = 0x04;
        let header: &[u8; Self::HEADER_SIZE] = header.first_chunk()?;
        let [0x7f, b'E', b'L', b'F', class, libc::ELFDATA2LSB, ..] = *header else {
            return None;
        };
        match (u16::from_le_bytes([header[18], header[19]]), class) {
            (libc::EM_X86_64, libc::ELFCLASS64) => Some(Self::X86_64),
            (libc::EM_386, libc::ELFCLASS32) => Some(Self::I686),
            (libc::EM_AARCH64, libc::ELFCLASS64) => Some(Self::Aarch64),
            (libc::EM_ARM, libc::ELFCLASS32) if header[37] & HARD_FLOAT != 0 => Some(Self::Armhf),
            _ => None,
        }
    }

    /// Its word size: 32 or 64.
    pub const fn bits(self) -> u8 {
        match self {
            Self::X86_64 | Self::Aarch64 => 64,
            Self::I686 | Self::Armhf => 32,
        }
    }

    /// Whether its processor is an ARM, and not an x86.
    pub const fn is_arm(self) -> bool {
        matches!(self, Self::Aarch64 | Self::Armhf)
    }

    /// The same processor with this word size.
    pub const fn with_bits(self, bits: u8) -> Self {
        Self::new(self.is_arm(), bits != 32)
    }

    /// Whether a system of this machine starts programs for `other` by itself. Many 64-bit ARM
    /// processors run no 32-bit code.
    pub fn starts(self, other: Self) -> bool {
        self == other || !(self.is_arm() || other.is_arm())
    }

    /// The name, in a stub bundle, of the server for its plugins.
    pub fn server_file(self) -> String {
        match self.is_arm() {
            true => format!("lv2bridge-server-{}", self.names().short),
            false => format!("lv2bridge-server-{}", self.bits()),
        }
    }

    /// What it is called.
    pub const fn names(self) -> Names {
        let [short, debian, triplet, emulator, loader] = match self {
            Self::X86_64 => [
                "x86_64",
                "amd64",
                "x86_64-linux-gnu",
                "qemu-x86_64",
                "ld-linux-x86-64.so.2",
            ],
            Self::I686 => [
                "i686",
                "i386",
                "i386-linux-gnu",
                "qemu-i386",
                "ld-linux.so.2",
            ],
            Self::Aarch64 => [
                "aarch64",
                "arm64",
                "aarch64-linux-gnu",
                "qemu-aarch64",
                "ld-linux-aarch64.so.1",
            ],
            Self::Armhf => [
                "armhf",
                "armhf",
                "arm-linux-gnueabihf",
                "qemu-arm",
                "ld-linux-armhf.so.3",
            ],
        };
        Names {
            short,
            debian,
            triplet,
            emulator,
            loader,
        }
    }
}

/// As in "64-bit", and with the processor where that is not this program's, as in "64-bit ARM".
impl fmt::Display for Machine {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let processor = match (self.is_arm(), Self::OWN.is_arm()) {
            (true, false) => " ARM",
            (false, true) => " x86",
            _ => "",
        };
        write!(out, "{}-bit{processor}", self.bits())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn own_program_is_recognised_and_unsupported_kinds_of_arm_are_not() {
        let mut header = std::fs::read(std::env::current_exe().unwrap()).unwrap();
        assert_eq!(Machine::of_elf(&header), Some(Machine::OWN));
        assert_eq!(Machine::of_elf(&header[..20]), None);
        (header[4], header[18], header[37]) = (1, 40, 0x04);
        assert_eq!(Machine::of_elf(&header), Some(Machine::Armhf));
        header[37] = 0x02;
        assert_eq!(Machine::of_elf(&header), None, "floats in software");
        (header[5], header[37]) = (2, 0x04);
        assert_eq!(Machine::of_elf(&header), None, "big-endian");
    }
}
