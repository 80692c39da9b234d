//! The part of an instance that every thread may use.

use std::ffi::{CStr, c_void};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle, ThreadId};
use std::time::{Duration, Instant};

use lv2_sys::{LV2_Descriptor, LV2_Handle};
use shm_protocol::formats::description::Interface;

use crate::callbacks::Callbacks;
use crate::feature::FeatureArray;
use crate::{Error, Host, Library, LogLine, Target, Worker, lock};

/// An instance as threads other than its audio thread see it. The plugin is cleaned up when its
/// [`crate::Instance`] and every clone of this are gone.
#[derive(Clone)]
pub struct Remote(pub(crate) Arc<Loaded>);

pub(crate) struct Loaded {
    pub host: Host,
    pub descriptor: LV2_Descriptor,
    pub callbacks: Arc<Shared>,
    handle: LV2_Handle,
    worker: Option<JoinHandle<()>>,
    _features: FeatureArray,
    _library: Library,
}

pub(crate) struct Shared(pub Callbacks);

// SAFETY: the raw pointers lead to the plugin, which LV2 lets any thread call, and to feature data
// that is only read. Audio calls need the one `Instance`, mutably.
unsafe impl Send for Loaded {}
// SAFETY: as above.
unsafe impl Sync for Loaded {}
// SAFETY: as above; everything else in it is behind a lock or atomic.
unsafe impl Send for Shared {}
// SAFETY: as above.
unsafe impl Sync for Shared {}

impl Remote {
    pub(crate) fn instantiate(host: &Host, target: &Target) -> Result<Self, Error> {
        let library = Library::open(target, host.entry_point)?;
        let missing = || {
            Error::Load(format!(
                "{} does not hold {}",
                target.binary.display(),
                target.uri
            ))
        };
        let descriptor = library.find(&target.uri).ok_or_else(missing)?;
        let (instantiate, connect_port) = descriptor
            .instantiate
            .zip(descriptor.connect_port)
            .ok_or_else(missing)?;
        let callbacks = Arc::new(Shared(Callbacks::new(host, target.ports.len())));
        let features = callbacks.0.features(host);
        let bundle = target.bundle_path();
        // SAFETY: the arguments are valid, and the features live until after `cleanup`.
        let handle = unsafe {
            instantiate(
                descriptor,
                host.sample_rate,
                bundle.as_ptr(),
                features.as_ptr(),
            )
        };
        if handle.is_null() {
            let log = lock(&callbacks.0.log.lines);
            return Err(Error::Refused(
                log.iter().map(|line| line.text.clone()).collect(),
            ));
        }
        callbacks.0.connections.attach(handle, connect_port);
        let mut loaded = Loaded {
            host: host.clone(),
            descriptor: *descriptor,
            callbacks,
            handle,
            worker: None,
            _features: features,
            _library: library,
        };
        loaded.start_worker();
        Ok(Self(Arc::new(loaded)))
    }

    pub(crate) fn callbacks(&self) -> &Callbacks {
        &self.0.callbacks.0
    }

    /// The plugin's `LV2_Handle`.
    pub fn handle(&self) -> LV2_Handle {
        self.0.handle
    }

    /// The plugin's descriptor.
    pub fn descriptor(&self) -> &LV2_Descriptor {
        &self.0.descriptor
    }

    /// What the plugin's `extension_data` answers.
    pub fn extension_data(&self, uri: &CStr) -> *const c_void {
        self.0.extension_data(uri)
    }

    /// Whether the plugin has this interface.
    pub fn has(&self, interface: Interface) -> bool {
        !self.extension_data(interface.uri()).is_null()
    }

    /// # Safety
    /// `T` is the type of `interface`.
    pub(crate) unsafe fn interface<T>(&self, interface: Interface) -> Option<&T> {
        // SAFETY: the caller's promise; the data lives as long as the library.
        unsafe { self.extension_data(interface.uri()).cast::<T>().as_ref() }
    }

    /// What was logged so far.
    pub fn log(&self) -> Vec<LogLine> {
        lock(&self.callbacks().log.lines).clone()
    }

    /// The threads that have called this instance's URID map or unmap.
    pub fn urid_threads(&self) -> Vec<ThreadId> {
        lock(&self.callbacks().urid_usage).threads.clone()
    }

    /// How often this instance's URID map or unmap was called.
    pub fn urid_calls(&self) -> u64 {
        lock(&self.callbacks().urid_usage).calls
    }

    /// How often work was scheduled with the host's worker.
    pub fn scheduled_work(&self) -> usize {
        self.callbacks().work.scheduled.load(SeqCst)
    }

    /// Waits until the host's worker has nothing left to do. Returns false if `limit` passes first.
    pub fn wait_for_worker(&self, limit: Duration) -> bool {
        let start = Instant::now();
        while self.callbacks().work.is_working() {
            if start.elapsed() > limit {
                return false;
            }
            thread::sleep(Duration::from_millis(1));
        }
        true
    }
}

impl Loaded {
    fn extension_data(&self, uri: &CStr) -> *const c_void {
        // SAFETY: any URI may be asked for.
        self.descriptor
            .extension_data
            .map_or(std::ptr::null(), |ask| unsafe { ask(uri.as_ptr()) })
    }

    fn start_worker(&mut self) {
        let interface = self.extension_data(Interface::Worker.uri());
        if self.host.worker == Worker::None || interface.is_null() {
            return;
        }
        // SAFETY: it is the worker's interface, and `drop` ends the thread before the instance.
        unsafe { self.callbacks.0.work.attach(self.handle, *interface.cast()) };
        if self.host.worker == Worker::Threaded {
            let callbacks = Arc::clone(&self.callbacks);
            self.worker = Some(thread::spawn(move || callbacks.0.work.serve()));
        }
    }
}

impl Drop for Loaded {
    fn drop(&mut self) {
        self.callbacks.0.work.stop();
        if let Some(worker) = self.worker.take() {
            worker.thread().unpark();
            // It runs only the plugin's code, which cannot panic.
            let _ = worker.join();
        }
        if let Some(cleanup) = self.descriptor.cleanup {
            // SAFETY: nothing else refers to the instance any more.
            unsafe { cleanup(self.handle) };
        }
    }
}
