//! Threads, signals, timers, and what the server inherits from the host.

pub mod signals;
pub mod startup;
pub mod stderr;
pub mod threads;
