//! All that depends on the kernel or the CPU.

pub mod clock;
pub mod finiteness;
pub mod fpu;
pub mod futex;
pub mod lookahead;
pub mod memory;
pub mod process;
pub mod scheduling;

/// The atomics of the handoff and the ring. The model check puts its own in their place.
pub(crate) use std::sync::atomic;
