//! The audio thread's end of a ring: which of the server's threads gets a request, and how the caller
//! waits for it. [`shm_protocol::shm::handoff`] describes the two ways of direct mode.

use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use nix::errno::Errno;
use shm_protocol::lock;
use shm_protocol::rpc::message::{self, Answer, Call, Callback, Reply, Scope};
use shm_protocol::shm::block::{self, Flags, Request};
use shm_protocol::shm::handoff::LONGEST_INTERVAL;
use shm_protocol::shm::layout::Layout;
use shm_protocol::shm::ring::{MAILBOX_SIZE, Ring};
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::clock;
use shm_protocol::sys::memory::{Cursor, Pages};
use shm_protocol::sys::prefetch::{self, Part};
use shm_protocol::sys::scheduling::{self, move_to_core};

use super::spin_policy::SpinPolicy;
use crate::server::inbox::{Down, Trigger};
use crate::server::link::{Link, Stop};

/// The longest single wait, after which the stub looks at the link and the time again.
pub const SLICE: Duration = Duration::from_millis(50);
/// How long a lane has to take up a block before the next is asked too.
const LANE_PATIENCE: Duration = Duration::from_millis(2);

/// The ways in which a request may be handed over.
#[derive(Clone, Copy, PartialEq)]
enum Ways {
    SpinOrLend,
    Lend,
    /// The instance's own thread is woken wherever it is, and lent nothing.
    Plain,
    /// A pipeline's requests go to the server's lanes.
    Lanes,
}

/// How a request was handed over.
#[derive(Clone, Copy, PartialEq)]
pub enum Handoff {
    Spin,
    Lend,
    Other,
}

pub struct RingClient {
    pub link: Arc<Link>,
    ring: Ring,
    ways: Ways,
    /// The numbers of the oldest request under way, and of the next.
    oldest: u32,
    next: u32,
    /// The size of the last request.
    size: usize,
    /// The instance's own thread, and the core that it was last moved to.
    thread: u32,
    core: Option<u32>,
    /// The lane that was asked last.
    lane: u32,
    /// The spinner that has the oldest request.
    spinner: Option<usize>,
    policy: SpinPolicy,
    is_grouped: bool,
    /// When the call of the last request began.
    last_began: Duration,
    /// When the oldest request was lent, if it is timed.
    lent_at: Option<Duration>,
    /// Room for a callback and its answer.
    mail: Pages,
}

impl RingClient {
    /// Gives the server a new ring.
    pub fn open(link: &Arc<Link>, layout: &Layout) -> Result<Self, Stop> {
        let (ring, fd) = Ring::create(layout)?;
        let call = Call::Configure(layout.clone());
        // The stub will move this thread and lend it priority, so it has to be the server's.
        let thread = match link.request(&call, Some(fd.as_fd()))? {
            Reply::Thread(thread) if thread == 0 || link.server().signal_thread(thread, 0) => {
                thread
            }
            Reply::Thread(_) => return Err(link.fail(Trigger::Ended, None).into()),
            _ => return Err(link.misbehaved(&call).into()),
        };
        *lock(&link.inbox().ring) = Some(ring.clone());
        let choice = link.host.environment.get("LV2BRIDGE_HANDOFF");
        let choice = choice.and_then(|choice| choice.to_str());
        let ways = match choice {
            _ if thread == 0 => Ways::Lanes,
            // A launcher may run the server's threads one at a time, or stop them.
            _ if link.server().has_launcher => Ways::Plain,
            Some("plain") => Ways::Plain,
            Some("lend") => Ways::Lend,
            _ if !link.connection.greeting.has_spinners => Ways::Lend,
            _ => Ways::SpinOrLend,
        };
        Ok(Self {
            link: Arc::clone(link),
            ring,
            ways,
            oldest: 0,
            next: 0,
            size: 0,
            thread,
            core: None,
            lane: 0,
            spinner: None,
            policy: SpinPolicy::new(choice == Some("spin")),
            is_grouped: link.connection.is_grouped,
            last_began: Duration::ZERO,
            lent_at: None,
            mail: Pages::new(2 * MAILBOX_SIZE)?,
        })
    }

    #[inline(always)]
    fn lends(&self) -> bool {
        matches!(self.ways, Ways::SpinOrLend | Ways::Lend)
    }

    #[inline(always)]
    pub fn prefetch(&self) {
        self.ring.fetch(self.size);
        prefetch::start_of(&**self.link);
    }

    /// Whether the caller has time for the next instance's memory, since another core has its request.
    #[inline(always)]
    pub fn may_look_ahead(&self) -> bool {
        self.is_grouped && (self.spinner.is_some() || self.ways == Ways::Lanes)
    }

    /// Lists the memory that a block uses of it.
    pub fn list_parts(&self, add: &mut dyn FnMut(Part)) {
        add(self.ring.part(self.size));
        self.link.list_parts(add);
    }

    /// Completes the start of the next request, of a call that `began` then, with what the handoff needs.
    #[inline(always)]
    pub fn stamp(&mut self, request: &mut Request, began: Duration) {
        request.seal = block::request_seal(self.next);
        request.flags |= Flags::OWN_PRIORITY.when(!self.lends());
        // A lone server's blocks are all this instance's, so it need not hear of one that has no neighbour.
        let follows_closely =
            began < std::mem::replace(&mut self.last_began, began) + LONGEST_INTERVAL;
        let may_be_in_burst = self.is_grouped || follows_closely;
        if self.ways == Ways::SpinOrLend && self.oldest == self.next && may_be_in_burst {
            request.lending_cost = self.policy.next_cost();
        }
    }

    #[inline(always)]
    pub fn slot(&self, slot: u8) -> Cursor<'_> {
        self.ring.slot(slot)
    }

    /// Hands over the `request` that is written in `size` bytes of `slot`.
    #[inline(always)]
    pub fn submit(&mut self, slot: u8, request: &Request, size: usize) -> Handoff {
        let (number, here) = (self.next, scheduling::core());
        (self.next, self.size) = (number.wrapping_add(1), size);
        let (header, page) = (self.ring.header(), &self.link.connection.page);
        let offered = || {
            // Spinners are woken in order, so none follows one that has never spun.
            (page
                .spinners
                .iter()
                .take_while(|spinner| spinner.thread() != 0))
            .position(|spinner| spinner.is_offered_to(here))
        };
        let spinner = if request.lending_cost == 0 {
            None
        } else {
            offered()
        };
        if let Some(index) = spinner {
            header.submit(number, slot, true);
            if page.spinners[index].claim(self.link.member) {
                self.spinner = spinner;
                return Handoff::Spin;
            }
        }
        if self.lends() && self.core.replace(here) != Some(here) && !move_to_core(self.thread, here)
        {
            self.core = None;
        }
        if self.ways == Ways::SpinOrLend && block::is_timed(number) && self.oldest == number {
            self.lent_at = Some(clock::now());
        }
        if request.lending_cost != 0 {
            header.caller.store(scheduling::thread_token(), Relaxed);
        }
        match spinner {
            Some(_) => header.reassign(number, slot),
            None => header.submit(number, slot, false),
        }
        if self.ways == Ways::Lanes {
            self.ask_lane(here);
            return Handoff::Other;
        }
        header.request.wake();
        if !self.lends() {
            return Handoff::Other;
        }
        // A caller that sleeps is woken on another core, unless it has real-time priority. One that yields stays.
        if !request.priority.is_real_time() && header.is_busy() {
            let _ = nix::sched::sched_yield();
        }
        Handoff::Lend
    }

    #[inline(always)]
    fn ask_lane(&mut self, lane: u32) {
        let connection = &self.link.connection;
        self.lane = lane % connection.greeting.lanes;
        connection.page.lanes[self.lane as usize].mark(self.link.member);
    }

    /// Whether the oldest request has its reply.
    #[inline(always)]
    pub fn is_complete(&self) -> Result<bool, Down> {
        let under_way = self.next.wrapping_sub(self.oldest) as usize;
        self.ring
            .header()
            .is_complete(self.oldest, under_way)
            .map_err(|_| self.corrupt())
    }

    /// What marks the reply to the oldest request.
    #[inline(always)]
    pub fn reply_seal(&self) -> u32 {
        block::reply_seal(self.oldest)
    }

    /// Is done with the oldest request, for which the plugin has taken `busy` nanoseconds if it was timed.
    #[inline(always)]
    pub fn pass_reply(&mut self, busy: u32) {
        if block::is_timed(self.oldest) {
            self.note_timed(busy);
        }
        self.oldest = self.oldest.wrapping_add(1);
        if self.spinner.take().is_some() && self.oldest != self.next {
            // The instance's own thread has had to leave the later ones waiting.
            self.ring.header().request.wake();
        }
    }

    #[cold]
    fn note_timed(&mut self, busy: u32) {
        let round_trip = self.lent_at.take().map(|lent_at| {
            (clock::now() - lent_at)
                .as_nanos()
                .try_into()
                .unwrap_or(u32::MAX)
        });
        if busy != 0 {
            self.policy.note_timed(busy, round_trip);
        }
    }

    #[cold]
    pub fn corrupt(&self) -> Down {
        self.link.fail(Trigger::Corrupt, Some(Place::Run))
    }

    /// Fails the link if its server is about to end.
    pub fn check(&self) -> Result<(), Down> {
        if self.ring.header().is_dying() || !self.link.is_alive() {
            Err(self.link.fail(Trigger::Ended, None))
        } else {
            Ok(())
        }
    }

    pub fn is_working(&self) -> bool {
        self.ring.header().working.load(Relaxed) != 0
    }

    #[inline(always)]
    fn has_news(&self) -> bool {
        let header = self.ring.header();
        self.is_complete().unwrap_or(true)
            || header.is_asking()
            || header.is_dying()
            || self.link.has_failed()
    }

    /// The first wait for a request that has just been submitted, at most `until` a time. It may return
    /// early, and reaches no point of thread cancellation.
    #[inline(always)]
    pub fn wait_briefly(&mut self, until: Duration) {
        if self.spinner.is_some() {
            self.spin();
        } else if self.core.is_some() {
            // A refusal comes again in `wait`, which deals with it.
            let _ = self.lend(self.thread, until);
        }
    }

    /// Watches the ring for a moment, and says whether there is news.
    #[inline(always)]
    fn spin(&self) -> bool {
        let mut until = None;
        loop {
            for _ in 0..32 {
                if self.has_news() {
                    return true;
                }
                std::hint::spin_loop();
            }
            let now = clock::now();
            if now >= *until.get_or_insert(now + self.policy.spin_limit()) {
                return false;
            }
        }
    }

    #[inline(always)]
    fn lend(&self, thread: u32, until: Duration) -> nix::Result<()> {
        let header = self.ring.header();
        header.wake_at.store(clock::nanoseconds(until), Relaxed);
        let outcome = header.reply.lend_until(
            thread,
            until,
            #[inline(always)]
            || self.has_news(),
        );
        header.wake_at.store(0, Relaxed);
        outcome
    }

    /// Makes sure that a request is not just waiting for a lane that another member holds up.
    pub fn nudge(&mut self) {
        if self.ways == Ways::Lanes && self.ring.header().running.load(SeqCst) == 0 {
            self.ask_lane(self.lane + 1);
        }
    }

    /// Waits for news of the oldest request, at most `until` a time. It may return early.
    ///
    /// A thread that has the caller's priority has the caller's `RLIMIT_RTTIME` too. So the caller only
    /// `is_lending` for a block that may yet be in time.
    pub fn wait(&mut self, now: Duration, mut until: Duration, is_lending: bool) {
        if let Some(thread) = self.bring_thread_here().filter(|_| is_lending) {
            match self.lend(thread, until) {
                Ok(()) | Err(Errno::ETIMEDOUT | Errno::EINTR | Errno::EAGAIN) => return,
                Err(Errno::ESRCH) => {
                    self.link.fail(Trigger::Ended, None);
                    return;
                }
                Err(Errno::ENOSYS | Errno::EPERM) => (self.ways, self.core) = (Ways::Plain, None),
                Err(_) => {}
            }
        }
        let header = self.ring.header();
        if self.ways == Ways::Lanes && header.running.load(Relaxed) == 0 {
            until = until.min(now + LANE_PATIENCE);
        }
        header.reply.plain.wait(Some(until), || self.has_news());
    }

    /// Holds the thread that has the oldest request to the caller's core, and gives it if that worked.
    /// The kernel may have moved the caller since the last wait, and the plugin its thread.
    fn bring_thread_here(&mut self) -> Option<u32> {
        let here = self.lends().then(scheduling::core)?;
        let Some(index) = self.spinner else {
            self.core = move_to_core(self.thread, here).then_some(here);
            return self.core.map(|_| self.thread);
        };
        let thread = self.link.connection.page.spinners[index].thread();
        (self.link.server().signal_thread(thread, 0) && move_to_core(thread, here))
            .then_some(thread)
    }

    /// Notes that the first wait has passed without news.
    pub fn note_slow_reply(&mut self) {
        if self.spinner.is_some() && !self.has_news() {
            self.policy.note_overrun();
        }
    }

    /// Answers the plugin's callback if there is one, those that resize a port by `resize`. Says whether
    /// it scheduled work.
    pub fn serve_mailbox(
        &mut self,
        resize: impl FnOnce(u32, u32) -> Option<u32>,
    ) -> Result<bool, Down> {
        if !self.ring.header().is_asking() {
            return Ok(false);
        }
        let has_scheduled = self.answer(resize).ok_or_else(|| self.corrupt())?;
        self.lent_at = None;
        self.ring.header().set_asking(false);
        self.ring.header().answer.wake();
        Ok(has_scheduled)
    }

    fn answer(&mut self, resize: impl FnOnce(u32, u32) -> Option<u32>) -> Option<bool> {
        let (letter, room) = self.mail.split_at_mut(MAILBOX_SIZE);
        let callback = message::decode(self.ring.mailbox().get_sized(letter)?).ok()?;
        let (host, generation) = (&self.link.host, self.link.generation);
        let answer = match callback {
            Callback::Schedule(Scope::Instance, request) => {
                host.work.pass(generation, request, room, |whole| {
                    host.work.schedule?.call(whole)
                })
            }
            Callback::Resize(port, size) => {
                resize(port, size).map_or(Answer::Nothing, Answer::Number)
            }
            _ => host.answer(callback, generation),
        };
        self.ring
            .mailbox()
            .put_sized(message::encode(&answer, room)?)?;
        Some(matches!(callback, Callback::Schedule(..)))
    }
}
