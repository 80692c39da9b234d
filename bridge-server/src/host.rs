//! The host as one plugin instance sees it: the object behind every feature's handle.

pub mod log;
pub mod resize_port;
pub mod urid;

use std::ffi::{CString, c_char, c_void};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use shm_protocol::formats::description::Mode;
use shm_protocol::lock;
use shm_protocol::lv2::atom::Types;
use shm_protocol::lv2::options;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::channel::{Channel, Forever};
use shm_protocol::rpc::message::{self, Answer, Callback, FromServer, Load, Notice, Scope};
use shm_protocol::shm::ring::{MAILBOX_SIZE, Ring};
use shm_protocol::shm::server_page::Fate;
use shm_protocol::sys::memory::Pages;
use shm_protocol::try_lock;

use crate::crash::context::{self, Route};
use crate::plugin::features::Features;

use crate::crash;
use crate::extensions::inline_display;
use crate::extensions::midnam;
use crate::extensions::programs;
use crate::extensions::state;
use crate::extensions::worker;
use crate::extensions::worker::Worker;
use crate::host::urid::Urids;
use crate::server::instances;

/// It is never freed: libraries keep the first instance's features in globals and use them for the next.
pub struct Host {
    pub member: u32,
    pub types: Types,
    pub urids: Urids,
    pub worker: Worker,
    /// Whether no host thread waits while a block runs.
    is_pipelined: bool,
    /// Held while sending.
    notices: Mutex<Option<Arc<Channel>>>,
    /// Held from a question on the notice channel to its answer.
    asking: Mutex<()>,
    mailbox_copy: Mutex<Option<Pages>>,
    /// Whether the stub has yet to hear of a change since the last save.
    wants_changes: AtomicBool,
}

impl Host {
    pub fn new(member: u32, load: &Load, notices: Channel) -> io::Result<&'static Self> {
        Ok(Box::leak(Box::new(Self {
            member,
            types: load.types,
            urids: Urids::new(&load.urids),
            worker: Worker::new(load.host_worker),
            is_pipelined: load.plugin.settings.mode == Mode::Pipelined,
            notices: Mutex::new(Some(Arc::new(notices))),
            asking: Mutex::new(()),
            mailbox_copy: Mutex::new(Some(Pages::new(MAILBOX_SIZE)?)),
            wants_changes: AtomicBool::new(false),
        })))
    }

    /// Frees what can be freed once the instance is gone.
    pub fn close(&self) {
        lock(&self.notices).take();
        lock(&self.mailbox_copy).take();
        self.urids.clear();
        self.worker.clear();
    }

    pub fn handle(&'static self) -> *mut c_void {
        std::ptr::from_ref(self).cast_mut().cast()
    }

    /// # Safety
    /// `handle` comes from [`Self::handle`].
    pub unsafe fn from_handle(handle: *mut c_void) -> &'static Self {
        // SAFETY: the caller vouches for the origin, and a `Host` is never freed.
        let host: &Self = unsafe { &*handle.cast() };
        // A handle that a library kept from an instance now gone stands for the instance that runs.
        let is_closed = host.member != context::member() && lock(&host.notices).is_none();
        is_closed
            .then(|| instances::host_of(context::member()))
            .flatten()
            .unwrap_or(host)
    }

    /// The features with these URIs. Those that the server does not implement have no data.
    pub fn features(&'static self, wanted: &[CString], options: options::Array) -> Features {
        let mut features = Features::default();
        let options = features.keep(options);
        for uri in wanted.iter().map(CString::as_c_str) {
            match uri {
                _ if uri == uris::URID_MAP => features.add(uri, urid::map_feature(self)),
                _ if uri == uris::URID_UNMAP => features.add(uri, urid::unmap_feature(self)),
                _ if uri == uris::URI_MAP => features.add(uri, urid::uri_map_feature(self)),
                _ if uri == uris::EVENT => features.add(uri, urid::event_feature(self)),
                _ if uri == uris::LOG => features.add(uri, log::feature(self)),
                _ if uri == uris::OPTIONS => {
                    // SAFETY: `keep` has just returned this pointer.
                    features.add_pointer(uri, unsafe { (*options).as_raw() }.cast())
                }
                _ if uri == uris::WORKER_SCHEDULE => {
                    features.add(uri, worker::feature(self, Scope::Instance))
                }
                _ if uri == uris::RESIZE => features.add(uri, resize_port::feature(self)),
                _ if uri == uris::MAP_PATH => features.add(uri, state::map_path_feature(self)),
                _ if uri == uris::MAKE_PATH => {
                    features.add(uri, state::make_path_feature(self, Scope::Instance))
                }
                _ if uri == uris::FREE_PATH => features.add(uri, state::free_path_feature()),
                _ if uri == uris::PROGRAMS_HOST => features.add(uri, programs::feature(self)),
                _ if uri == uris::MIDNAM_UPDATE => features.add(uri, midnam::feature(self)),
                _ if uri == uris::QUEUE_DRAW => features.add(uri, inline_display::feature(self)),
                _ => features.add_pointer(uri, std::ptr::null_mut()),
            }
        }
        features
    }

    /// Runs `body` with the route to the host thread that waits for this instance, if one does.
    pub fn with_route<T>(&self, body: impl FnOnce(Route) -> T) -> T {
        context::with_route(|route| {
            body(if context::member() == self.member {
                route
            } else {
                Route::Nowhere
            })
        })
    }

    /// Puts a question to the real host.
    pub fn ask(&self, callback: Callback) -> Answer {
        self.with_route(|route| match route {
            Route::Channel(channel) => {
                let sent = channel.send(&FromServer::Callback(callback), None, &mut Forever);
                sent.and_then(|()| receive_answer(channel))
                    .unwrap_or_else(|error| instances::lose_link(&error))
            }
            Route::Ring(ring, _) if !self.is_pipelined => self
                .ask_by_mailbox(ring, callback)
                .unwrap_or_else(|| crash::die(Fate::Corrupt, 0)),
            Route::Ring(..) | Route::Nowhere => {
                let _asking = lock(&self.asking);
                let channel = self.send_notice(callback);
                channel
                    .and_then(|channel| receive_answer(&channel).ok())
                    .unwrap_or(Answer::Nothing)
            }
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
        let message = FromServer::Callback(Callback::Tell(notice));
        self.with_route(|route| match route {
            Route::Channel(channel) => channel.send(&message, None, &mut Forever).is_ok(),
            Route::Ring(..) => try_lock(&self.notices).is_some_and(|notices| {
                notices
                    .as_ref()
                    .is_some_and(|channel| channel.offer(&message))
            }),
            Route::Nowhere => self.send_notice(Callback::Tell(notice)).is_some(),
        })
    }

    /// From now on, reports the next change.
    pub fn watch_for_changes(&self) {
        self.wants_changes.store(true, SeqCst);
    }

    /// Says that the plugin's state may have changed. It is `false` if that must be said again.
    #[inline(never)]
    pub fn note_change(&self) -> bool {
        if !self.wants_changes.load(SeqCst) || !self.wants_changes.swap(false, SeqCst) {
            return true;
        }
        // The stub's supervisor takes checkpoints, and listens on the notice channel alone.
        let told = self.with_route(|route| match route {
            Route::Ring(..) => self.tell(Notice::Changed),
            _ => self.send_notice(Callback::Tell(Notice::Changed)).is_some(),
        });
        if !told {
            self.watch_for_changes();
        }
        told
    }

    fn send_notice(&self, callback: Callback) -> Option<Arc<Channel>> {
        let notices = lock(&self.notices);
        notices.clone().filter(|channel| {
            channel
                .send(&FromServer::Callback(callback), None, &mut Forever)
                .is_ok()
        })
    }

    fn ask_by_mailbox(&self, ring: &Ring, callback: Callback) -> Option<Answer> {
        let mut copy = lock(&self.mailbox_copy);
        let copy = copy.as_deref_mut()?;
        let Some(question) = message::encode(&callback, copy) else {
            return Some(Answer::Nothing);
        };
        ring.mailbox().put_sized(question)?;
        ring.set_asking(true);
        ring.header().baton.hand_back(context::thread());
        while ring.is_asking() {
            ring.header().bell.sleep(None, || !ring.is_asking());
        }
        message::decode(ring.mailbox().get_sized(copy)?).ok()
    }
}

fn receive_answer(channel: &Channel) -> io::Result<Answer> {
    message::decode(&channel.receive(&mut Forever)?.bytes)
}
