//! A direct instance's own audio thread. The stub moves it to the caller's core, and lends it the
//! caller's priority.

use std::io;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use shm_protocol::shm::block::{Flags, Request};

use super::runner::Runner;
use super::{spinners, watchdog};
use crate::crash::{context, threads};

/// The thread ends when this is dropped.
pub struct OwnThread {
    pub id: u32,
    runner: Arc<Runner>,
    stop: Arc<AtomicBool>,
    handle: Option<JoinHandle<()>>,
}

impl OwnThread {
    pub fn start(runner: Arc<Runner>) -> io::Result<Self> {
        spinners::start();
        let stop = Arc::new(AtomicBool::new(false));
        let (started, id) = mpsc::sync_channel(1);
        let handle = threads::spawn("audio", {
            let (runner, stop) = (Arc::clone(&runner), Arc::clone(&stop));
            move || {
                watchdog::guard(libc::SCHED_OTHER, || {
                    let _ = started.send(context::thread());
                    serve(&runner, &stop);
                });
            }
        })?;
        Ok(Self {
            id: id.recv().map_err(io::Error::other)?,
            runner,
            stop,
            handle: Some(handle),
        })
    }
}

fn serve(runner: &Runner, stop: &AtomicBool) {
    let header = runner.ring.header();
    while !stop.load(SeqCst) {
        if header.awaits_own_thread() {
            let begin = |request: &Request| {
                if request.lending_cost != 0 {
                    spinners::note_lent_block(request, header.caller.load(Relaxed));
                }
                // A thread that is lent nothing stays just below its caller, and never keeps that from a core.
                let has_own = request.has(Flags::OWN_PRIORITY);
                watchdog::begin_block(if has_own {
                    request.priority.level.saturating_sub(1)
                } else {
                    0
                });
            };
            runner.serve_one(begin, || ());
            header.reply.release(context::thread());
        }
        header
            .request
            .wait(None, || header.awaits_own_thread() || stop.load(SeqCst));
    }
}

impl Drop for OwnThread {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
        self.runner.ring.header().request.force();
        self.handle.take().map(JoinHandle::join);
    }
}
