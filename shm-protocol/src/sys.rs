//! All that depends on the kernel or the CPU.

pub mod clock;
mod copy;
pub mod finiteness;
pub mod fpu;
pub mod futex;
pub mod lookahead;
pub mod memory;
pub mod prefetch;
pub mod process;
pub mod scheduling;

/// The atomics of the handoff and the ring. The model check puts its own in their place.
pub(crate) use std::sync::atomic;
