//! One instance of the real plugin: LV2's core calls, and its extension interfaces.

pub mod features;
pub mod library;

use std::ffi::{CStr, c_void};
use std::path::Path;
use std::sync::Mutex;

use lv2_sys::{
    LV2_Descriptor, LV2_Feature, LV2_Options_Interface, LV2_State_Interface, LV2_Worker_Interface,
};
use shm_protocol::formats::description::Interface;
use shm_protocol::lock;
use shm_protocol::lv2::abi::{InlineDisplayInterface, MidnamInterface, ProgramsInterface};
use shm_protocol::shm::server_page::Place;

use crate::crash::context;
use crate::plugin::library::Library;

/// The interfaces that a descriptor offers. They are valid while its library is loaded.
pub struct Extensions {
    pub state: Option<&'static LV2_State_Interface>,
    pub worker: Option<&'static LV2_Worker_Interface>,
    pub options: Option<&'static LV2_Options_Interface>,
    pub programs: Option<&'static ProgramsInterface>,
    pub midnam: Option<&'static MidnamInterface>,
    pub inline_display: Option<&'static InlineDisplayInterface>,
}

impl Extensions {
    pub fn of(descriptor: &LV2_Descriptor) -> Self {
        /// # Safety
        /// `T` is the structure that the extension with this URI defines.
        unsafe fn find<T>(descriptor: &LV2_Descriptor, uri: &CStr) -> Option<&'static T> {
            // SAFETY: `extension_data` takes any URI, and the caller vouches for the type.
            unsafe {
                descriptor.extension_data?(uri.as_ptr())
                    .cast::<T>()
                    .as_ref()
            }
        }
        // SAFETY: each field has the type of its interface.
        unsafe {
            Self {
                state: find(descriptor, Interface::State.uri()),
                worker: find(descriptor, Interface::Worker.uri()),
                options: find(descriptor, Interface::Options.uri()),
                programs: find(descriptor, Interface::Programs.uri()),
                midnam: find(descriptor, Interface::Midnam.uri()),
                inline_display: find(descriptor, Interface::InlineDisplay.uri()),
            }
        }
    }

    pub fn present(&self) -> Vec<Interface> {
        let has = |interface: &Interface| match interface {
            Interface::State => self.state.is_some(),
            Interface::Worker => self.worker.is_some(),
            Interface::Options => self.options.is_some(),
            Interface::Programs => self.programs.is_some(),
            Interface::Midnam => self.midnam.is_some(),
            Interface::InlineDisplay => self.inline_display.is_some(),
        };
        Interface::ALL.into_iter().filter(has).collect()
    }
}

/// A live instance. Its owner keeps LV2's threading rules, and makes no call after [`Self::cleanup`].
pub struct Plugin {
    pub handle: *mut c_void,
    pub descriptor: LV2_Descriptor,
    pub extensions: Extensions,
    library: Mutex<Option<Library>>,
}

// SAFETY: LV2 lets a host call an instance from any thread, within its threading rules.
unsafe impl Send for Plugin {}
// SAFETY: as above.
unsafe impl Sync for Plugin {}

impl Plugin {
    /// Loads and instantiates. `features` must stay valid for ever.
    pub fn new(
        binary: &Path,
        bundle: &Path,
        uri: &str,
        rate: f64,
        features: *const *const LV2_Feature,
    ) -> Result<Self, String> {
        let library = context::at(Place::Load, || Library::open(binary, bundle, features))?;
        let descriptor = context::at(Place::Load, || library.descriptor(uri.as_bytes()))?;
        let instantiate = descriptor
            .instantiate
            .filter(|_| descriptor.connect_port.is_some() && descriptor.run.is_some());
        let instantiate =
            instantiate.ok_or("its descriptor lacks instantiate, connect_port or run")?;
        // Foo YC20 reads it after `strtol` without clearing it, and loses an octave to a stale error.
        nix::errno::Errno::clear();
        // SAFETY: the arguments are as LV2 prescribes.
        let handle = unsafe { instantiate(descriptor, rate, library.bundle.as_ptr(), features) };
        if handle.is_null() {
            return Err("it refused to instantiate".into());
        }
        Ok(Self {
            handle,
            descriptor: *descriptor,
            extensions: Extensions::of(descriptor),
            library: Mutex::new(Some(library)),
        })
    }

    pub fn interfaces(&self) -> Vec<Interface> {
        self.extensions.present()
    }

    /// Calls one of the plugin's functions that take only the instance.
    pub fn call(&self, place: Place, function: Option<unsafe extern "C" fn(*mut c_void)>) {
        context::at(place, || {
            function
                .iter()
                // SAFETY: the instance is live.
                .for_each(|function| unsafe { function(self.handle) })
        });
    }

    /// Connects a port to null, or to a buffer of its type that outlives the connection.
    pub fn connect(&self, port: u32, buffer: *mut u8) {
        if let Some(connect) = self.descriptor.connect_port {
            // SAFETY: the instance is live.
            context::at(Place::ConnectPort, || unsafe {
                connect(self.handle, port, buffer.cast())
            });
        }
    }

    #[inline(always)]
    pub fn run(&self, frames: u32) {
        if let Some(run) = self.descriptor.run {
            // SAFETY: the instance is live, and its ports have room for the longest block.
            context::at(Place::Run, || unsafe { run(self.handle, frames) });
        }
    }

    pub fn cleanup(&self) {
        self.call(Place::Cleanup, self.descriptor.cleanup);
        lock(&self.library).take();
    }
}
