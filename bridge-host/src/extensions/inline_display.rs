//! Ardour's inline display.

use std::ffi::c_void;
use std::ptr;
use std::sync::Mutex;

use shm_protocol::lock;
use shm_protocol::lv2::abi::{InlineDisplayInterface, Surface};
use shm_protocol::rpc::message::{Call, Picture, Reply};
use shm_protocol::sys::clock;

use super::context::{Context, Has, with};
use crate::server::inbox::News;
use crate::server::link::CallOptions;

pub const fn interface<I: Has<InlineDisplay>>() -> InlineDisplayInterface {
    InlineDisplayInterface {
        render: Some(render::<I>),
    }
}

/// The picture that the host was last given, and its pixels.
struct Shown(
    Surface,
    #[expect(dead_code, reason = "the surface points into it")] Picture,
);

// SAFETY: the surface points only to its pixels, which move with it.
unsafe impl Send for Shown {}

#[derive(Default)]
pub struct InlineDisplay(Mutex<Option<Shown>>);

unsafe extern "C" fn render<I: Has<InlineDisplay>>(
    handle: *mut c_void,
    width: u32,
    max_height: u32,
) -> *const Surface {
    // SAFETY: the host passes its instance.
    unsafe {
        with::<I, _, _>(handle, ptr::null(), |display, context| {
            display.render(context, width, max_height)
        })
    }
}

impl InlineDisplay {
    /// This is the host's interface thread. While the plugin is down, busy or slow, it gets the last picture.
    fn render(&self, context: Context, width: u32, max_height: u32) -> *const Surface {
        let limit = clock::milliseconds(context.plugin.settings.hang_timeout_ms);
        let reply = context.life.link().and_then(|link| {
            let options = CallOptions {
                limit: Some(limit),
                may_be_left: true,
                ..CallOptions::default()
            };
            link.call_with(&Call::Render(width, max_height), options)
                .inspect_err(|_| link.post(News::SLOW_PICTURE))
                .ok()
        });
        let mut shown = lock(&self.0);
        if let Some(Reply::Picture(picture)) = reply {
            let is_whole = |picture: &Picture| {
                picture.pixels.len() as u64
                    == 4 * u64::from(picture.width) * u64::from(picture.height)
            };
            *shown = picture.filter(is_whole).map(|mut picture| {
                let (width, height) = (i32::from(picture.width), i32::from(picture.height));
                Shown(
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
        shown
            .as_ref()
            .map_or(ptr::null(), |shown| &raw const shown.0)
    }
}
