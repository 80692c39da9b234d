//! Threads, processes and the environment, behind safe interfaces.

pub mod caller;
pub mod cancellation;
pub mod environment;
pub mod launch;
pub mod paths;
pub mod process;
pub mod stopwatch;
pub mod thread;
