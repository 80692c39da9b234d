//! How the stub tells a lane, which is a server's thread, of a pipelined request.
//!
//! The stub submits a request and then sets its member's mark. The lane clears the mark and then looks at
//! the ring. So a request is either seen, or marked anew. `tests/tests/model.rs` checks that with loom.

use crate::shm::handoff::Wakeup;
use crate::sys::atomic::AtomicU32;
use crate::sys::atomic::Ordering::SeqCst;

/// Members whose ids differ by this share a mark in a lane.
pub const LANE_MARKS: usize = 1024;

/// One thread's list of the members that have pipelined blocks waiting.
#[derive(Default)]
#[repr(C, align(64))]
pub struct Lane {
    /// Wakes the lane's thread.
    pub wakeup: Wakeup,
    marks: [AtomicU32; LANE_MARKS / 32],
}

impl Lane {
    /// Stub: asks the lane to run a member's blocks.
    #[inline(always)]
    pub fn mark(&self, member: u32) {
        self.marks[member as usize % LANE_MARKS / 32].fetch_or(1 << (member % 32), SeqCst);
        self.wakeup.wake();
    }

    /// Server: whether any member is marked.
    pub fn has_work(&self) -> bool {
        self.marks.iter().any(|marks| marks.load(SeqCst) != 0)
    }

    /// Server: clears each mark and passes it to `visit`.
    pub fn drain(&self, mut visit: impl FnMut(usize)) {
        for (word, marks) in self.marks.iter().enumerate() {
            let mut marks = if marks.load(SeqCst) == 0 {
                0
            } else {
                marks.swap(0, SeqCst)
            };
            while marks != 0 {
                visit(word * 32 + marks.trailing_zeros() as usize);
                marks &= marks - 1;
            }
        }
    }
}
