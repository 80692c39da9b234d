//! How a background save takes turns with an instance's other calls.
//!
//! The host does not know of that save, so the bridge has to keep LV2's threading rules for it, and
//! should hold the host up as little as those allow:
//!
//! | Beside a background save | What happens |
//! |---|---|
//! | A block of a host that plays; `work`; a program's name; MIDI names | It runs |
//! | A block of an export | It waits, since some plugins skip a block while they save |
//! | `activate`, `deactivate` | The host goes on. The call is put off until after the save, and so are later blocks |
//! | The inline display, the editor | They skip their turn |
//! | `save`, `restore`, the options, `cleanup` | They wait. LV2 forbids the overlap, and the host needs the result |

use std::collections::VecDeque;
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use shm_protocol::lock;
use shm_protocol::sys::{clock, futex};

/// How long a save and an export's block, or an editor's turn, wait for each other. One may need the other.
const PATIENCE: Duration = Duration::from_secs(1);

const FREE: u32 = 0;
const SAVING: u32 = 1;
/// A save, and then the calls that were put off.
const BEHIND: u32 = 2;

#[derive(Default)]
pub struct Turns {
    /// Held through each of the host's calls but `work`, and while a background save begins.
    pub calls: Mutex<()>,
    /// Whether a block is in the plugin.
    pub in_block: AtomicBool,
    in_editor: AtomicBool,
    phase: AtomicU32,
    /// The activations and deactivations that were put off. `phase` changes only under this lock.
    put_off: Mutex<VecDeque<bool>>,
}

impl Turns {
    /// Runs a background `save`, and then has `set_active` make the calls that were put off.
    pub fn in_background<T>(&self, save: impl FnOnce() -> T, set_active: impl Fn(bool)) -> T {
        {
            let _no_call = lock(&self.calls);
            self.await_save();
            self.phase.store(SAVING, SeqCst);
        }
        let until = clock::now() + PATIENCE;
        while (self.in_block.load(SeqCst) || self.in_editor.load(SeqCst)) && clock::now() < until {
            std::thread::sleep(Duration::from_micros(200));
        }
        let result = save();
        loop {
            let mut put_off = lock(&self.put_off);
            let Some(is_active) = put_off.pop_front() else {
                self.phase.store(FREE, SeqCst);
                futex::wake(&self.phase);
                return result;
            };
            drop(put_off);
            set_active(is_active);
        }
    }

    /// Puts an activation or deactivation off if a background save is under way, and says whether it did.
    pub fn put_off(&self, is_active: bool) -> bool {
        let mut put_off = lock(&self.put_off);
        let is_saving = self.is_saving();
        if is_saving {
            self.phase.store(BEHIND, SeqCst);
            put_off.push_back(is_active);
        }
        is_saving
    }

    #[inline(always)]
    pub fn is_saving(&self) -> bool {
        self.phase.load(SeqCst) != FREE
    }

    /// Whether calls that the host takes for made have yet to be.
    #[inline(always)]
    pub fn is_behind(&self) -> bool {
        self.phase.load(SeqCst) == BEHIND
    }

    #[cold]
    pub fn await_save(&self) {
        self.wait(None);
    }

    /// Lets a background save go before an export's block.
    #[cold]
    pub fn make_way(&self) {
        self.in_block.store(false, SeqCst);
        self.wait(Some(clock::now() + PATIENCE));
        self.in_block.store(true, SeqCst);
    }

    fn wait(&self, until: Option<Duration>) {
        while let phase @ (SAVING | BEHIND) = self.phase.load(SeqCst)
            && until.is_none_or(|until| clock::now() < until)
        {
            futex::wait(&self.phase, phase, until);
        }
    }

    /// Gives an editor its turn, unless a background save is under way.
    pub fn in_editor<T>(&self, turn: impl FnOnce() -> T) -> Option<T> {
        self.in_editor.store(true, SeqCst);
        let result = (!self.is_saving()).then(turn);
        self.in_editor.store(false, SeqCst);
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn calls_put_off_by_a_save_are_made_after_it_and_in_order() {
        let (turns, made) = (Turns::default(), Mutex::new(Vec::new()));
        assert!(!turns.put_off(true));
        let save = || {
            assert_eq!(turns.in_editor(|| ()), None);
            assert!(turns.put_off(false) && turns.put_off(true) && lock(&made).is_empty());
        };
        turns.in_background(save, |is_active| {
            lock(&made).push((is_active, turns.is_behind()))
        });
        assert_eq!(*lock(&made), [(false, true), (true, true)]);
        assert_eq!(turns.in_editor(|| turns.is_behind()), Some(false));
    }
}
