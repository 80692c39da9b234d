//! Playing a plugin a fixed piece in a process of its own, and comparing what came out.
//!
//! A [`Runner`] starts `lv2bridge-runner`, which reads a [`Scenario`] and writes a [`Trace`]. Both
//! cross as postcard, which is the same for every word size, so a 64-bit program can have a 32-bit
//! plugin played natively.

mod compare;
pub mod heap;
mod player;
mod repair;
mod runner;
mod scenario;
mod stimulus;
mod trace;

pub use compare::{Difference, Reference};
pub use repair::Repair;
pub use runner::{Failure, Outcome, Runner, serve};
pub use scenario::{Conditions, Halt, Heap, NOMINAL_FRAMES, Parameter, Range, Scenario};
pub use trace::{Stray, Trace, Track};
