//! The names and numbers of system calls. A kernel takes those of both its word sizes from any process.

use shm_protocol::formats::machine::Machine;
use syscalls::{aarch64, arm, x86, x86_64};

/// The machines whose calls this kernel takes.
pub const MACHINES: [Machine; 2] = [Machine::OWN.with_bits(64), Machine::OWN.with_bits(32)];

/// The number by which seccomp tells a machine's calls.
pub fn architecture(machine: Machine) -> u32 {
    const LITTLE_ENDIAN: u32 = 0x4000_0000;
    const WIDE: u32 = 0x8000_0000;
    LITTLE_ENDIAN
        | match machine {
            Machine::X86_64 => WIDE | u32::from(libc::EM_X86_64),
            Machine::I686 => libc::EM_386.into(),
            Machine::Aarch64 => WIDE | u32::from(libc::EM_AARCH64),
            Machine::Armhf => libc::EM_ARM.into(),
        }
}

/// A call's number, if the machine has that call.
pub fn number(machine: Machine, name: &str) -> Option<i32> {
    match machine {
        Machine::X86_64 => name.parse().ok().map(|call: x86_64::Sysno| call.id()),
        Machine::I686 => name.parse().ok().map(|call: x86::Sysno| call.id()),
        Machine::Aarch64 => name.parse().ok().map(|call: aarch64::Sysno| call.id()),
        Machine::Armhf => name.parse().ok().map(|call: arm::Sysno| call.id()),
    }
}

/// The name of the call with this number.
pub fn name(machine: Machine, number: i32) -> Option<&'static str> {
    let number = usize::try_from(number).ok()?;
    match machine {
        Machine::X86_64 => x86_64::Sysno::new(number).map(|call| call.name()),
        Machine::I686 => x86::Sysno::new(number).map(|call| call.name()),
        Machine::Aarch64 => aarch64::Sysno::new(number).map(|call| call.name()),
        Machine::Armhf => arm::Sysno::new(number).map(|call| call.name()),
    }
}

/// What 32-bit x86 programs ask of `socketcall`.
pub mod socketcall {
    pub const SOCKET: u32 = 1;
    pub const BIND: u32 = 2;
    pub const CONNECT: u32 = 3;
    pub const SOCKETPAIR: u32 = 8;
}
