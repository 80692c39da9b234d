//! One instance of the real plugin: LV2's core calls, and the way to its extension interfaces.

pub mod features;
pub mod generator;
pub mod library;

use std::ffi::c_void;
use std::path::Path;
use std::ptr;
use std::sync::Mutex;
use std::sync::atomic::AtomicPtr;
use std::sync::atomic::Ordering::{Acquire, SeqCst};

use lv2_sys::LV2_Descriptor;
use shm_protocol::formats::description::Interface;
use shm_protocol::lock;
use shm_protocol::shm::server_page::Place;
use shm_protocol::sys::prefetch::Part;

use crate::crash::context;
use crate::plugin::features::Features;
use crate::plugin::library::{Interfaces, Library};

/// An instance. Its owner keeps LV2's threading rules. After [`Self::cleanup`], no call reaches it.
#[repr(C)]
pub struct Plugin {
    handle: AtomicPtr<c_void>,
    descriptor: LV2_Descriptor,
    interfaces: Interfaces,
    library: Mutex<Option<Library>>,
}

// SAFETY: LV2 lets a host call an instance from any thread, within its threading rules.
unsafe impl Send for Plugin {}
// SAFETY: as above.
unsafe impl Sync for Plugin {}

impl Plugin {
    /// Lists the memory that a block uses of it, and the start of the plugin's own.
    pub fn list_parts(&self, add: &mut dyn FnMut(Part)) {
        add(Part::between(&self.handle, &self.interfaces));
        self.handle().inspect(|own| add(Part::at(own.addr(), 64)));
    }

    /// Loads and instantiates.
    pub fn new(
        binary: &Path,
        bundle: &Path,
        uri: &str,
        rate: f64,
        features: Features,
    ) -> Result<Self, String> {
        let (library, features) =
            context::at(Place::Load, || Library::open(binary, bundle, features))?;
        let (descriptor, ask_interfaces) =
            context::at(Place::Load, || library.descriptor(uri.as_bytes()))?;
        let instantiate = (descriptor.instantiate)
            .filter(|_| descriptor.connect_port.is_some() && descriptor.run.is_some())
            .ok_or("its descriptor lacks instantiate, connect_port or run")?;
        // Foo YC20 reads it after `strtol` without clearing it, and loses an octave to a stale error.
        nix::errno::Errno::clear();
        // SAFETY: the arguments are as LV2 prescribes, and the features are never freed.
        let handle = unsafe { instantiate(descriptor, rate, library.bundle.as_ptr(), features) };
        if handle.is_null() {
            return Err("it refused to instantiate".into());
        }
        let interfaces = ask_interfaces();
        Ok(Self {
            handle: handle.into(),
            descriptor: *descriptor,
            interfaces,
            library: Mutex::new(Some(library)),
        })
    }

    /// The plugin's handle, until it is cleaned up.
    #[inline(always)]
    pub fn handle(&self) -> Option<*mut c_void> {
        Some(self.handle.load(Acquire)).filter(|handle| !handle.is_null())
    }

    pub fn descriptor(&self) -> &LV2_Descriptor {
        &self.descriptor
    }

    pub fn interfaces(&self) -> Vec<Interface> {
        self.interfaces.present()
    }

    #[inline(always)]
    pub fn has(&self, interface: Interface) -> bool {
        !self.interfaces.get(interface).is_null()
    }

    /// An interface, and the handle to call it with.
    ///
    /// # Safety
    /// `T` is the structure that this interface defines.
    #[inline(always)]
    pub unsafe fn interface<T>(&self, interface: Interface) -> Option<(&T, *mut c_void)> {
        let handle = self.handle()?;
        // SAFETY: the library is loaded while there is a handle, and the caller vouches for the type.
        Some((
            unsafe { self.interfaces.get(interface).cast::<T>().as_ref() }?,
            handle,
        ))
    }

    pub fn set_active(&self, is_active: bool) {
        let (place, function) = match is_active {
            true => (Place::Activate, self.descriptor.activate),
            false => (Place::Deactivate, self.descriptor.deactivate),
        };
        if let Some((function, handle)) = function.zip(self.handle()) {
            // SAFETY: the instance is live.
            context::at(place, || unsafe { function(handle) });
        }
    }

    /// # Safety
    /// `buffer` is null, or suits the port and lasts until the plugin is connected anew or cleaned up.
    pub unsafe fn connect(&self, port: u32, buffer: *mut u8) {
        if let Some((connect, handle)) = self.descriptor.connect_port.zip(self.handle()) {
            // SAFETY: the instance is live, and the caller vouches for the buffer.
            context::at(Place::ConnectPort, || unsafe {
                connect(handle, port, buffer.cast())
            });
        }
    }

    /// # Safety
    /// Every port is connected, and has room for this many frames.
    #[inline(always)]
    pub unsafe fn run(&self, frames: u32) {
        if let Some((run, handle)) = self.descriptor.run.zip(self.handle()) {
            // SAFETY: the instance is live, and the caller vouches for its ports.
            context::at(Place::Run, || unsafe { run(handle, frames) });
        }
    }

    pub fn cleanup(&self) {
        let handle = self.handle.swap(ptr::null_mut(), SeqCst);
        if let Some(cleanup) = self.descriptor.cleanup.filter(|_| !handle.is_null()) {
            // SAFETY: the instance was live, and nothing can get its handle any more.
            context::at(Place::Cleanup, || unsafe { cleanup(handle) });
        }
        lock(&self.library).take();
    }
}
