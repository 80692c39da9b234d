//! The names under which the first release offered its public items. Programs that use them keep
//! compiling. New code uses what they point to.

#![allow(missing_docs)]

use std::time::Duration;

pub use crate::formats::{description, report};
pub use crate::lv2::{abi, atom, options, uris};
pub use crate::rpc::{channel, editor, message, status};
pub use crate::shm::layout;
use crate::shm::ring_header::{Corrupt, Header};
use crate::shm::server_page::{Contents, Lane};
pub use crate::sys::{fpu, process};

pub mod memory {
    pub use crate::sys::memory::*;

    pub fn prefetch<T: ?Sized>(start: *const T, size: usize) {
        crate::sys::prefetch::bytes(start.addr(), size);
    }
}

pub mod block {
    use crate::shm::block::Flags;
    pub use crate::shm::block::{UNCONNECTED, UNTOUCHED, reply_seal, request_seal};

    macro_rules! flags {
        ($($name:ident)*) => { $(pub const $name: u32 = Flags::$name.bits();)* };
    }
    flags!(RUN SEEDED LIVE END_RUN AWAIT_RESPONSES PROGRAM PROLOGUE SIGNALS END_RUN_OWED);
    flags!(DROPPED_EVENTS REWRITTEN SEEDED_CONTROLS);

    macro_rules! words {
        ($name:ident: $($field:ident)*) => {
            #[derive(Clone, Copy, Debug, Default, bytemuck::Pod, bytemuck::Zeroable)]
            #[repr(C)]
            pub struct $name { $(pub $field: u32),* }
        };
    }
    words!(Request: seal flags frames fpu priority bank program responses);
    words!(Reply: seal flags busy);

    impl Request {
        pub fn has(&self, flags: u32) -> bool {
            self.flags & flags != 0
        }
    }

    pub fn flag(flag: u32, is_set: bool) -> u32 {
        if is_set { flag } else { 0 }
    }
}

pub mod board {
    pub use crate::shm::server_page::{Cause as Fate, Contents as Notes, ServerPage as Board, *};
}

pub mod handoff {
    pub use crate::shm::handoff::{ReplyWait as Baton, Wakeup as Bell};
}

pub mod ring {
    pub use crate::shm::ring::*;
    pub use crate::shm::ring_header::*;
}

pub mod futex {
    use std::sync::atomic::AtomicU32;
    use std::time::Duration;

    pub use crate::sys::futex::{unlock, wake};
    use crate::sys::{clock, futex};

    pub const MILLISECOND: u64 = 1_000_000;
    pub const SECOND: u64 = 1_000 * MILLISECOND;

    pub fn now() -> u64 {
        clock::nanoseconds(clock::now())
    }

    pub fn thread_time() -> u64 {
        clock::nanoseconds(clock::thread_time())
    }

    pub fn timespec(nanoseconds: u64) -> libc::timespec {
        clock::timespec(Duration::from_nanos(nanoseconds))
    }

    pub fn wait(word: &AtomicU32, value: u32, until: Option<u64>) {
        futex::wait(word, value, until.map(Duration::from_nanos));
    }

    pub fn lock(word: &AtomicU32, until: u64) -> nix::Result<()> {
        futex::lock(word, Duration::from_nanos(until))
    }
}

#[doc(hidden)]
impl handoff::Bell {
    pub fn sleep(&self, until: Option<u64>, ready: impl FnOnce() -> bool) {
        self.wait(until.map(Duration::from_nanos), ready);
    }

    pub fn ring(&self) {
        self.wake();
    }

    pub fn ring_regardless(&self) {
        self.force();
    }
}

#[doc(hidden)]
impl handoff::Baton {
    pub fn lend(&self, thread: u32, until: u64, ready: impl FnOnce() -> bool) -> nix::Result<()> {
        self.lend_until(thread, Duration::from_nanos(until), ready)
    }

    pub fn hand_back(&self, thread: u32) {
        self.release(thread);
    }
}

#[doc(hidden)]
impl Lane {
    pub fn summon(&self, member: u32) {
        self.mark(member);
    }
}

#[doc(hidden)]
impl ring::Ring {
    pub fn prefetch(&self) {
        self.fetch(usize::MAX);
    }

    pub fn submit(&self, number: u32, slot: u8) {
        self.header().submit(number, slot, false);
    }

    pub fn is_complete(&self, number: u32, under_way: usize) -> Result<bool, Corrupt> {
        self.header().is_complete(number, under_way)
    }

    pub fn is_busy(&self) -> bool {
        self.header().is_busy()
    }

    pub fn complete(&self, number: u32) {
        self.header().complete(number);
    }

    pub fn set_dying(&self) {
        self.header().set_dying();
    }

    pub fn is_dying(&self) -> bool {
        self.header().is_dying()
    }

    pub fn is_asking(&self) -> bool {
        self.header().is_asking()
    }

    pub fn set_asking(&self, asking: bool) {
        self.header().set_asking(asking);
    }
}

/// Shows a structure's first fields under their earlier names.
macro_rules! earlier_fields {
    ($owner:ty as $view:ident { $($old:ident = $new:ident: $kind:ty),* }) => {
        #[repr(C)]
        pub struct $view { $(pub $old: $kind),* }

        $(const _: () = assert!(std::mem::offset_of!($owner, $new) == std::mem::offset_of!($view, $old));)*

        impl std::ops::Deref for $owner {
            type Target = $view;

            fn deref(&self) -> &$view {
                // SAFETY: the owner starts with atomic integers that are laid out as the view's are.
                unsafe { &*std::ptr::from_ref(self).cast() }
            }
        }
    };
}
use std::sync::atomic::{AtomicU32, AtomicU64};
earlier_fields!(Header as EarlierHeader { wake_at = wake_at: AtomicU64, bell = request: handoff::Bell, baton = reply: handoff::Baton });
earlier_fields!(handoff::Baton as EarlierBaton { lock = lock: AtomicU32, bell = plain: handoff::Bell });
earlier_fields!(Lane as EarlierLane { bell = wakeup: handoff::Bell });
earlier_fields!(Contents as EarlierNotes { fate = cause: AtomicU32 });
