//! The host as one plugin instance sees it: the object behind its features' handles.
//!
//! A callback goes to the host thread that waits for the call it is made in: over that call's channel,
//! or through the ring's mailbox. Any other goes over the [`connection`].

pub mod callbacks;
pub mod connection;
mod urid;

use std::collections::BTreeMap;
use std::ffi::{c_char, c_void};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU8, Ordering::SeqCst};
use std::sync::{Arc, Mutex, OnceLock};

use shm_protocol::formats::description::Mode;
use shm_protocol::lock;
use shm_protocol::lv2::atom::Types;
use shm_protocol::rpc::channel::Forever;
use shm_protocol::rpc::message::{self, Answer, Callback, FromServer, Load, Notice};
use shm_protocol::shm::ring::{MAILBOX_SIZE, Ring};
use shm_protocol::shm::server_page::Cause;
use shm_protocol::sys::memory::Pages;

use crate::crash;
use crate::crash::context::{self, Route};
use crate::host::connection::Connection;
use crate::host::urid::Urids;

/// The hosts of the instances that exist, by id.
static OPEN: Mutex<BTreeMap<u32, &'static Host>> = Mutex::new(BTreeMap::new());

/// What may have happened to a plugin's state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Change {
    #[default]
    None,
    Made,
    /// The plugin was asked for one, and may take a while, as to load a file.
    Requested,
}

/// It is never freed: libraries keep the first instance's features in globals and use them for the next.
pub struct Host {
    pub member: u32,
    pub types: Types,
    pub urids: Urids,
    /// Whether no host thread waits while a block runs.
    is_pipelined: bool,
    connection: Arc<Connection>,
    mailbox_copy: Mutex<Option<Pages>>,
    /// The greatest [`Change`] that the stub need not hear of before the next save.
    told_change: AtomicU8,
    /// The bundle that was wrapped and the one that runs, if those differ.
    bundles: OnceLock<(PathBuf, PathBuf)>,
}

impl Host {
    pub fn new(member: u32, load: &Load, connection: Arc<Connection>) -> io::Result<&'static Self> {
        let host = Box::leak(Box::new(Self {
            member,
            types: load.types,
            urids: Urids::new(&load.urids),
            is_pipelined: load.plugin.settings.mode == Mode::Pipelined,
            connection,
            mailbox_copy: Mutex::new(Some(Pages::new(MAILBOX_SIZE)?)),
            told_change: AtomicU8::new(Change::Requested as u8),
            bundles: OnceLock::new(),
        }));
        lock(&OPEN).insert(member, host);
        Ok(host)
    }

    /// Frees what can be freed once the instance is gone.
    pub fn close(&self) {
        lock(&OPEN).remove(&self.member);
        lock(&self.mailbox_copy).take();
        self.urids.clear();
    }

    pub fn handle(&'static self) -> *mut c_void {
        std::ptr::from_ref(self).cast_mut().cast()
    }

    /// # Safety
    /// `handle` comes from [`Self::handle`].
    pub unsafe fn from_handle(handle: *mut c_void) -> &'static Self {
        // SAFETY: the caller vouches for the origin, and a `Host` is never freed.
        unsafe { &*handle.cast::<Self>() }.or_current()
    }

    /// A host that a library kept from an instance now gone stands for that of the instance that runs.
    pub fn or_current(&'static self) -> &'static Self {
        if self.member == context::member() {
            return self;
        }
        let open = lock(&OPEN);
        open.get(&self.member)
            .or(open.get(&context::member()))
            .copied()
            .unwrap_or(self)
    }

    /// Runs `body` with the route to the host thread that waits for this instance, if one does.
    pub fn with_route<T>(&self, body: impl FnOnce(Route) -> T) -> T {
        let is_own = context::member() == self.member;
        context::with_route(|route| body(if is_own { route } else { Route::Nowhere }))
    }

    /// Puts a question to the real host.
    pub fn ask(&self, callback: Callback) -> Answer {
        self.with_route(|route| match route {
            Route::Channel(channel) => channel
                .send(&FromServer::Callback(callback), None, &mut Forever)
                .and_then(|()| message::decode(&channel.receive(&mut Forever)?.bytes))
                .inspect_err(crash::check_socket)
                .unwrap_or(Answer::Nothing),
            Route::Ring(ring, _) if !self.is_pipelined => self
                .ask_by_mailbox(ring, callback)
                .unwrap_or_else(|| crash::die(Cause::Corrupt, 0)),
            Route::Ring(..) | Route::Nowhere => self.connection.ask((self.member, callback)),
        })
    }

    /// Asks for a number, and gives `otherwise` if the host has none.
    pub fn ask_number(&self, callback: Callback, otherwise: u32) -> u32 {
        match self.ask(callback) {
            Answer::Number(number) => number,
            _ => otherwise,
        }
    }

    /// Asks for a string, and gives a copy that the plugin frees, or null.
    pub fn ask_text(&self, callback: Callback) -> *mut c_char {
        match self.ask(callback) {
            // SAFETY: the string is terminated.
            Answer::Text(text) => unsafe { libc::strdup(text.as_ptr()) },
            _ => std::ptr::null_mut(),
        }
    }

    /// Tells the real host something. From an audio thread it is dropped rather than waited for.
    pub fn tell(&self, notice: Notice) -> bool {
        let callback = Callback::Tell(notice);
        self.with_route(|route| match route {
            Route::Channel(channel) => channel
                .send(&FromServer::Callback(callback), None, &mut Forever)
                .is_ok(),
            Route::Ring(..) => self.connection.offer((self.member, callback)),
            Route::Nowhere => self.connection.send((self.member, callback)),
        })
    }

    /// Notes that the plugin comes from another bundle than the one that its stub's Turtle refers to.
    pub fn note_move(&self, wrapped: &Path, running: &Path) {
        let _ = self.bundles.set((wrapped.to_owned(), running.to_owned()));
    }

    /// The file in the running bundle that stands for a missing one of the wrapped bundle.
    pub fn moved(&self, path: &Path) -> Option<PathBuf> {
        let (wrapped, running) = self.bundles.get()?;
        let moved = running.join(path.strip_prefix(wrapped).ok()?);
        (!path.exists() && moved.exists()).then_some(moved)
    }

    /// Puts a line of the bridge's own in the host's log.
    pub fn complain(&self, text: &str) {
        let kind = self.map(shm_protocol::lv2::uris::LOG_ERROR);
        self.tell(Notice::Log(kind, format!("lv2bridge: {text}\n").as_bytes()));
    }

    /// From now on, reports the next change.
    pub fn watch_for_changes(&self) {
        self.told_change.store(Change::None as u8, SeqCst);
    }

    /// Says that the plugin's state may have changed. It is `false` if that must be said again.
    #[inline(never)]
    pub fn note_change(&self, change: Change) -> bool {
        let before = self.told_change.fetch_max(change as u8, SeqCst);
        let notice = match change {
            _ if before >= change as u8 => return true,
            Change::Requested => Notice::ChangeRequested,
            _ => Notice::Changed,
        };
        let is_told = self.tell(notice);
        if !is_told {
            self.told_change.fetch_min(before, SeqCst);
        }
        is_told
    }

    fn ask_by_mailbox(&self, ring: &Ring, callback: Callback) -> Option<Answer> {
        let mut copy = lock(&self.mailbox_copy);
        let (copy, header) = (copy.as_deref_mut()?, ring.header());
        let Some(question) = message::encode(&callback, copy) else {
            return Some(Answer::Nothing);
        };
        ring.mailbox().put_sized(question)?;
        header.set_asking(true);
        header.reply.release(context::thread());
        while header.is_asking() {
            header.answer.wait(None, || !header.is_asking());
        }
        message::decode(ring.mailbox().get_sized(copy)?).ok()
    }
}
