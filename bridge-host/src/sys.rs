//! Threads, processes and clocks, behind safe interfaces.

pub mod cancellation;
pub mod launch;
pub mod stopwatch;
pub mod thread;
