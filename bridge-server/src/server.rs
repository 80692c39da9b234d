//! The process as a whole: it admits instances, runs their calls, and watches the host.

pub mod instances;
pub mod main_thread;
pub mod memory_limit;
pub mod probe;
pub mod watch;
