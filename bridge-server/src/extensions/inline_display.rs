//! Ardour's inline display.

use std::ffi::c_void;

use shm_protocol::formats::description::Interface;
use shm_protocol::lv2::abi::{InlineDisplayInterface, Notifier};
use shm_protocol::rpc::message::{Notice, Picture};

use crate::host::Host;
use crate::plugin::Plugin;

pub fn feature(host: &'static Host) -> Notifier {
    unsafe extern "C" fn queue_draw(handle: *mut c_void) {
        // SAFETY: the handle is the feature's.
        unsafe { Host::from_handle(handle) }.tell(Notice::QueueDraw);
    }
    Notifier {
        handle: host.handle(),
        notify: Some(queue_draw),
    }
}

pub fn render(plugin: &Plugin, width: u32, max_height: u32) -> Option<Picture> {
    // SAFETY: this is the interface's type.
    let (interface, handle) =
        unsafe { plugin.interface::<InlineDisplayInterface>(Interface::InlineDisplay) }?;
    // SAFETY: the instance is live, and its surface is valid until the next call.
    let surface = unsafe { interface.render?(handle, width, max_height).as_ref() }
        .filter(|surface| !surface.data.is_null())?;
    let (width, height) = (
        u16::try_from(surface.width).ok()?,
        u16::try_from(surface.height).ok()?,
    );
    let (row, stride) = (
        4 * usize::from(width),
        usize::try_from(surface.stride).ok()?,
    );
    // SAFETY: each of the surface's rows has this many bytes.
    let rows = (0..usize::from(height))
        .map(|y| unsafe { std::slice::from_raw_parts(surface.data.add(y * stride), row) });
    Some(Picture {
        width,
        height,
        pixels: rows.collect::<Vec<_>>().concat().into(),
    })
}
