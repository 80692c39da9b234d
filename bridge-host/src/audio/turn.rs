//! One call of the host's on the audio thread, and how long it waits.

use std::sync::MutexGuard;

use super::Audio;
use super::conduit::Conduit;

/// How long a host's call waits.
#[derive(Clone, Copy, PartialEq)]
pub enum Waiting {
    /// Until this time, and only for its own requests.
    Live(u64),
    /// For every reply, and for a restart.
    Offline,
    /// For every reply, but not for a restart.
    Settling,
}

/// One call of the host's.
pub struct Turn<'a> {
    pub audio: &'a Audio,
    pub waiting: Waiting,
    /// The time of the first frame whose output has not been given yet.
    pub clock: i64,
    /// The real-time priority that the host had at its first block, or when its pace last changed, or zero.
    pub priority: u32,
    /// When it began, by the wall clock.
    pub began: u64,
    /// How many of the newest flights are its own.
    pub own: usize,
    pub conduit: Option<MutexGuard<'a, Option<Conduit>>>,
}

impl<'a> Turn<'a> {
    #[inline]
    pub fn new(audio: &'a Audio, waiting: Waiting, clock: i64, priority: u32, began: u64) -> Self {
        Self {
            audio,
            waiting,
            clock,
            priority,
            began,
            own: 0,
            conduit: None,
        }
    }

    #[inline]
    pub fn is_live(&self) -> bool {
        matches!(self.waiting, Waiting::Live(_))
    }

    #[inline]
    pub fn conduit(&mut self) -> Option<&mut Conduit> {
        self.conduit.as_mut()?.as_mut()
    }
}
