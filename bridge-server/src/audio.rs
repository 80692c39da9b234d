//! The threads that run blocks.
//!
//! - A direct instance has a [thread of its own](own_thread), to which the stub lends the caller's core.
//! - Direct instances share the [`spinners`], which take blocks without a system call while they are awake.
//! - Pipelined instances share the [`lanes`].
//!
//! Whichever it is, it serves the request through the instance's [`runner`], under a [`watchdog`].

mod bursts;
mod lanes;
mod own_thread;
mod runner;
mod spinners;
mod watchdog;

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, Mutex};

use shm_protocol::formats::description::Mode;
use shm_protocol::lock;
use shm_protocol::shm::layout::Layout;
use shm_protocol::shm::ring::Ring;

pub use self::lanes::count as lane_count;
use self::own_thread::OwnThread;
use self::runner::Runner;
pub use self::spinners::count as spinner_count;
use crate::extensions::Extensions;
use crate::instance::Instance;

/// One instance's part in this.
#[derive(Default)]
pub struct Audio(Mutex<Option<(Arc<Runner>, Option<OwnThread>)>>);

impl Audio {
    /// Takes a ring in place of any other, and gives the id of the instance's own thread, or zero.
    pub fn configure(
        &self,
        instance: &Arc<Instance>,
        extensions: &Arc<Extensions>,
        layout: Layout,
        fd: OwnedFd,
        is_group: bool,
    ) -> io::Result<u32> {
        let ring = Ring::open(fd, &layout)?;
        // The old buffers outlive their connections.
        let _old = self.stop();
        let runner = Runner::register(instance, extensions, ring, layout)?;
        let mut present = lock(&self.0);
        let (runner, thread) = present.insert((runner, None));
        match instance.description.settings.mode {
            Mode::Direct => Ok(thread.insert(OwnThread::start(Arc::clone(runner))?).id),
            Mode::Pipelined => lanes::start(is_group).map(|()| 0),
        }
    }

    /// Ends the running of blocks. The result holds the buffers that the plugin is connected to.
    pub fn stop(&self) -> impl Send + use<> {
        let present = lock(&self.0).take();
        present.map(|(runner, thread)| {
            drop(thread);
            runner.unregister();
            runner
        })
    }

    fn runner(&self) -> Option<Arc<Runner>> {
        lock(&self.0).as_ref().map(|(runner, _)| Arc::clone(runner))
    }

    /// Runs `call` while no block does.
    pub fn between_blocks<T>(&self, call: impl FnOnce() -> T) -> T {
        let runner = self.runner();
        let _no_block = runner.as_ref().map(|runner| lock(&runner.blocks));
        call()
    }

    /// Sets control inputs by port index.
    pub fn set_controls(&self, values: &[(u32, f32)]) {
        if let Some(runner) = self.runner() {
            lock(&runner.blocks).buffers.set_controls(values);
        }
    }
}
