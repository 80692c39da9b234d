//! The callbacks of the extensions for programs, MIDI names and the inline display.

use std::ffi::c_void;
use std::sync::Mutex;

use shm_protocol::lv2::uris;

use crate::feature::FeatureArray;
use crate::{Feature, handle_of, lock};

/// What a plugin has told the host through these extensions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Notices {
    /// The index in each notice of a changed program.
    pub changed_programs: Vec<i32>,
    /// How often its MIDI names changed.
    pub midnam_updates: u32,
    /// How often it asked to be drawn.
    pub draw_requests: u32,
}

#[derive(Default)]
pub(crate) struct NoticeBoard(pub Mutex<Notices>);

/// The data of each of the three features.
#[repr(C)]
struct Callback<F>(*mut c_void, F);

impl NoticeBoard {
    /// Adds `feature` if it is one of these. `self` must outlive `array`.
    pub fn offer(&self, feature: &Feature, array: &mut FeatureArray) {
        extern "C" fn program_changed(board: &NoticeBoard, index: i32) {
            lock(&board.0).changed_programs.push(index);
        }
        extern "C" fn update(board: &NoticeBoard) {
            lock(&board.0).midnam_updates += 1;
        }
        extern "C" fn queue_draw(board: &NoticeBoard) {
            lock(&board.0).draw_requests += 1;
        }
        let handle = handle_of(self);
        match feature {
            Feature::Programs => array.add(
                uris::PROGRAMS_HOST,
                Callback(handle, program_changed as *const ()),
            ),
            Feature::Midnam => {
                array.add(uris::MIDNAM_UPDATE, Callback(handle, update as *const ()))
            }
            Feature::InlineDisplay => {
                array.add(uris::QUEUE_DRAW, Callback(handle, queue_draw as *const ()))
            }
            _ => {}
        }
    }
}
