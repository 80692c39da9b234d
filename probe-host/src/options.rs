//! Options: stated at `instantiate`, and read or set through `opts:interface`.

use std::ptr;

use lv2_sys::{
    LV2_Options_Context_LV2_OPTIONS_INSTANCE as INSTANCE,
    LV2_Options_Context_LV2_OPTIONS_PORT as PORT, LV2_Options_Option,
};
use serde::{Deserialize, Serialize};
use shm_protocol::lv2::uris;

use crate::narrow;
use crate::urid::{self, Uri};

/// One option.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Opt {
    /// The port that it is about, or `None` for the instance.
    pub port: Option<u32>,
    /// The URI of its key.
    pub key: String,
    /// The URI of its type.
    pub kind: String,
    /// Its value.
    pub value: Vec<u8>,
}

impl Opt {
    /// An option of the instance, of any type.
    pub fn new(key: &(impl Uri + ?Sized), kind: &(impl Uri + ?Sized), value: &[u8]) -> Self {
        Self {
            port: None,
            key: key.text().to_owned(),
            kind: kind.text().to_owned(),
            value: value.to_vec(),
        }
    }

    /// An `atom:Int`.
    pub fn int(key: &(impl Uri + ?Sized), value: i32) -> Self {
        Self::new(key, uris::ATOM_INT, &value.to_ne_bytes())
    }

    /// An `atom:Float`.
    pub fn float(key: &(impl Uri + ?Sized), value: f32) -> Self {
        Self::new(key, uris::ATOM_FLOAT, &value.to_ne_bytes())
    }

    /// The same, about a port.
    pub fn of_port(self, port: u32) -> Self {
        Self {
            port: Some(port),
            ..self
        }
    }
}

pub(crate) const END: LV2_Options_Option = LV2_Options_Option {
    context: INSTANCE,
    subject: 0,
    key: 0,
    size: 0,
    type_: 0,
    value: ptr::null(),
};

pub(crate) fn query(port: Option<u32>, key: &str) -> LV2_Options_Option {
    LV2_Options_Option {
        context: if port.is_some() { PORT } else { INSTANCE },
        subject: port.unwrap_or(0),
        key: urid::map(key),
        ..END
    }
}

/// A terminated option array that owns its values.
pub(crate) struct OptionArray {
    entries: Vec<LV2_Options_Option>,
    _values: Vec<Vec<u8>>,
}

impl OptionArray {
    pub fn new(options: &[Opt]) -> Self {
        let values: Vec<_> = options.iter().map(|option| option.value.clone()).collect();
        let entries = options
            .iter()
            .zip(&values)
            .map(|(option, value)| LV2_Options_Option {
                size: narrow(value.len()),
                type_: urid::map(&option.kind),
                value: value.as_ptr().cast(),
                ..query(option.port, &option.key)
            });
        Self {
            entries: entries.chain([END]).collect(),
            _values: values,
        }
    }

    pub fn as_ptr(&self) -> *const LV2_Options_Option {
        self.entries.as_ptr()
    }
}
