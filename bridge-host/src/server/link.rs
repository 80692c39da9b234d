//! One instance's calls to one server. A link that has failed is never used again.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shm_protocol::formats::description::Settings;
use shm_protocol::lock;
use shm_protocol::rpc::channel::Channel;
use shm_protocol::rpc::message::{self, Answer, Call, Callback, Caller, FromServer, Origin, Reply};
use shm_protocol::shm::ring::Ring;
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::clock;
use shm_protocol::sys::prefetch::Part;

use super::connect::Admission;
use super::connection::Connection;
use super::inbox::{Down, Inbox, Trigger};
use super::process::{Server, WhileAlive};
use crate::host::Host;
use crate::sys::caller;

/// Answers the callbacks that belong to one call. The others get their usual answer.
pub type Special<'a> = &'a mut dyn FnMut(Callback) -> Option<Answer>;

/// How one call is made.
#[derive(Default)]
pub struct CallOptions<'a> {
    /// A descriptor to send with it.
    pub fd: Option<BorrowedFd<'a>>,
    pub special: Option<Special<'a>>,
    /// Its limit, if not the plugin's call timeout.
    pub limit: Option<Duration>,
    /// Whether the link goes on if the limit passes. The call must make no callbacks.
    pub may_be_left: bool,
    /// What it takes along in place of the calling thread's.
    pub caller: Option<Caller>,
    /// Where a hang in it is reported, if not at the call's own place.
    pub place: Option<Place>,
}

/// It dereferences to its inbox, which says whether it has failed.
#[repr(C)]
pub struct Link {
    inbox: Arc<Inbox>,
    pub connection: Arc<Connection>,
    /// The instance's id in its server. A block uses the fields up to here.
    pub member: u32,
    /// Whether the plugin has the state interface.
    pub has_state: AtomicBool,
    call_limit: Duration,
    /// When calls stop being waited for, in the clock's nanoseconds, because the host is closing the instance.
    abandon_at: AtomicU64,
    /// The calls that have no reply, each with the server's thread that makes it, or zero for its main thread.
    calls: Mutex<Vec<(Place, u32)>>,
    /// Each call under way holds a clone.
    calling: Arc<()>,
    /// The channels of failed calls. They stay open, so that the server is found as it was.
    broken: Mutex<Vec<Channel>>,
}

impl std::ops::Deref for Link {
    type Target = Inbox;

    #[inline(always)]
    fn deref(&self) -> &Inbox {
        &self.inbox
    }
}

impl Link {
    /// Lists the memory that a block uses of it.
    pub fn list_parts(&self, add: &mut dyn FnMut(Part)) {
        add(Part::between(&self.inbox, &self.member));
        add(self.inbox.part());
    }

    pub fn new((connection, member): Admission, host: Arc<Host>, settings: &Settings) -> Self {
        let inbox = Arc::new(Inbox::new(host));
        connection.add(member, &inbox);
        Self {
            inbox,
            member,
            connection,
            has_state: false.into(),
            call_limit: clock::milliseconds(settings.call_timeout_ms),
            abandon_at: u64::MAX.into(),
            calls: Mutex::default(),
            calling: Arc::default(),
            broken: Mutex::default(),
        }
    }

    /// A new link to the same instance in the same server, for its last calls after this one was given up.
    pub fn reopen(&self, settings: &Settings) -> Self {
        /// A call notices within a few hundredths of a second that its link has failed.
        const CALLS_LIMIT: Duration = Duration::from_secs(1);
        self.await_calls(CALLS_LIMIT);
        // The server may be waiting on one of these for the answer to a callback.
        for _ in lock(&self.broken).drain(..) {
            self.connection.channels.put_back(None);
        }
        let admission = (Arc::clone(&self.connection), self.member);
        Self::new(admission, Arc::clone(&self.host), settings)
    }

    pub fn server(&self) -> &Server {
        self.connection.server()
    }

    pub fn inbox(&self) -> Arc<Inbox> {
        Arc::clone(&self.inbox)
    }

    /// Whether it has not failed, and its server is not about to end.
    pub fn is_alive(&self) -> bool {
        if self.connection.page.cause.load(SeqCst) != 0 {
            self.fail(Trigger::Ended, None);
        }
        !self.has_failed()
    }

    /// Fails any call that still waits after `grace`.
    pub fn abandon_after(&self, grace: Duration) {
        self.abandon_at
            .fetch_min(clock::nanoseconds(clock::now() + grace), SeqCst);
    }

    fn is_given_up(&self) -> bool {
        if clock::nanoseconds(clock::now()) >= self.abandon_at.load(SeqCst) {
            self.fail(Trigger::Withdrawn, None);
        }
        self.has_failed()
    }

    pub fn ring(&self) -> Option<Ring> {
        lock(&self.inbox.ring).clone()
    }

    /// Gives what the server has sent, in calls and outside them, at most `limit` each to reach the host.
    pub fn drain(&self, limit: Duration) {
        self.connection.remove(self.member, limit);
        self.await_calls(limit);
    }

    fn await_calls(&self, limit: Duration) {
        let until = clock::now() + limit;
        while Arc::strong_count(&self.calling) > 1 && clock::now() < until {
            std::thread::sleep(Duration::from_micros(200));
        }
    }

    /// The call that the server is in for this instance, as far as the stub can tell.
    pub fn place(&self) -> Option<Place> {
        let called = lock(&self.calls)
            .iter()
            .max_by_key(|(_, thread)| *thread != 0)
            .map(|&(place, _)| place);
        called.or(self
            .ring()
            .filter(|ring| ring.header().running.load(SeqCst) != 0)
            .map(|_| Place::Run))
    }

    /// The server's thread that makes calls at `place`.
    pub fn thread_at(&self, place: Place) -> u32 {
        let thread = match place {
            Place::Run => self.ring().map(|ring| ring.header().running.load(SeqCst)),
            _ => lock(&self.calls)
                .iter()
                .find(|(at, _)| *at == place)
                .map(|&(_, thread)| thread),
        };
        thread
            .filter(|&thread| thread != 0)
            .unwrap_or(self.server().pid.unsigned_abs())
    }

    /// Makes a call that needs nothing special.
    pub fn call(&self, call: &Call) -> Result<Reply, Down> {
        self.call_with(call, CallOptions::default())
    }

    /// Makes a call, and answers the plugin's callbacks on this thread until it returns.
    pub fn call_with(&self, call: &Call, mut options: CallOptions) -> Result<Reply, Down> {
        let (_calling, connection) = (Arc::clone(&self.calling), &self.connection);
        let (channels, limit) = (
            &connection.channels,
            options.limit.unwrap_or(self.call_limit),
        );
        let until = clock::now() + limit;
        let goes_on = || self.is_alive() && !self.is_given_up() && clock::now() < until;
        let place = options.place.unwrap_or(call.place());
        let Some((channel, thread)) = channels.take(|| connection.open_channel(&goes_on), goes_on)
        else {
            return Err(if options.may_be_left {
                Down
            } else {
                self.fail(Trigger::HungInCall, Some(place))
            });
        };
        let is_off_main_thread = matches!(call, Call::Work(_) | Call::Save(Origin::Bridge, _));
        let entry = (place, if is_off_main_thread { thread } else { 0 });
        lock(&self.calls).push(entry);
        match self.converse(&channel, call, &mut options, limit) {
            Ok(reply) => {
                self.forget(entry);
                channels.put_back(Some((channel, thread)));
                Ok(reply)
            }
            Err(error) if error.kind() == io::ErrorKind::TimedOut && options.may_be_left => {
                self.forget(entry);
                channels.put_back(None);
                Err(Down)
            }
            Err(error) => {
                lock(&self.broken).push(channel);
                let trigger = Trigger::of(&error);
                Err(self.fail(trigger, trigger.is_hang().then_some(place)))
            }
        }
    }

    fn forget(&self, entry: (Place, u32)) {
        let mut calls = lock(&self.calls);
        calls
            .iter()
            .position(|&known| known == entry)
            .map(|at| calls.remove(at));
    }

    fn converse(
        &self,
        channel: &Channel,
        call: &Call,
        options: &mut CallOptions,
        limit: Duration,
    ) -> io::Result<Reply> {
        let is_given_up = || self.is_given_up();
        let mut wait = WhileAlive::new(Some(self.server()), limit, &is_given_up);
        let caller = options.caller.take().unwrap_or_else(caller::current);
        channel.send(&(self.member, caller, call), options.fd, &mut wait)?;
        loop {
            let received = channel.receive(&mut wait)?;
            let callback = match message::decode(&received.bytes)? {
                FromServer::Reply(reply) => return Ok(reply),
                FromServer::Callback(callback) => callback,
            };
            let answer = self.host.screen(callback, || {
                let special = (options.special.as_mut()).and_then(|special| special(callback));
                special.unwrap_or_else(|| self.answer(callback))
            });
            match callback {
                Callback::Tell(_) => {}
                _ if self.is_given_up() => return Err(io::ErrorKind::BrokenPipe.into()),
                _ => channel.send(&answer, None, &mut wait)?,
            }
        }
    }

    pub fn set_controls(&self, values: Vec<(u32, f32)>) -> Result<(), Down> {
        if values.is_empty() {
            Ok(())
        } else {
            self.call(&Call::SetControls(values)).map(drop)
        }
    }

    pub fn set_active(&self, is_active: bool) -> Result<(), Down> {
        self.call(&if is_active {
            Call::Activate
        } else {
            Call::Deactivate
        })
        .map(drop)
    }

    /// Makes a call of a new server's, which that may refuse.
    pub fn request(&self, call: &Call, fd: Option<BorrowedFd>) -> Result<Reply, Stop> {
        match self.call_with(
            call,
            CallOptions {
                fd,
                ..CallOptions::default()
            },
        )? {
            Reply::Refused(reason) => Err(Stop::Refused(reason)),
            reply => Ok(reply),
        }
    }

    /// Fails the link because a reply does not fit its call.
    pub fn misbehaved(&self, call: &Call) -> Down {
        self.fail(Trigger::Corrupt, Some(call.place()))
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.connection.remove(self.member, Duration::ZERO);
    }
}

/// Why a server is of no use.
pub enum Stop {
    Down,
    /// The server is unharmed. The reason follows "does not start:".
    Refused(String),
}

impl From<Down> for Stop {
    fn from(_: Down) -> Self {
        Self::Down
    }
}

impl From<std::io::Error> for Stop {
    fn from(error: std::io::Error) -> Self {
        Self::Refused(error.to_string())
    }
}
