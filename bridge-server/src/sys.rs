//! Signals, timers, cores and what the process inherits, behind safe interfaces.

pub mod cores;
pub mod signals;
pub mod startup;
pub mod stderr;
