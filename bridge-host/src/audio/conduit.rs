//! The audio thread's end of a ring: how it wakes the server, and how it waits.
//!
//! In direct mode the server's thread is moved to the caller's core and lent the caller's priority,
//! so a block costs two context switches on a core that is awake already.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use nix::errno::Errno;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::Pid;
use shm_protocol::rpc::message::{self, Answer, Callback, Scope};
use shm_protocol::shm::ring::{MAILBOX_SIZE, Ring};
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::futex::{self, MILLISECOND};
use shm_protocol::sys::memory::{self, Cursor, Pages};

use crate::server::link::{Down, Link};
use crate::supervisor::failure::Trigger;
use crate::sys::stopwatch::Stopwatch;

/// The longest single wait, after which the stub looks at the link and the time again.
const SLICE: u64 = 50 * MILLISECOND;
/// How long a lane has to take up a block before the next is asked too.
const LANE_PATIENCE: u64 = 2 * MILLISECOND;

/// How long to wait for a reply.
pub struct Patience<'a> {
    /// When the host must have its thread back, if it is live.
    pub deadline: Option<&'a mut u64>,
    /// How long the request has been the oldest, and how long it may be.
    pub age: &'a mut Stopwatch,
    pub limit: (u64, Trigger),
}

/// Who runs the blocks.
enum Runner {
    /// A thread of this instance's own, and the core that it was last moved to.
    Thread {
        id: u32,
        core: Option<usize>,
        inherits: bool,
        mail: Pages,
    },
    /// The lane that was asked last.
    Lane(usize),
}

/// Where this is refused, the thread runs on another core.
#[cold]
fn move_to_core(thread: u32, core: usize) {
    let mut cores = CpuSet::new();
    let _ = cores
        .set(core)
        .and_then(|()| sched_setaffinity(Pid::from_raw(thread.cast_signed()), &cores));
}

pub struct Conduit {
    pub link: Arc<Link>,
    ring: Ring,
    runner: Runner,
    /// The numbers of the oldest request under way, and of the next.
    oldest: u32,
    next: u32,
}

impl Conduit {
    /// `thread` is the server's audio thread, or zero for its lanes.
    pub fn new(link: Arc<Link>, ring: Ring, thread: u32) -> io::Result<Self> {
        let inherits = std::env::var_os("LV2BRIDGE_HANDOFF").is_none_or(|choice| choice != "plain");
        let runner = match thread {
            0 => Runner::Lane(0),
            id => Runner::Thread {
                id,
                core: None,
                inherits,
                mail: Pages::new(2 * MAILBOX_SIZE)?,
            },
        };
        Ok(Self {
            link,
            ring,
            runner,
            oldest: 0,
            next: 0,
        })
    }

    /// The real-time priority that a request asks for, if the caller has `priority`. A thread that cannot
    /// inherit that stays just below, so that it never keeps the caller from a core.
    #[inline(always)]
    pub fn priority_beside(&self, priority: u32) -> u32 {
        match self.runner {
            Runner::Thread { inherits: true, .. } => 0,
            _ => priority.saturating_sub(1),
        }
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        self.ring.prefetch();
        memory::prefetch(Arc::as_ptr(&self.link), size_of::<Link>());
    }

    /// The number of the next request, and the slot to write it in.
    #[inline(always)]
    pub fn request(&self, slot: u8) -> (u32, Cursor<'_>) {
        (self.next, self.ring.slot(slot))
    }

    /// Wakes the server for the request in `slot`. A caller without real-time priority `yields` to it.
    #[inline(always)]
    pub fn submit(&mut self, slot: u8, yields: bool) {
        // SAFETY: it has no preconditions.
        let here = usize::try_from(unsafe { libc::sched_getcpu() }).unwrap_or(0);
        if let Runner::Thread {
            id,
            core,
            inherits: true,
            ..
        } = &mut self.runner
            && core.replace(here) != Some(here)
        {
            move_to_core(*id, here);
        }
        self.ring.submit(self.next, slot);
        self.next = self.next.wrapping_add(1);
        match self.runner {
            Runner::Thread { inherits, .. } => {
                self.ring.header().bell.ring();
                // A caller that sleeps is woken on another core, unless it has real-time priority. One that yields stays.
                if yields && inherits && self.ring.is_busy() {
                    let _ = nix::sched::sched_yield();
                }
            }
            Runner::Lane(_) => self.summon(here),
        }
    }

    #[inline(always)]
    fn summon(&mut self, lane: usize) {
        let greeting = &self.link.greeting;
        let lane = lane % greeting.lanes as usize;
        self.link.board.lanes[lane].summon(greeting.member);
        self.runner = Runner::Lane(lane);
    }

    /// The number of the oldest request, and the slot to read its reply from, if that is there.
    #[inline(always)]
    pub fn completed_reply(&self, slot: u8) -> Option<(u32, Cursor<'_>)> {
        self.is_complete()
            .ok()?
            .then(|| (self.oldest, self.ring.slot(slot)))
    }

    /// Is done with the oldest request.
    #[inline(always)]
    pub fn pass_reply(&mut self) {
        self.oldest = self.oldest.wrapping_add(1);
    }

    #[inline(always)]
    fn is_complete(&self) -> Result<bool, Down> {
        let under_way = self.next.wrapping_sub(self.oldest) as usize;
        self.ring
            .is_complete(self.oldest, under_way)
            .map_err(|_| self.corrupt())
    }

    #[cold]
    pub fn corrupt(&self) -> Down {
        self.link.fail(Trigger::Corrupt, Some(Place::Run))
    }

    /// Waits for the oldest request, and says whether its reply came in time. The plugin's callbacks are
    /// answered meanwhile, those that resize a port by `resize`.
    #[inline]
    pub fn await_reply(
        &mut self,
        mut patience: Patience,
        mut resize: impl FnMut(u32, u32) -> Option<u32>,
    ) -> Result<bool, Down> {
        let mut has_waited = false;
        while !self.is_complete()? {
            if self.link.has_failed() || self.ring.is_dying() {
                return Err(self.link.fail(Trigger::Ended, None));
            }
            let mut now = futex::now();
            if self.ring.is_asking() {
                let has_worked = self
                    .serve_mailbox(&mut resize)
                    .ok_or_else(|| self.corrupt())?;
                let asked = std::mem::replace(&mut now, futex::now());
                // A host that does work in line is exporting, and takes that time itself.
                if let Some(deadline) = patience
                    .deadline
                    .as_deref_mut()
                    .filter(|deadline| has_worked && **deadline > asked)
                {
                    *deadline += now - asked;
                }
            }
            if patience.age.lap(now) > patience.limit.0 {
                return Err(self.link.fail(patience.limit.1, Some(Place::Run)));
            }
            let deadline = patience.deadline.as_deref().copied().unwrap_or(u64::MAX);
            if has_waited || now >= deadline {
                if !self.link.is_alive() {
                    return Err(Down);
                }
                self.nudge();
            }
            if now >= deadline {
                return Ok(false);
            }
            self.wait(now, deadline);
            has_waited = true;
        }
        Ok(true)
    }

    /// Makes sure that a request is not just waiting for a lane that another member holds up.
    #[cold]
    fn nudge(&mut self) {
        if let Runner::Lane(lane) = self.runner
            && self.ring.header().running.load(SeqCst) == 0
        {
            self.summon(lane + 1);
        }
    }

    /// Waits until there is news of the oldest request. It may return early.
    #[inline(always)]
    pub fn wait(&mut self, now: u64, deadline: u64) {
        let header = self.ring.header();
        let until = deadline.min(now + SLICE);
        let Runner::Thread {
            id, inherits: true, ..
        } = self.runner
        else {
            return self.sleep(now, until);
        };
        header.wake_at.store(until, Relaxed);
        if let Err(error) = header.baton.lend(
            id,
            until,
            #[inline(always)]
            || self.has_news(),
        ) {
            self.follow_refusal(error, now, until);
        }
    }

    #[inline(always)]
    fn has_news(&self) -> bool {
        self.is_complete().unwrap_or(true)
            || self.ring.is_asking()
            || self.ring.is_dying()
            || self.link.has_failed()
    }

    /// Waits without lending the caller's priority.
    #[cold]
    fn sleep(&self, now: u64, mut until: u64) {
        let header = self.ring.header();
        if matches!(self.runner, Runner::Lane(_)) && header.running.load(Relaxed) == 0 {
            until = until.min(now + LANE_PATIENCE);
        }
        header.wake_at.store(until, Relaxed);
        header.baton.bell.sleep(Some(until), || self.has_news());
    }

    #[cold]
    fn follow_refusal(&mut self, error: Errno, now: u64, until: u64) {
        match error {
            Errno::ETIMEDOUT | Errno::EINTR | Errno::EAGAIN => {}
            Errno::ESRCH => drop(self.link.fail(Trigger::Ended, None)),
            _ => {
                self.sleep(now, until);
                if let (Errno::ENOSYS | Errno::EPERM, Runner::Thread { inherits, .. }) =
                    (error, &mut self.runner)
                {
                    *inherits = false;
                }
            }
        }
    }

    /// Answers a callback, and says whether it scheduled work.
    #[cold]
    fn serve_mailbox(&mut self, resize: &mut impl FnMut(u32, u32) -> Option<u32>) -> Option<bool> {
        let Runner::Thread { mail, .. } = &mut self.runner else {
            return None;
        };
        let (letter, room) = mail.split_at_mut(MAILBOX_SIZE);
        let callback = message::decode(self.ring.mailbox().get_sized(letter)?).ok()?;
        let answer = match callback {
            Callback::Schedule(Scope::Instance, request) => {
                self.link.schedule(self.link.host.schedule, request, room)
            }
            Callback::Resize(port, size) => {
                resize(port, size).map_or(Answer::Nothing, Answer::Number)
            }
            _ => self.link.host.answer(callback),
        };
        self.ring
            .mailbox()
            .put_sized(message::encode(&answer, room)?)?;
        self.ring.set_asking(false);
        self.ring.header().bell.ring();
        Some(matches!(callback, Callback::Schedule(..)))
    }
}
