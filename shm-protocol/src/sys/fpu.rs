//! The thread's floating-point mode: rounding, flush-to-zero and denormals-are-zero.

#[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
mod register {
    use std::arch::asm;

    pub const MODE_BITS: u32 = 0xe040;
    /// The mode that flushes denormal results to zero.
    pub const FLUSH_TO_ZERO: u32 = 0x8000;
    /// The mode that rounds towards zero.
    pub const ROUND_TO_ZERO: u32 = 0x6000;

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

#[cfg(not(any(target_arch = "x86", target_arch = "x86_64")))]
compile_error!("lv2bridge carries the floating-point mode of x86 and x86-64 only");

pub use register::{FLUSH_TO_ZERO, ROUND_TO_ZERO};

/// The calling thread's mode.
#[inline(always)]
pub fn mode() -> u32 {
    register::read() & register::MODE_BITS
}

/// Gives the calling thread a mode that [`mode`] returned elsewhere.
#[inline(always)]
pub fn set_mode(mode: u32) {
    let current = register::read();
    let wanted = current & !register::MODE_BITS | mode & register::MODE_BITS;
    if wanted != current {
        register::write(wanted);
    }
}
