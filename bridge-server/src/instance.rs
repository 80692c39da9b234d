//! One plugin instance in this server, and the calls that its stub makes outside audio.

pub mod atom_buffer;
pub mod buffers;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use shm_protocol::formats::description::{self, Mode};
use shm_protocol::lock;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{Call, Load, Origin, Reply};
use shm_protocol::shm::layout::Layout;
use shm_protocol::shm::ring::Ring;
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::futex::{self, SECOND};

use crate::audio;
use crate::audio::runner::Runner;
use crate::editor;
use crate::extensions::inline_display;
use crate::extensions::midnam;
use crate::extensions::options;
use crate::extensions::programs;
use crate::extensions::state;
use crate::extensions::worker;
use crate::host::Host;
use crate::plugin::Plugin;

pub struct Member {
    pub description: description::Plugin,
    pub host: &'static Host,
    pub plugin: Plugin,
    /// Held for every call in LV2's audio class, and for those that exclude them.
    pub runner: Mutex<Option<(Ring, Runner)>>,
    /// The thread that runs a block now, or zero. Unlike the ring's word, no stray write reaches it.
    pub running: AtomicU32,
    /// Whether the host has restored a state since the last block.
    pub is_restored: AtomicBool,
    pub set_options: Mutex<Vec<shm_protocol::lv2::options::Array>>,
    /// Shared with its editors, from the first that opens.
    pub lease: Mutex<Option<Arc<editor::Lease>>>,
    is_group: bool,
    audio_thread: Mutex<Option<audio::Thread>>,
    /// One while a checkpoint is being taken.
    checkpointing: AtomicU32,
}

impl Member {
    pub fn load(host: &'static Host, is_group: bool, load: Load) -> Result<Arc<Self>, String> {
        let description = load.plugin;
        let binary = plugin_turtle::current_binary(&description)?;
        // SAFETY: the name is terminated. Only the first call changes anything, as all members share a host.
        unsafe {
            if std::ffi::CStr::from_ptr(libc::setlocale(libc::LC_ALL, std::ptr::null()))
                != load.locale.as_c_str()
            {
                libc::setlocale(libc::LC_ALL, load.locale.as_ptr());
            }
        }
        let features = Box::leak(Box::new(host.features(
            &load.features,
            shm_protocol::lv2::options::Array::new(load.options),
        )));
        let plugin = Plugin::new(
            &binary,
            &description.bundle,
            &description.uri,
            load.rate,
            features.array(),
        )?;
        let member = Arc::new(Self {
            description,
            host,
            plugin,
            runner: Mutex::new(None),
            running: AtomicU32::new(0),
            is_restored: AtomicBool::new(false),
            set_options: Mutex::default(),
            lease: Mutex::default(),
            is_group,
            audio_thread: Mutex::new(None),
            checkpointing: AtomicU32::new(0),
        });
        host.worker
            .start(&member)
            .map_err(|error| format!("its worker does not start: {error}"))?;
        member.watch_for_changes();
        Ok(member)
    }

    pub fn answer(self: &Arc<Self>, call: Call, fd: Option<OwnedFd>) -> io::Result<Reply> {
        let plugin = &self.plugin;
        let fd = fd.ok_or(io::ErrorKind::InvalidInput);
        let transition = |place, function| {
            self.alone(|| plugin.call(place, function));
            Reply::Done
        };
        let reply = match call {
            Call::Configure(layout) => Reply::Thread(self.configure(layout, fd?)?),
            Call::OpenWorker => Reply::Thread(worker::serve(self, fd?.into())?),
            Call::OpenEditor => editor::admit(self, fd?).map(|()| Reply::Done)?,
            Call::SetControls(values) => {
                if let Some((_, runner)) = lock(&self.runner).as_mut() {
                    runner.buffers.set_controls(&values);
                }
                Reply::Done
            }
            Call::Activate => transition(Place::Activate, plugin.descriptor.activate),
            Call::Deactivate => transition(Place::Deactivate, plugin.descriptor.deactivate),
            Call::Save(Origin::Bridge, flags) => self.checkpoint(flags),
            Call::Save(origin, flags) => state::save(self, origin, flags),
            Call::Restore(origin, flags)
                if self.description.supports(uris::THREAD_SAFE_RESTORE) =>
            {
                state::restore(self, origin, flags)
            }
            Call::Restore(origin, flags) => self.alone(|| state::restore(self, origin, flags)),
            Call::GetOptions(wanted) => options::get(self, wanted),
            Call::SetOptions(values) => self.alone(|| options::set(self, values)),
            Call::GetProgram(index) => programs::get(plugin, index),
            Call::SelectProgram(bank, program) => {
                self.alone(|| programs::select(plugin, bank, program));
                Reply::Done
            }
            Call::Midnam => midnam::get(plugin, |interface| interface.midnam),
            Call::MidnamModel => midnam::get(plugin, |interface| interface.model),
            Call::Render(width, height) => {
                Reply::Picture(inline_display::render(plugin, width, height))
            }
            Call::Load(_) | Call::Work(_) | Call::Cleanup => {
                return Err(io::ErrorKind::InvalidInput.into());
            }
        };
        // What this call scheduled is done when it returns, so that the next block gets the response.
        self.host.worker.finish_queued(self);
        Ok(reply)
    }

    pub fn close(self: &Arc<Self>) {
        lock(&self.audio_thread).take();
        let runner = lock(&self.runner).take();
        self.host.worker.clear();
        let member = Arc::clone(self);
        editor::dismiss(self, move || {
            member.plugin.cleanup();
            drop(runner);
        });
    }

    pub fn watch_for_changes(&self) {
        if self.description.settings.checkpoints && self.plugin.extensions.state.is_some() {
            self.host.watch_for_changes();
        }
    }

    /// Runs a call of LV2's instantiation class, which no other call may overlap.
    fn alone<T>(&self, call: impl FnOnce() -> T) -> T {
        let _runner = lock(&self.runner);
        self.host.worker.finish(self);
        call()
    }

    fn configure(self: &Arc<Self>, layout: Layout, fd: OwnedFd) -> io::Result<u32> {
        let ring = Ring::open(fd, &layout)?;
        let mut thread = lock(&self.audio_thread);
        thread.take();
        {
            let mut runner = lock(&self.runner);
            // The old buffers outlive their connections.
            *runner = Some((ring.clone(), Runner::new(self, layout)?));
        }
        match self.description.settings.mode {
            Mode::Direct => Ok(thread
                .insert(audio::Thread::start(Arc::clone(self), ring)?)
                .id),
            Mode::Pipelined => audio::start_lanes(self.is_group).map(|()| 0),
        }
    }

    /// Saves in the background. LV2 lets that overlap `run`, but some plugins then skip a block, so
    /// while the host is not live, blocks and checkpoints take turns.
    fn checkpoint(&self, flags: u32) -> Reply {
        self.checkpointing.store(1, SeqCst);
        let patience = futex::now() + SECOND;
        while self.running.load(SeqCst) != 0 && futex::now() < patience {
            std::thread::sleep(Duration::from_micros(200));
        }
        let reply = state::save(self, Origin::Bridge, flags);
        self.checkpointing.store(0, SeqCst);
        futex::wake(&self.checkpointing);
        reply
    }

    /// Audio thread: lets a checkpoint go first, but not for ever, since its `save` may wait for a block.
    #[inline(always)]
    pub fn await_checkpoint(&self) {
        if self.checkpointing.load(SeqCst) != 0 {
            self.make_way();
        }
    }

    #[cold]
    fn make_way(&self) {
        let (thread, patience) = (self.running.swap(0, SeqCst), futex::now() + SECOND);
        while self.checkpointing.load(SeqCst) != 0 && futex::now() < patience {
            futex::wait(&self.checkpointing, 1, Some(patience));
        }
        self.running.store(thread, SeqCst);
    }
}
