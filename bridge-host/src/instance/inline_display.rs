//! Ardour's inline display.

use std::ffi::c_void;
use std::ptr;

use shm_protocol::lock;
use shm_protocol::lv2::abi::{InlineDisplayInterface, Surface};
use shm_protocol::rpc::message::{Call, Picture, Reply};

use crate::instance::Instance;
use crate::lv2::entry;
use crate::server::link::Manner;
use crate::sys::stopwatch::milliseconds;

pub static INTERFACE: InlineDisplayInterface = InlineDisplayInterface {
    render: Some(render_entry),
};

/// The picture that the host was last given, and its pixels.
#[derive(Default)]
pub struct Shown(Option<(Surface, Picture)>);

// SAFETY: the surface points only to its pixels, which move with it.
unsafe impl Send for Shown {}

unsafe extern "C" fn render_entry(
    handle: *mut c_void,
    width: u32,
    max_height: u32,
) -> *const Surface {
    // SAFETY: the host passes its instance.
    unsafe {
        entry::with(handle, ptr::null(), |instance| {
            render(instance, width, max_height)
        })
    }
}

/// This is the host's interface thread. While the plugin is down or busy, it gets the last picture.
fn render(instance: &Instance, width: u32, max_height: u32) -> *const Surface {
    let manner = Manner {
        limit: Some(milliseconds(instance.plugin.settings.hang_timeout_ms)),
        ..Manner::default()
    };
    let reply = instance.link().and_then(|link| {
        link.call_if_idle(&Call::Render(width, max_height), manner)?
            .ok()
    });
    let mut shown = lock(&instance.picture);
    if let Some(Reply::Picture(picture)) = reply {
        let is_whole = |picture: &Picture| {
            picture.pixels.len() as u64 == 4 * u64::from(picture.width) * u64::from(picture.height)
        };
        shown.0 = picture.filter(is_whole).map(|mut picture| {
            let (width, height) = (i32::from(picture.width), i32::from(picture.height));
            (
                Surface {
                    data: picture.pixels.as_mut_ptr(),
                    width,
                    height,
                    stride: 4 * width,
                },
                picture,
            )
        });
    }
    shown.0.as_ref().map_or(ptr::null(), |(surface, _)| surface)
}
