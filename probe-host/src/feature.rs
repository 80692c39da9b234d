//! The features that a host can offer, and the array in which a plugin is handed them.

use std::any::Any;
use std::ffi::{CStr, c_void};
use std::ptr;

use lv2_sys::LV2_Feature;
use serde::{Deserialize, Serialize};

use crate::urid::Uri;

/// A feature that a host can offer. The worker's follows from [`crate::Host::worker`].
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Feature {
    /// `urid:map`.
    UridMap,
    /// `urid:unmap`.
    UridUnmap,
    /// The old `uri-map`.
    UriMap,
    /// The old event extension.
    Event,
    /// `log:log`.
    Log,
    /// `opts:options`, with [`crate::Host::options`].
    Options,
    /// `rsz:resize`.
    Resize,
    /// `state:mapPath`, in `save` and `restore`.
    MapPath,
    /// `state:makePath`, in `save` where there is a folder, and with [`crate::Host::scratch_folder`].
    MakePath,
    /// `state:freePath`.
    FreePath,
    /// `state:loadDefaultState`. The host then restores [`crate::Target::default_state`].
    LoadDefaultState,
    /// `state:threadSafeRestore`. The host then passes its worker to `restore`.
    ThreadSafeRestore,
    /// KXStudio's notice of a changed program.
    Programs,
    /// Ardour's notice of changed MIDI names.
    Midnam,
    /// Ardour's request to draw the inline display.
    InlineDisplay,
    /// A feature without data, such as `bufsz:fixedBlockLength`. Nothing makes the host keep its word.
    Claim(String),
}

impl Feature {
    /// A [`Feature::Claim`].
    pub fn claim(uri: &(impl Uri + ?Sized)) -> Self {
        Self::Claim(uri.text().to_owned())
    }
}

/// A NULL-terminated feature array that owns what it points to.
pub(crate) struct FeatureArray {
    pointers: Vec<*const LV2_Feature>,
    owned: Vec<Box<dyn Any>>,
}

impl FeatureArray {
    pub fn new() -> Self {
        Self {
            pointers: vec![ptr::null()],
            owned: Vec::new(),
        }
    }

    pub fn add<T: 'static>(&mut self, uri: &CStr, data: T) {
        let data = self.keep(data);
        self.add_pointer(uri, data.cast_mut().cast());
    }

    pub fn add_pointer(&mut self, uri: &CStr, data: *mut c_void) {
        let uri = uri.to_owned();
        let feature = self.keep(LV2_Feature {
            URI: uri.as_ptr(),
            data,
        });
        self.keep(uri);
        self.pointers.insert(self.pointers.len() - 1, feature);
    }

    pub fn keep<T: 'static>(&mut self, value: T) -> *const T {
        self.owned.push(Box::new(value));
        ptr::from_ref(self.owned[self.owned.len() - 1].as_ref()).cast()
    }

    pub fn as_ptr(&self) -> *const *const LV2_Feature {
        self.pointers.as_ptr()
    }
}
