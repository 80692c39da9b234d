//! Control inputs that the plugin changes, as in selecting a program, or to release a button.
//!
//! Natively such a value stays in the host's buffer until the host next writes that. Most hosts do so
//! when the user moves the control, and Ardour before every block. A delayed value is due before the
//! next block in the first kind of host and too late in the second, so the stub watches which it is in.

use shm_protocol::sys::memory::Cursor;

use crate::host::ports::Buffers;

#[derive(Clone, Copy)]
struct Rewrite {
    index: u32,
    /// The bits that the plugin got, and those that it left.
    sent: u32,
    left: u32,
}

pub struct Rewrites {
    waiting: Vec<Rewrite>,
    /// Whether the plugin has ever made one in a block.
    pub is_habit: bool,
    /// The last that the host was given, until its next block shows what became of it.
    given: Option<Rewrite>,
    is_undone_by_host: bool,
}

impl Rewrites {
    pub fn new(control_inputs: usize) -> Self {
        Self {
            waiting: Vec::with_capacity(control_inputs),
            is_habit: false,
            given: None,
            is_undone_by_host: false,
        }
    }

    /// Reads these control inputs from a reply.
    #[cold]
    pub fn read(&mut self, reply: &mut Cursor, inputs: &[u32]) -> Option<()> {
        for &index in inputs {
            let [sent, left]: [u32; 2] = reply.get()?;
            let has_room = self.waiting.len() < self.waiting.capacity();
            if left != sent && f32::from_bits(left).is_finite() && has_room {
                self.waiting.push(Rewrite { index, sent, left });
            }
        }
        Some(())
    }

    /// Gives them to the host before the plugin gets the host's new block, unless the host would have
    /// undone them by now.
    #[inline(always)]
    pub fn give_early(&mut self, buffers: &Buffers) {
        if let Some(given) = self.given.take() {
            self.is_undone_by_host = buffers.control(given.index) == given.sent;
        }
        if !self.is_undone_by_host {
            self.give(buffers);
        }
    }

    /// Gives them to the host, but not over what the user has changed since.
    #[inline(always)]
    pub fn give(&mut self, buffers: &Buffers) {
        while let Some(rewrite) = self.waiting.pop() {
            if buffers.control(rewrite.index) == rewrite.sent {
                buffers.ports().set_value(rewrite.index, rewrite.left);
                buffers.set_control(rewrite.index, rewrite.left);
                self.given = Some(rewrite);
            }
        }
    }
}
