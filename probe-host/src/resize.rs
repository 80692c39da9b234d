//! `connect_port`, and the resize-port feature, which calls it from inside `run`.

use std::ffi::c_void;
use std::ptr;
use std::sync::atomic::{AtomicBool, AtomicPtr, AtomicUsize, Ordering::Relaxed};
use std::sync::{Mutex, OnceLock};

use lv2_sys::{
    LV2_Handle, LV2_Resize_Port_Resize,
    LV2_Resize_Port_Status_LV2_RESIZE_PORT_ERR_NO_SPACE as NO_SPACE,
};

use crate::buffer::Buffer;
use crate::{handle_of, lock, narrow};

/// The largest buffer that this host grants.
const LIMIT: usize = 256 << 20;

type ConnectPort = unsafe extern "C" fn(LV2_Handle, u32, *mut c_void);

/// Where each port is connected.
pub(crate) struct Connections {
    plugin: OnceLock<(LV2_Handle, ConnectPort)>,
    ports: Vec<(AtomicPtr<c_void>, AtomicUsize)>,
    grown: Mutex<Vec<(usize, Buffer)>>,
    any_grown: AtomicBool,
}

impl Connections {
    pub fn new(ports: usize) -> Self {
        Self {
            plugin: OnceLock::new(),
            ports: (0..ports).map(|_| Default::default()).collect(),
            grown: Mutex::default(),
            any_grown: AtomicBool::new(false),
        }
    }

    pub fn attach(&self, instance: LV2_Handle, connect_port: ConnectPort) {
        self.plugin.get_or_init(|| (instance, connect_port));
    }

    /// # Safety
    /// The attached instance lives. `data` is NULL or valid for `size` bytes while it is in use.
    pub unsafe fn connect(&self, port: usize, data: *mut c_void, size: usize) {
        if let Some((address, length)) = self.ports.get(port) {
            address.store(data, Relaxed);
            length.store(size, Relaxed);
        }
        if let Some((instance, connect_port)) = self.plugin.get() {
            // SAFETY: the caller's promise.
            unsafe { connect_port(*instance, narrow(port), data) };
        }
    }

    /// The buffers that the plugin asked for since the last call, with their ports.
    pub fn take_grown(&self) -> Vec<(usize, Buffer)> {
        if !self.any_grown.load(Relaxed) {
            return Vec::new();
        }
        self.any_grown.store(false, Relaxed);
        std::mem::take(&mut lock(&self.grown))
    }

    pub fn feature(&self) -> LV2_Resize_Port_Resize {
        LV2_Resize_Port_Resize {
            data: handle_of(self),
            resize: Some(resize),
        }
    }
}

unsafe extern "C" fn resize(handle: *mut c_void, port: u32, size: usize) -> u32 {
    // SAFETY: the plugin passes the feature's handle.
    let connections = unsafe { &*handle.cast::<Connections>() };
    let port = port as usize;
    let Some((old, old_size)) = connections.ports.get(port).filter(|_| size <= LIMIT) else {
        return NO_SPACE;
    };
    let (old, old_size) = (old.load(Relaxed), old_size.load(Relaxed));
    if size > old_size {
        let buffer = Buffer::new(size, 0);
        // SAFETY: the old buffer has that size, by `connect`. The instance adopts the new one.
        unsafe {
            ptr::copy_nonoverlapping(old.cast::<u8>(), buffer.as_ptr().cast(), old_size);
            connections.connect(port, buffer.as_ptr(), size);
        }
        lock(&connections.grown).push((port, buffer));
        connections.any_grown.store(true, Relaxed);
    }
    0
}
