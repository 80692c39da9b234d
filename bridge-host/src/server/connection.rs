//! This library's connection to one server, and the thread that listens to it.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use shm_protocol::rpc::channel::Channel;
use shm_protocol::rpc::message::{
    self, Answer, Call, Callback, Caller, FromServer, Greeting, Notice, Reply, ToServer, Unattended,
};
use shm_protocol::shm::server_page::ServerPage;
use shm_protocol::sys::clock;
use shm_protocol::{lock, try_lock};

use super::channels::{Channels, Permits, Served};
use super::inbox::{Inbox, Trigger};
use super::process::{Server, WhileAlive};
use crate::sys::process::lift;
use crate::sys::thread::{self, Thread};

/// The server does these things without any plugin's code, so only a stopped one takes this long.
pub const PROMPT_LIMIT: Duration = Duration::from_secs(10);
/// More callbacks than a socket holds, so that a plugin's child process cannot keep them coming.
const MAX_LAST_CALLBACKS: usize = 10_000;

/// What the listening thread shares.
struct Line {
    server: Arc<Server>,
    socket: Channel,
    sending: Mutex<()>,
    inboxes: Mutex<BTreeMap<u32, Arc<Inbox>>>,
    /// Set before the inboxes are failed, so that one which comes later fails too.
    has_ended: AtomicBool,
    /// Whether all that the server sent has been passed on.
    is_drained: AtomicBool,
}

pub struct Connection {
    pub page: Arc<ServerPage>,
    pub greeting: Greeting,
    pub is_grouped: bool,
    pub channels: Channels,
    /// A group's members all restart at once, and each needs descriptors while it does.
    pub starts: Permits,
    /// Held through a background save, so that a large session's do not all run at once.
    pub saving: Mutex<()>,
    /// The ids of the members that this library has started there, by their plugin's URI and binary.
    pub members: Mutex<BTreeMap<(String, PathBuf), Vec<u32>>>,
    line: Arc<Line>,
    listener: Mutex<Option<Thread>>,
}

impl Connection {
    pub fn new(
        server: Arc<Server>,
        page: Arc<ServerPage>,
        greeting: Greeting,
        socket: Channel,
        is_grouped: bool,
    ) -> io::Result<Self> {
        let line = Arc::new(Line {
            server,
            socket,
            sending: Mutex::new(()),
            inboxes: Mutex::default(),
            has_ended: false.into(),
            is_drained: false.into(),
        });
        let channels = Channels::new(line.open_channel(&|| true)?, if is_grouped { 4 } else { 2 });
        let listening = Arc::clone(&line);
        let listener = Thread::spawn(c"lv2bridge-link", move || listening.listen())?;
        Ok(Self {
            page,
            greeting,
            is_grouped,
            channels,
            starts: Permits::new(4),
            saving: Mutex::new(()),
            members: Mutex::default(),
            line,
            listener: Mutex::new(Some(listener)),
        })
    }

    pub fn server(&self) -> &Server {
        &self.line.server
    }

    pub fn is_alive(&self) -> bool {
        !self.line.has_ended.load(SeqCst)
            && self.page.cause.load(SeqCst) == 0
            && !self.server().ends_within(Duration::ZERO)
    }

    /// Opens one more channel. It waits for the server only while the caller `goes_on`.
    pub fn open_channel(&self, goes_on: &dyn Fn() -> bool) -> io::Result<Served> {
        self.line.open_channel(goes_on)
    }

    /// Has the server admit one more instance, and gives its id. It gives nothing if the server is ending.
    pub fn join(&self) -> io::Result<Option<u32>> {
        let until = clock::now() + PROMPT_LIMIT;
        let Some(served) = self.channels.take(
            || self.open_channel(&|| true),
            || self.is_alive() && clock::now() < until,
        ) else {
            return if self.is_alive() {
                Err(io::ErrorKind::TimedOut.into())
            } else {
                Ok(None)
            };
        };
        let sent = served.0.send(
            &(0_u32, Caller::default(), Call::Join),
            None,
            &mut self.line.promptly(),
        );
        let reply = sent.and_then(|()| self.line.reply_on(&served.0, &|| true));
        self.channels.put_back(reply.is_ok().then_some(served));
        match reply {
            Ok(Reply::Joined(member)) => Ok(Some(member)),
            Err(error) if error.kind() == io::ErrorKind::TimedOut => Err(error),
            _ => Ok(None),
        }
    }

    pub fn add(&self, member: u32, inbox: &Arc<Inbox>) {
        lock(&self.line.inboxes).insert(member, Arc::clone(inbox));
        if self.line.has_ended.load(SeqCst) {
            inbox.fail(Trigger::Ended, None);
        }
    }

    /// Gives what the server has sent for an instance at most `limit` to arrive. After that, the
    /// listening thread calls that instance's host no more.
    pub fn remove(&self, member: u32, limit: Duration) {
        let until = clock::now() + limit;
        while lock(&self.line.inboxes).contains_key(&member)
            && !self.line.is_drained.load(SeqCst)
            && clock::now() < until
        {
            std::thread::sleep(Duration::from_micros(100));
        }
        let inbox = lock(&self.line.inboxes).remove(&member);
        inbox.iter().for_each(|inbox| *lock(&inbox.is_open) = false);
    }

    /// Asks the server to exit as a host does, although it still has instances.
    pub fn ask_to_exit(&self) {
        let _ =
            try_lock(&self.line.sending).map(|_sending| self.line.socket.offer(&ToServer::Exit));
    }

    /// Ends the listening thread, and waits for it at most for `limit`.
    pub fn stop_listening(&self, limit: Duration) {
        self.line.socket.stop_receiving();
        let listener = try_lock(&self.listener).and_then(|mut listener| listener.take());
        listener
            .into_iter()
            .for_each(|listener| listener.join_within(limit));
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.stop_listening(PROMPT_LIMIT);
    }
}

impl Line {
    fn promptly(&self) -> WhileAlive<'_> {
        WhileAlive::new(Some(&self.server), PROMPT_LIMIT, &|| false)
    }

    fn send(&self, message: &ToServer, fd: Option<BorrowedFd>) -> io::Result<()> {
        let _sending = lock(&self.sending);
        self.socket.send(message, fd, &mut self.promptly())
    }

    fn reply_on(&self, channel: &Channel, goes_on: &dyn Fn() -> bool) -> io::Result<Reply> {
        let is_given_up = || !goes_on();
        let mut wait = WhileAlive::new(Some(&self.server), PROMPT_LIMIT, &is_given_up);
        match message::decode(&channel.receive(&mut wait)?.bytes)? {
            FromServer::Reply(reply) => Ok(reply),
            FromServer::Callback(_) => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    fn open_channel(&self, goes_on: &dyn Fn() -> bool) -> io::Result<Served> {
        let (near, far) = Channel::pair()?;
        let near = Channel::from(lift(near.into())?);
        self.send(&ToServer::OpenChannel, Some(far.as_fd()))?;
        drop(far);
        match self.reply_on(&near, goes_on)? {
            Reply::Thread(thread) => Ok((near, thread)),
            _ => Err(io::ErrorKind::InvalidData.into()),
        }
    }

    fn listen(&self) {
        let serve = || loop {
            let mut fds = [self.socket.as_fd(), self.server.as_fd()]
                .map(|fd| PollFd::new(fd, PollFlags::POLLIN));
            let _ = poll(&mut fds, PollTimeout::NONE);
            let [has_callback, has_ended] = fds.map(|fd| fd.any().unwrap_or(true));
            if has_ended || (has_callback && self.pass_on().is_err()) {
                break;
            }
        };
        let trigger = thread::catch(serve).map_or(Trigger::Panicked, |()| Trigger::Ended);
        self.has_ended.store(true, SeqCst);
        for inbox in lock(&self.inboxes).values() {
            inbox.fail(trigger, None);
        }
        if self.server.ends_within(Duration::ZERO) {
            thread::guard(None, || {
                (0..MAX_LAST_CALLBACKS).find(|_| self.pass_on().is_err())
            });
        }
        self.is_drained.store(true, SeqCst);
    }

    fn pass_on(&self) -> io::Result<()> {
        let received = self.socket.receive(&mut self.promptly())?;
        let (member, callback): Unattended = message::decode(&received.bytes)?;
        if matches!(callback, Callback::Tell(Notice::Left)) {
            lock(&self.inboxes).remove(&member);
        }
        let inbox = lock(&self.inboxes).get(&member).cloned();
        let answer = inbox.and_then(|inbox| lock(&inbox.is_open).then(|| inbox.answer(callback)));
        match callback {
            Callback::Tell(_) => Ok(()),
            _ => self.send(&ToServer::Answer(answer.unwrap_or(Answer::Nothing)), None),
        }
    }
}
