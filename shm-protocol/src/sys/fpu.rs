//! The thread's floating-point mode: rounding, flush-to-zero and denormals-are-zero.
//!
//! A mode has the bits of x86's MXCSR on every processor, so that stub and server need not share one.

/// The mode that rounds towards zero.
pub const ROUND_TO_ZERO: u32 = 0x6000;

#[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
mod register {
    use std::arch::asm;
    pub use std::convert::{identity as from_mode, identity as to_mode};

    pub const MODE_BITS: u32 = 0xe040;
    /// The mode that flushes denormal results to zero.
    pub const FLUSH_TO_ZERO: u32 = 0x8000;

    pub fn read() -> u32 {
        let mut value = 0_u32;
        // SAFETY: stores MXCSR in `value`.
        unsafe { asm!("stmxcsr [{}]", in(reg) &raw mut value, options(nostack, preserves_flags)) };
        value
    }

    pub fn write(value: u32) {
        // SAFETY: the caller changes only mode bits, and computes nothing itself in that mode.
        unsafe { asm!("ldmxcsr [{}]", in(reg) &raw const value, options(nostack, readonly)) };
    }
}

/// AArch64's FPCR and the FPSCR of 32-bit ARM have the mode in the same bits.
#[cfg(any(target_arch = "aarch64", target_arch = "arm"))]
mod register {
    use std::arch::asm;

    const FLUSH: u32 = 1 << 24;
    /// x86 has nothing like it, and ignores this bit of a mode.
    const DEFAULT_NAN: u32 = 1 << 25;
    /// Rounding up, rounding down and flushing: each in the register, and in a mode.
    const PAIRS: [(u32, u32); 4] = [
        (1 << 22, 0x4000),
        (1 << 23, 0x2000),
        (FLUSH, FLUSH_TO_ZERO),
        (DEFAULT_NAN, DEFAULT_NAN),
    ];

    pub const MODE_BITS: u32 = 0xf << 22;
    /// The mode that flushes denormal results to zero. On ARM that takes denormal inputs for zero too.
    pub const FLUSH_TO_ZERO: u32 = 0x8040;

    pub fn to_mode(bits: u32) -> u32 {
        let set = PAIRS.iter().filter(|(own, _)| bits & own != 0);
        set.fold(0, |mode, (_, common)| mode | common)
    }

    pub fn from_mode(mode: u32) -> u32 {
        let set = PAIRS.iter().filter(|(_, common)| mode & common != 0);
        set.fold(0, |bits, (own, _)| bits | own)
    }

    pub fn read() -> u32 {
        let value: usize;
        // SAFETY: it only reads the register.
        unsafe {
            #[cfg(target_arch = "aarch64")]
            asm!("mrs {}, fpcr", out(reg) value, options(nomem, nostack, preserves_flags));
            #[cfg(target_arch = "arm")]
            asm!("vmrs {}, fpscr", out(reg) value, options(nomem, nostack, preserves_flags));
        }
        crate::narrow(value)
    }

    pub fn write(value: u32) {
        // SAFETY: the caller changes only mode bits, and computes nothing itself in that mode.
        unsafe {
            #[cfg(target_arch = "aarch64")]
            asm!("msr fpcr, {}", in(reg) value as usize, options(nostack));
            #[cfg(target_arch = "arm")]
            asm!("vmsr fpscr, {}", in(reg) value, options(nostack));
        }
    }
}

pub use register::FLUSH_TO_ZERO;

/// The calling thread's mode.
#[inline(always)]
pub fn mode() -> u32 {
    register::to_mode(register::read() & register::MODE_BITS)
}

/// Gives the calling thread a mode that [`mode`] returned elsewhere, or the nearest that it has.
#[inline(always)]
pub fn set_mode(mode: u32) {
    let current = register::read();
    let wanted = current & !register::MODE_BITS | register::from_mode(mode) & register::MODE_BITS;
    if wanted != current {
        register::write(wanted);
    }
}

#[cfg(test)]
mod tests {
    use std::hint::black_box;

    use super::*;

    #[test]
    fn each_mode_means_the_same_on_every_processor() {
        const DOWN: u32 = 0x2000;
        const UP: u32 = 0x4000;
        let quotients = |wanted, divisor: f32| {
            set_mode(wanted);
            let quotient = |dividend: f32| {
                black_box(black_box(dividend) / black_box(divisor)).to_bits() & !(1 << 31)
            };
            let found = (mode(), [quotient(1.0), quotient(-1.0)]);
            set_mode(0);
            assert_eq!(found.0, wanted);
            found.1
        };
        let (smaller, larger) = (0x3eaa_aaaa, 0x3eaa_aaab);
        assert_eq!(
            [0, DOWN, UP, ROUND_TO_ZERO].map(|mode| quotients(mode, 3.0)),
            [
                [larger; 2],
                [smaller, larger],
                [larger, smaller],
                [smaller; 2]
            ]
        );
        assert_ne!(quotients(0, f32::MAX), [0; 2]);
        assert_eq!(quotients(FLUSH_TO_ZERO, f32::MAX), [0; 2]);
    }
}
