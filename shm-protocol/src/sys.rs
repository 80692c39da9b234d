//! All that depends on the kernel or the processor.

pub mod fpu;
pub mod futex;
pub mod memory;
pub mod process;
