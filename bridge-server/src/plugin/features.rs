//! A feature array, and the data that it points to.

use std::any::Any;
use std::ffi::{CStr, CString, c_void};
use std::ptr;

use lv2_sys::LV2_Feature;

#[derive(Default)]
pub struct Features {
    features: Vec<LV2_Feature>,
    array: Vec<*const LV2_Feature>,
    owned: Vec<Box<dyn Any>>,
}

impl Features {
    /// Adds a feature whose data is `data`.
    pub fn add<T: 'static>(&mut self, uri: &CStr, data: T) {
        let data = self.keep(data);
        self.add_pointer(uri, data.cast());
    }

    /// Adds a feature whose data lives elsewhere, or is null.
    pub fn add_pointer(&mut self, uri: &CStr, data: *mut c_void) {
        let uri = CString::from(uri);
        self.features.push(LV2_Feature {
            URI: uri.as_ptr(),
            data,
        });
        self.keep(uri);
    }

    /// Keeps `value` at one address for as long as the features live.
    pub fn keep<T: 'static>(&mut self, value: T) -> *mut T {
        self.owned.push(Box::new(value));
        self.owned
            .last_mut()
            .and_then(|value| value.downcast_mut())
            .map_or(ptr::null_mut(), ptr::from_mut)
    }

    /// The terminated array. It is valid until the next change.
    pub fn array(&mut self) -> *const *const LV2_Feature {
        self.array = self
            .features
            .iter()
            .map(ptr::from_ref)
            .chain([ptr::null()])
            .collect();
        self.array.as_ptr()
    }
}
