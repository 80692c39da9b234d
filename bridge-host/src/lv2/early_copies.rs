//! Serves a host that has copied an unwrapped plugin's descriptor before its first `instantiate`.
//!
//! Such a copy still has the functions of this file, and not the original's. They look up the
//! original by the instance's handle, in a list that an audio thread can read without a lock.

use std::ffi::c_void;
use std::ptr;
use std::sync::Mutex;
use std::sync::atomic::{AtomicPtr, Ordering::SeqCst};

use lv2_sys::{LV2_Descriptor, LV2UI_Descriptor};
use shm_protocol::lock;

/// It is never freed, and serves again when an allocator gives out the same address again.
struct Record {
    handle: *mut c_void,
    descriptor: AtomicPtr<c_void>,
    next: *const Record,
}

/// Which descriptor each instance of one kind is to be called through.
pub struct Handles<T> {
    first: AtomicPtr<Record>,
    /// Whoever adds to the list holds it.
    adding: Mutex<std::marker::PhantomData<fn() -> T>>,
}

pub static PLUGINS: Handles<LV2_Descriptor> = Handles::new();
pub static EDITORS: Handles<LV2UI_Descriptor> = Handles::new();

impl<T> Handles<T> {
    const fn new() -> Self {
        Self {
            first: AtomicPtr::new(ptr::null_mut()),
            adding: Mutex::new(std::marker::PhantomData),
        }
    }

    fn record(&self, handle: *mut c_void) -> Option<&'static Record> {
        // SAFETY: a link is null or leads to a record, and no record is freed.
        let follow = |link: *const Record| unsafe { link.as_ref() };
        let mut records =
            std::iter::successors(follow(self.first.load(SeqCst)), |it| follow(it.next));
        records.find(|record| record.handle == handle)
    }

    /// Notes a new instance, and gives its handle back.
    ///
    /// # Safety
    /// `descriptor` has the instance's functions, and outlasts it.
    pub unsafe fn add(&self, handle: *mut c_void, descriptor: *const T) -> *mut c_void {
        let (_adding, descriptor) = (lock(&self.adding), descriptor.cast_mut().cast());
        match self.record(handle) {
            Some(record) => record.descriptor.store(descriptor, SeqCst),
            None if handle.is_null() => {}
            None => {
                let record = Record {
                    handle,
                    descriptor: AtomicPtr::new(descriptor),
                    next: self.first.load(SeqCst),
                };
                self.first.store(Box::into_raw(Box::new(record)), SeqCst);
            }
        }
        handle
    }

    /// # Safety
    /// The instance is live.
    unsafe fn descriptor(&self, handle: *mut c_void) -> Option<&T> {
        let descriptor = self.record(handle)?.descriptor.load(SeqCst);
        // SAFETY: the descriptor outlasts the instance.
        unsafe { descriptor.cast::<T>().as_ref() }
    }
}

macro_rules! forward {
    ($($name:ident calls $handles:ident.$field:ident($($argument:ident: $type:ty),*);)*) => {$(
        pub unsafe extern "C" fn $name(handle: *mut c_void, $($argument: $type),*) {
            // SAFETY: the host passes a live instance, and the arguments that this function takes.
            unsafe {
                if let Some(function) = $handles.descriptor(handle).and_then(|it| it.$field) {
                    function(handle, $($argument),*);
                }
            }
        }
    )*};
}

forward! {
    connect_port calls PLUGINS.connect_port(port: u32, buffer: *mut c_void);
    activate calls PLUGINS.activate();
    run calls PLUGINS.run(frames: u32);
    deactivate calls PLUGINS.deactivate();
    cleanup calls PLUGINS.cleanup();
    port_event calls EDITORS.port_event(port: u32, size: u32, protocol: u32, data: *const c_void);
    cleanup_editor calls EDITORS.cleanup();
}
