//! What a slot of the ring holds: a request, which the server overwrites with its reply.
//!
//! Both are packed, so that only bytes in use are touched. Ports come in the order of the
//! [`Layout`](crate::shm::layout::Layout), and "sized" means a `u32` length and that many bytes.
//!
//! | Request | Present |
//! |---|---|
//! | [`Request`] | always |
//! | a `u32` for each optional port: is it connected? | with `RUN` |
//! | an `f32` for each control input | with `RUN` or `PROGRAM` |
//! | an `f32` for each control output | with `SEEDED_CONTROLS` |
//! | for each signal a `u32`: the place of the first signal that shares its buffer, or [`UNCONNECTED`]; then its frames, if it is that first one and an input or `SEEDED` | with `RUN` |
//! | for each atom input its type and unit as `u32`, then its sized events or body | with `RUN` |
//! | for each atom output the `u32` size and type that the host left in it | with `RUN` |
//! | for each atom input, sized events to put first | with `PROLOGUE` |
//! | sized worker responses | `responses` of them |
//!
//! | Reply | Present |
//! |---|---|
//! | [`Reply`] | always |
//! | an `f32` for each control output | always |
//! | for each control input its `f32` as sent, and as the plugin left it | with `PROGRAM` or `REWRITTEN` |
//! | the frames of each signal output | with `SIGNALS` |
//! | for each atom output its type, or [`UNTOUCHED`], and unit as `u32`, then its sized new events or body | always |

use bytemuck::{Pod, Zeroable};

use crate::sys::scheduling::Priority;

/// What a request asks for, and what a reply says was done.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Flags(u32);

bitflags::bitflags! {
    impl Flags: u32 {
        /// Request: call `run`. Without it the request follows up the block before.
        const RUN = 1;
        /// Request: the signal outputs start with what the host's buffers hold, as they would in the host.
        const SEEDED = 1 << 1;
        /// Request: the host plays in real time.
        const LIVE = 1 << 2;
        /// Request: call `end_run` last, even if work was scheduled.
        const END_RUN = 1 << 3;
        /// Request: the host may bring worker responses, so leave `end_run` for later.
        const AWAIT_RESPONSES = 1 << 4;
        /// Request: select a program first. Reply: it was selected.
        const PROGRAM = 1 << 5;
        /// Request: the plugin is new or has missed blocks, so events that bring it up to date come first.
        const PROLOGUE = 1 << 6;
        /// Reply: the signal outputs follow.
        const SIGNALS = 1 << 7;
        /// Reply: `end_run` has not been called yet.
        const END_RUN_OWED = 1 << 8;
        /// Request: events had no room. The stub's audio thread cannot log that, so the server does.
        const DROPPED_EVENTS = 1 << 9;
        /// Reply: the plugin has written to its control inputs, as Guitarix's looper does to release a button.
        const REWRITTEN = 1 << 10;
        /// Request: as `SEEDED`, for the control outputs. A delayed plugin gets this only once.
        const SEEDED_CONTROLS = 1 << 11;
        /// Request: no priority is lent for it, so the thread that runs it takes one of its own.
        const OWN_PRIORITY = 1 << 12;
    }
}

impl Flags {
    /// These flags if they are to be set, and otherwise none.
    #[inline(always)]
    pub fn when(self, are_set: bool) -> Self {
        if are_set { self } else { Self::empty() }
    }
}

/// In place of a signal's buffer: the host has connected none.
pub const UNCONNECTED: u32 = u32::MAX;
/// In place of an atom output's type: the plugin did not write it.
pub const UNTOUCHED: u32 = u32::MAX;

/// The start of a request.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Request {
    /// [`request_seal`] of this request's number.
    pub seal: u32,
    /// What to do.
    pub flags: Flags,
    /// The block's length.
    pub frames: u32,
    /// The caller's [`fpu::mode`](crate::sys::fpu::mode).
    pub fpu: u32,
    /// The caller's priority.
    pub priority: Priority,
    /// The bank to select.
    pub bank: u32,
    /// The program to select.
    pub program: u32,
    /// How many worker responses end the request.
    pub responses: u32,
    /// The nanoseconds that lending has lately added to a block, or zero if no spinner is wanted.
    pub lending_cost: u32,
}

impl Request {
    /// Whether it has any of these flags.
    #[inline(always)]
    pub fn has(&self, flags: Flags) -> bool {
        self.flags.intersects(flags)
    }
}

/// The start of a reply.
#[repr(C)]
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
pub struct Reply {
    /// [`reply_seal`] of the request's number.
    pub seal: u32,
    /// What was done.
    pub flags: Flags,
    /// How long the plugin took, in nanoseconds, or zero if this block was not timed.
    pub busy: u32,
}

const _: () = assert!(size_of::<Request>() == 36 && size_of::<Reply>() == 12);

/// What marks the request with this number as whole and fresh.
pub fn request_seal(number: u32) -> u32 {
    number ^ 0x6c76_3251
}

/// What marks the reply to the request with this number as whole and fresh.
pub fn reply_seal(number: u32) -> u32 {
    number ^ 0xd2a7_9e13
}

/// Whether both sides time the request with this number. Reading the clock is a fair part of a short
/// block's cost. The interval is prime, so that it does not fall in step with a plugin's own cycles.
#[inline(always)]
pub fn is_timed(number: u32) -> bool {
    number.is_multiple_of(13)
}
