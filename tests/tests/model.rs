//! Checks the handoff, the lanes and the ring's header with loom, which tries every order of their atomic
//! operations that the memory model allows. A lost wake-up shows as a deadlock, and a slot that both
//! sides use at once as a data race.
//!
//! The source files are compiled here as they are, over loom's atomics and a model of the kernel.

use std::time::Duration;

use loom::cell::UnsafeCell;
use loom::sync::Arc;
use loom::thread;

use crate::shm::handoff::Spinner;
use crate::shm::lane::Lane;
use crate::shm::ring_header::Header;

#[path = "../../shm-protocol/src/shm"]
#[expect(dead_code, reason = "the model leaves out what has no protocol")]
mod shm {
    pub mod handoff;
    pub mod lane;
    pub mod ring_header;
}

mod sys {
    pub use loom::sync::atomic;

    /// Futexes as futex(2) describes them, without time limits.
    pub mod futex {
        use std::time::Duration;

        use libc::{FUTEX_TID_MASK, FUTEX_WAITERS};
        use loom::sync::atomic::{AtomicU32, Ordering::SeqCst};
        use loom::sync::{Condvar, Mutex};

        loom::lazy_static! {
            static ref KERNEL: (Mutex<()>, Condvar) = (Mutex::new(()), Condvar::new());
        }

        /// Loom counts the first use of the kernel as an event, so it comes before the threads do.
        pub fn boot() {
            drop(KERNEL.0.lock());
        }

        /// The kernel reads a futex after a full barrier, so it gets the newest value.
        fn newest(word: &AtomicU32) -> u32 {
            word.fetch_add(0, SeqCst)
        }

        pub fn wait(word: &AtomicU32, value: u32, _: Option<Duration>) {
            let mut kernel = KERNEL.0.lock().unwrap();
            while newest(word) == value {
                kernel = KERNEL.1.wait(kernel).unwrap();
            }
        }

        pub fn wake(_: &AtomicU32) {
            let _kernel = KERNEL.0.lock().unwrap();
            KERNEL.1.notify_all();
        }

        pub fn lock(word: &AtomicU32, _: Duration) -> nix::Result<()> {
            let mut kernel = KERNEL.0.lock().unwrap();
            if word.fetch_or(FUTEX_WAITERS, SeqCst) & FUTEX_TID_MASK != 0 {
                while newest(word) & FUTEX_TID_MASK != 0 {
                    kernel = KERNEL.1.wait(kernel).unwrap();
                }
            }
            Ok(())
        }

        pub fn unlock(word: &AtomicU32) -> nix::Result<()> {
            word.swap(0, SeqCst);
            wake(word);
            Ok(())
        }
    }
}

const OWN_THREAD: u32 = 11;
const SPINNING_THREAD: u32 = 12;
const MEMBER: u32 = 7;

#[derive(Default)]
struct Memory {
    header: Header,
    spinner: Spinner,
    lane: Lane,
    slots: [UnsafeCell<u32>; 2],
    mailbox: UnsafeCell<u32>,
}

/// Replaces a cell's value. Loom fails if another thread may be using the cell.
fn replace(cell: &UnsafeCell<u32>, new: impl FnOnce(u32) -> u32) -> u32 {
    // SAFETY: loom runs one thread at a time.
    cell.with_mut(|value| unsafe { value.replace(new(*value)) })
}

impl Memory {
    fn submit(&self, number: u32, slot: u8, is_for_spinner: bool) {
        replace(&self.slots[usize::from(slot)], |_| number + 1);
        self.header.submit(number, slot, is_for_spinner);
    }

    fn serve(&self, number: u32) {
        let slot = self.header.slot_of(number, 2).unwrap().unwrap();
        replace(&self.slots[usize::from(slot)], |request| request * 10);
        self.header.complete(number);
    }

    fn has_news(&self, number: u32) -> bool {
        let header = &self.header;
        header.is_complete(number, 2).unwrap() || header.is_asking() || header.is_dying()
    }

    /// Waits as the stub does: lending to a thread, or else plainly.
    fn await_news(&self, number: u32, thread: Option<u32>) {
        let (reply, ready) = (&self.header.reply, || self.has_news(number));
        while !ready() {
            match thread {
                Some(thread) => reply.lend_until(thread, Duration::MAX, ready).unwrap(),
                None => reply.plain.wait(None, ready),
            }
        }
    }

    fn take_reply(&self, number: u32, slot: usize, thread: Option<u32>) {
        self.await_news(number, thread);
        assert_eq!(replace(&self.slots[slot], |_| 0), (number + 1) * 10);
    }

    fn await_request(&self) {
        while !self.header.awaits_own_thread() {
            (self.header.request).wait(None, || self.header.awaits_own_thread());
        }
    }
}

/// Runs the stub beside the server's threads in every order with up to three preemptions.
fn check(stub: impl Fn(&Memory) + Send + Sync + 'static, threads: &'static [fn(&Memory)]) {
    let mut model = loom::model::Builder::new();
    model.preemption_bound = Some(if threads.len() > 1 { 2 } else { 3 });
    model.check(move || {
        sys::futex::boot();
        let memory = Arc::new(Memory::default());
        memory.header.initialise();
        let start = |body: &'static fn(&Memory)| {
            let memory = Arc::clone(&memory);
            thread::spawn(move || body(&memory))
        };
        let threads: Vec<_> = threads.iter().map(start).collect();
        stub(&memory);
        threads
            .into_iter()
            .for_each(|thread| thread.join().unwrap());
    });
}

fn own_thread<const FIRST: u32, const END: u32>(memory: &Memory) {
    for number in FIRST..END {
        memory.await_request();
        memory.serve(number);
        memory.header.reply.release(OWN_THREAD);
    }
}

#[test]
fn no_wake_up_is_lost_whether_or_not_priority_is_lent() {
    for thread in [Some(OWN_THREAD), None] {
        let stub = move |memory: &Memory| {
            for number in 0..2 {
                memory.submit(number, 0, false);
                memory.header.request.wake();
                memory.take_reply(number, 0, thread);
            }
        };
        check(stub, &[own_thread::<0, 2>]);
    }
}

#[test]
fn pipelined_requests_keep_their_slots_and_their_order() {
    let stub = |memory: &Memory| {
        for (number, slot) in [(0, 1), (1, 0)] {
            memory.submit(number, slot, false);
            memory.header.request.wake();
        }
        memory.take_reply(0, 1, None);
        memory.take_reply(1, 0, None);
    };
    check(stub, &[own_thread::<0, 2>]);
}

#[test]
fn lane_finds_every_request_that_it_is_marked_for() {
    let stub = |memory: &Memory| {
        for number in 0..2 {
            memory.submit(number.into(), number, false);
            memory.lane.mark(MEMBER);
        }
    };
    fn lane(memory: &Memory) {
        let mut next = 0;
        while next < 2 {
            memory.lane.wakeup.wait(None, || memory.lane.has_work());
            memory.lane.drain(|_| {
                while memory.header.slot_of(next, 2).unwrap().is_some() {
                    memory.serve(next);
                    next += 1;
                }
            });
        }
    }
    check(stub, &[lane]);
}

#[test]
fn callback_and_answer_cross_whole() {
    fn server(memory: &Memory) {
        let header = &memory.header;
        memory.await_request();
        replace(&memory.mailbox, |_| 5);
        header.set_asking(true);
        header.reply.release(OWN_THREAD);
        while header.is_asking() {
            header.answer.wait(None, || !header.is_asking());
        }
        assert_eq!(replace(&memory.mailbox, |_| 0), 6);
        own_thread::<0, 1>(memory);
    }
    let stub = |memory: &Memory| {
        memory.submit(0, 0, false);
        memory.header.request.wake();
        memory.await_news(0, Some(OWN_THREAD));
        assert_eq!(replace(&memory.mailbox, |_| 6), 5);
        memory.header.set_asking(false);
        memory.header.answer.wake();
        memory.take_reply(0, 0, Some(OWN_THREAD));
    };
    check(stub, &[server]);
}

#[test]
fn dying_thread_releases_the_stub() {
    fn server(memory: &Memory) {
        memory.header.set_dying();
        memory.header.reply.release(SPINNING_THREAD);
    }
    let stub = |memory: &Memory| {
        memory.await_news(0, Some(SPINNING_THREAD));
        assert!(memory.header.is_dying());
    };
    check(stub, &[server]);
}

#[test]
fn request_runs_once_on_the_thread_that_the_stub_expects_even_if_the_spinner_is_leaving() {
    fn spinner(memory: &Memory) {
        memory.spinner.offer(SPINNING_THREAD, 1);
        let claimant = memory.spinner.claimant();
        if let Some(member) = claimant.or_else(|| memory.spinner.withdraw()) {
            assert_eq!(member, MEMBER);
            memory.serve(0);
            memory.header.reply.release(SPINNING_THREAD);
        }
    }
    /// It gets the second request, and the first only if the spinner does not.
    fn own(memory: &Memory) {
        memory.await_request();
        match memory.header.counts().1 {
            0 => own_thread::<0, 2>(memory),
            _ => own_thread::<1, 2>(memory),
        }
    }
    let stub = |memory: &Memory| {
        memory.submit(0, 0, true);
        let thread = if memory.spinner.claim(MEMBER) {
            memory.spinner.thread()
        } else {
            memory.header.reassign(0, 0);
            memory.header.request.wake();
            OWN_THREAD
        };
        memory.take_reply(0, 0, Some(thread));
        memory.submit(1, 0, false);
        memory.header.request.wake();
        memory.take_reply(1, 0, Some(OWN_THREAD));
    };
    check(stub, &[spinner, own]);
}
