//! Converts between LV2's options arrays and the values that cross the link.

use std::ptr;

use lv2_sys::LV2_Options_Option;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

/// An entry of an options array.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct OptionValue {
    /// What kind of thing `subject` is.
    pub context: u32,
    /// What the option is about.
    pub subject: u32,
    /// Its key.
    pub key: u32,
    /// Its value's type.
    pub kind: u32,
    /// Its value, unless that is null.
    pub value: Option<ByteBuf>,
}

/// The context of an option that is about the instance.
pub const INSTANCE: u32 = lv2_sys::LV2_Options_Context_LV2_OPTIONS_INSTANCE;
/// The context of an option that is about a port.
pub const PORT: u32 = lv2_sys::LV2_Options_Context_LV2_OPTIONS_PORT;
/// The status for a call that failed.
pub const UNKNOWN: u32 = lv2_sys::LV2_Options_Status_LV2_OPTIONS_ERR_UNKNOWN;
/// The status for an option that is not supported.
pub const BAD_KEY: u32 = lv2_sys::LV2_Options_Status_LV2_OPTIONS_ERR_BAD_KEY;

/// Copies an options array, which may be null.
///
/// # Safety
/// The array ends with a zero key, and each value is null or as large as its size says.
pub unsafe fn read(mut array: *const LV2_Options_Option) -> Vec<OptionValue> {
    let mut options = Vec::new();
    // SAFETY: the caller vouches for the entries up to the end.
    while let Some(option) = unsafe { array.as_ref() }.filter(|option| option.key != 0) {
        // SAFETY: and for the values.
        let bytes = || unsafe {
            std::slice::from_raw_parts(option.value.cast::<u8>(), option.size as usize)
        };
        options.push(OptionValue {
            context: option.context,
            subject: option.subject,
            key: option.key,
            kind: option.type_,
            value: (!option.value.is_null()).then(|| bytes().to_vec().into()),
        });
        array = array.wrapping_add(1);
    }
    options
}

impl OptionValue {
    /// Whether both are values of one option.
    pub fn is_same_option(&self, other: &Self) -> bool {
        (self.context, self.subject, self.key) == (other.context, other.subject, other.key)
    }

    /// An entry that points into `self`.
    pub fn as_entry(&self) -> LV2_Options_Option {
        LV2_Options_Option {
            context: self.context,
            subject: self.subject,
            key: self.key,
            size: self
                .value
                .as_ref()
                .map_or(0, |value| crate::narrow(value.len())),
            type_: self.kind,
            value: self
                .value
                .as_ref()
                .map_or(ptr::null(), |value| value.as_ptr().cast()),
        }
    }
}

/// A terminated options array that owns its values.
pub struct Array {
    entries: Vec<LV2_Options_Option>,
    _values: Vec<OptionValue>,
}

// SAFETY: the entries point only into the values, which move with them.
unsafe impl Send for Array {}

impl Array {
    /// Makes the array of `values`.
    pub fn new(mut values: Vec<OptionValue>) -> Self {
        // Hosts state the size of a string with and without its terminator.
        for value in values.iter_mut().filter_map(|option| option.value.as_mut()) {
            value.push(0);
            value.pop();
        }
        let end = LV2_Options_Option {
            context: 0,
            subject: 0,
            key: 0,
            size: 0,
            type_: 0,
            value: ptr::null(),
        };
        Self {
            entries: values
                .iter()
                .map(OptionValue::as_entry)
                .chain([end])
                .collect(),
            _values: values,
        }
    }

    /// The first entry.
    pub fn as_raw(&mut self) -> *mut LV2_Options_Option {
        self.entries.as_mut_ptr()
    }
}
