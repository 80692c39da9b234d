//! One instance's connection to one server. A link that has failed is never used again.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, Mutex, OnceLock};

use nix::poll::{PollFd, PollFlags, poll};
use shm_protocol::formats::description::Settings;
use shm_protocol::rpc::channel::{Channel, Wait};
use shm_protocol::rpc::message::{
    self, Answer, Call, Callback, FromServer, Greeting, Notice, Reply, Scope,
};
use shm_protocol::shm::ring::Ring;
use shm_protocol::shm::server_page::{Board, Place};
use shm_protocol::sys::futex;
use shm_protocol::{lock, try_lock};

use crate::host::Host;
use crate::server::Server;
use crate::supervisor::failure::Trigger;
use crate::sys::launch::lift;
use crate::sys::stopwatch::{Stopwatch, milliseconds};

/// How often a waiting call looks at the time and at the link, in milliseconds.
const SLICE: u8 = 20;

/// The link has failed.
#[derive(Debug)]
pub struct Down;

/// Answers the callbacks that belong to one call. The others get their usual answer.
pub type Special<'a> = &'a mut dyn FnMut(Callback) -> Option<Answer>;

/// [`Channel::pair`], with the stub's end [lifted](lift).
pub fn channel_pair() -> io::Result<(Channel, OwnedFd)> {
    let (near, far) = Channel::pair()?;
    Ok((lift(near.into())?.into(), far))
}

/// A channel for calls, and where the plugin is in the call that has no reply yet.
struct Line {
    channel: Mutex<Channel>,
    place: AtomicU32,
}

impl From<Channel> for Line {
    fn from(channel: Channel) -> Self {
        Self {
            channel: Mutex::new(channel),
            place: AtomicU32::new(0),
        }
    }
}

/// How one call is made.
#[derive(Default)]
pub struct Manner<'a> {
    /// A descriptor to send with it.
    pub fd: Option<BorrowedFd<'a>>,
    pub special: Option<Special<'a>>,
    /// Its limit in nanoseconds, if not the plugin's call timeout.
    pub limit: Option<u64>,
    /// Whether the caller is the supervisor, which must go on serving notices meanwhile.
    pub attends: bool,
}

pub struct Link {
    /// Tells it from the instance's earlier links. It is never zero.
    pub generation: u32,
    pub server: Arc<Server>,
    pub board: Arc<Board>,
    pub greeting: Greeting,
    pub is_grouped: bool,
    pub host: Arc<Host>,
    pub notices: Channel,
    /// Whether the host's calls reach it. Until then one thread owns it, and is setting it up.
    pub is_up: AtomicBool,
    /// Whether the plugin has the state interface.
    pub has_state: AtomicBool,
    /// Whether it has completed a block.
    pub has_played: AtomicBool,
    /// Whether the state may differ from the last that was saved.
    pub has_changed: AtomicBool,
    control: Line,
    /// The channel for work, and the server's thread at its other end.
    worker: OnceLock<(Line, u32)>,
    ring: Mutex<Option<Ring>>,
    call_limit: u64,
    /// A [`Trigger`] and the [`Place`] above it, or zero.
    failure: AtomicU32,
    /// When calls stop being waited for, because the host is closing the instance.
    abandon_at: AtomicU64,
}

/// A server that has greeted.
pub struct Greeted {
    pub server: Arc<Server>,
    pub board: Arc<Board>,
    pub greeting: Greeting,
    pub control: Channel,
    pub is_grouped: bool,
}

impl Link {
    pub fn new(greeted: Greeted, notices: Channel, host: Arc<Host>, settings: &Settings) -> Self {
        static GENERATION: AtomicU32 = AtomicU32::new(1);
        Self {
            generation: GENERATION.fetch_add(1, Relaxed),
            server: greeted.server,
            board: greeted.board,
            greeting: greeted.greeting,
            is_grouped: greeted.is_grouped,
            host,
            notices,
            is_up: AtomicBool::new(false),
            has_state: AtomicBool::new(false),
            has_played: AtomicBool::new(false),
            has_changed: AtomicBool::new(false),
            control: greeted.control.into(),
            worker: OnceLock::new(),
            ring: Mutex::new(None),
            call_limit: milliseconds(settings.call_timeout_ms),
            failure: AtomicU32::new(0),
            abandon_at: AtomicU64::new(u64::MAX),
        }
    }

    /// Declares the link failed, and wakes the supervisor and the audio thread. The first reason
    /// counts. It neither allocates nor waits.
    #[cold]
    pub fn fail(&self, trigger: Trigger, place: Option<Place>) -> Down {
        let code = trigger as u32 | place.map_or(0, |place| place as u32) << 8;
        if self
            .failure
            .compare_exchange(0, code, SeqCst, SeqCst)
            .is_ok()
        {
            self.notices.stop_receiving();
            if let Some(ring) = try_lock(&self.ring).as_deref().and_then(Option::as_ref) {
                ring.header().baton.bell.ring_regardless();
            }
        }
        Down
    }

    /// Why it failed, and in which call if that is known.
    pub fn failure(&self) -> Option<(Trigger, Option<Place>)> {
        let code = self.failure.load(SeqCst);
        Some((
            Trigger::from_code(code & 0xff)?,
            Place::from_code(code >> 8),
        ))
    }

    /// Whether it has not failed, and its server is not about to end.
    #[inline]
    pub fn is_alive(&self) -> bool {
        if self.board.fate.load(SeqCst) != 0 {
            self.fail(Trigger::Ended, None);
        }
        !self.has_failed()
    }

    /// Whether it has been declared failed. Unlike [`Self::is_alive`], this does not touch the board.
    #[inline]
    pub fn has_failed(&self) -> bool {
        self.failure.load(SeqCst) != 0
    }

    /// Fails any call that still waits `grace` nanoseconds from now.
    pub fn abandon_after(&self, grace: u64) {
        self.abandon_at.fetch_min(futex::now() + grace, SeqCst);
    }

    pub fn ring(&self) -> Option<Ring> {
        lock(&self.ring).clone()
    }

    pub fn set_ring(&self, ring: Ring) {
        *lock(&self.ring) = Some(ring);
    }

    pub fn set_worker(&self, channel: Channel, thread: u32) {
        let _ = self.worker.set((channel.into(), thread));
    }

    fn lines(&self) -> impl Iterator<Item = &Line> {
        let worker = self.worker.get().map(|(line, _)| line);
        worker.into_iter().chain([&self.control])
    }

    /// Gives the calls under way `time` nanoseconds to read what their server sent before it ended.
    pub fn let_calls_end(&self, time: u64) {
        let until = futex::now() + time;
        while self.lines().any(|line| try_lock(&line.channel).is_none()) && futex::now() < until {
            std::thread::sleep(std::time::Duration::from_micros(200));
        }
    }

    /// The call that the server is in for this instance, as far as the stub can tell.
    pub fn place(&self) -> Option<Place> {
        let called = self
            .lines()
            .filter_map(|line| Place::from_code(line.place.load(SeqCst)))
            .next();
        called.or(self
            .ring()
            .filter(|ring| ring.header().running.load(SeqCst) != 0)
            .map(|_| Place::Run))
    }

    /// The server's thread that makes calls at `place`.
    pub fn thread_at(&self, place: Place) -> u32 {
        let thread = match place {
            Place::Run => self.ring().map(|ring| ring.header().running.load(SeqCst)),
            Place::Work => self.worker.get().map(|&(_, thread)| thread),
            _ => None,
        };
        thread
            .filter(|&thread| thread != 0)
            .unwrap_or(self.server.pid.unsigned_abs())
    }

    /// Makes a call that needs nothing special.
    pub fn call(&self, call: &Call) -> Result<Reply, Down> {
        self.call_with(call, Manner::default())
    }

    /// Makes a call, and answers the plugin's callbacks on this thread until it returns.
    pub fn call_with(&self, call: &Call, manner: Manner) -> Result<Reply, Down> {
        let line = match (call, self.worker.get()) {
            (Call::Work(_), Some((line, _))) => line,
            _ => &self.control,
        };
        self.converse(line, &lock(&line.channel), call, manner)
    }

    /// Like [`Self::call_with`], but gives nothing if another call is under way.
    pub fn call_if_idle(&self, call: &Call, manner: Manner) -> Option<Result<Reply, Down>> {
        try_lock(&self.control.channel)
            .map(|channel| self.converse(&self.control, &channel, call, manner))
    }

    fn converse(
        &self,
        line: &Line,
        channel: &Channel,
        call: &Call,
        mut manner: Manner,
    ) -> Result<Reply, Down> {
        if !self.is_alive() {
            return Err(Down);
        }
        let attends = manner.attends || !self.is_up.load(SeqCst);
        let mut wait = Patience::new(
            self,
            manner.limit.unwrap_or(self.call_limit),
            Some(call.place()),
            attends,
        );
        let mut exchange = || {
            channel.send(call, manner.fd, &mut wait)?;
            line.place.store(call.place() as u32, SeqCst);
            loop {
                let received = channel.receive(&mut wait)?;
                match message::decode(&received.bytes)? {
                    FromServer::Reply(reply) => return Ok(reply),
                    FromServer::Callback(callback) => {
                        let special = manner
                            .special
                            .as_mut()
                            .and_then(|special| special(callback));
                        self.respond(channel, callback, special, &mut wait)?;
                    }
                }
            }
        };
        let reply = exchange().map_err(|error| self.fail(Trigger::of(&error), None))?;
        line.place.store(0, SeqCst);
        Ok(reply)
    }

    fn respond(
        &self,
        channel: &Channel,
        callback: Callback,
        special: Option<Answer>,
        wait: &mut Patience,
    ) -> io::Result<()> {
        let answer = special.unwrap_or_else(|| self.answer(callback));
        match callback {
            Callback::Tell(_) => Ok(()),
            _ if self.has_failed() => Err(io::ErrorKind::BrokenPipe.into()),
            _ => channel.send(&answer, None, wait),
        }
    }

    fn answer(&self, callback: Callback) -> Answer {
        match callback {
            Callback::Tell(Notice::Changed) => {
                self.has_changed.store(true, SeqCst);
                Answer::Nothing
            }
            // While a link is set up, the host's worker is not ready for it.
            Callback::Schedule(Scope::Instance, request) if self.is_up.load(SeqCst) => {
                self.schedule_outside_run(self.host.schedule, request)
            }
            // A pipeline's block, whose output the host's buffer grows for when it arrives.
            Callback::Resize(_, size)
                if self.host.can_resize()
                    && size <= shm_protocol::shm::layout::RESIZABLE_CAPACITY =>
            {
                Answer::Number(0)
            }
            _ => self.host.answer(callback),
        }
    }

    /// Serves the next message on the notice channel. The error does not fail the link.
    pub fn attend(&self) -> io::Result<()> {
        let mut wait = Patience::new(self, self.call_limit, None, false);
        let received = self.notices.receive(&mut wait)?;
        match message::decode(&received.bytes)? {
            FromServer::Callback(callback) => {
                self.respond(&self.notices, callback, None, &mut wait)
            }
            FromServer::Reply(_) => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    /// Fails the link because a reply does not fit its call.
    pub fn misbehaved(&self, call: &Call) -> Down {
        self.fail(Trigger::Corrupt, Some(call.place()))
    }
}

/// Waits for a channel while the server lives and the time lasts.
struct Patience<'a> {
    link: &'a Link,
    stopwatch: Stopwatch,
    limit: u64,
    place: Option<Place>,
    attends: bool,
}

impl<'a> Patience<'a> {
    fn new(link: &'a Link, limit: u64, place: Option<Place>, attends: bool) -> Self {
        Self {
            link,
            stopwatch: Stopwatch::start(futex::now()),
            limit,
            place,
            attends,
        }
    }
}

impl Wait for Patience<'_> {
    fn until_ready(&mut self, socket: BorrowedFd, events: PollFlags) -> io::Result<()> {
        let link = self.link;
        loop {
            let now = futex::now();
            let is_overdue = self.stopwatch.lap(now) > self.limit;
            if is_overdue || now >= link.abandon_at.load(SeqCst) {
                link.fail(
                    if is_overdue {
                        Trigger::HungInCall
                    } else {
                        Trigger::Withdrawn
                    },
                    self.place,
                );
                return Err(io::ErrorKind::TimedOut.into());
            }
            let mut fds = [
                PollFd::new(socket, events),
                PollFd::new(link.server.as_fd(), PollFlags::POLLIN),
                PollFd::new(link.notices.as_fd(), PollFlags::POLLIN),
            ];
            let _ = poll(&mut fds[..2 + usize::from(self.attends)], SLICE);
            let [is_ready, has_ended, has_notice] = fds.map(|fd| fd.any().unwrap_or(true));
            // What a server sent before it ended still counts.
            if is_ready {
                return Ok(());
            } else if has_ended || link.has_failed() {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
            // The notice channel closes before the reply to `cleanup` comes.
            self.attends &= !has_notice || link.attend().is_ok();
        }
    }
}
