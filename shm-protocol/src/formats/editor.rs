//! What a stub bundle records of a plugin's editor.

use std::ffi::CStr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::description::lists;

/// What an editor's widget is. Of several editors, a stub takes the one whose kind is first here.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    /// An X window.
    X11,
    /// A Gtk 2 widget.
    Gtk2,
    /// A Gtk 3 widget.
    Gtk3,
    /// A Qt 5 widget.
    Qt5,
    /// A Qt 6 widget.
    Qt6,
    /// An [`ExternalWidget`], which opens a window of its own.
    External,
    /// Anything else that opens a window of its own through `ui:showInterface`.
    Shown,
}

impl Kind {
    /// Whether it goes inside the stub's window.
    pub fn is_embedded(self) -> bool {
        self < Self::External
    }
}

/// An original's editor. It is part of the plugin's description file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Description {
    /// Its URI.
    pub uri: String,
    /// What its widget is.
    pub kind: Kind,
    /// Its bundle folder.
    #[serde(with = "crate::formats::path_bytes")]
    pub bundle: PathBuf,
    /// Its library.
    #[serde(with = "crate::formats::path_bytes")]
    pub binary: PathBuf,
    /// Its `lv2:requiredFeature` values.
    pub required_features: Vec<String>,
    /// Its `lv2:optionalFeature` values.
    pub optional_features: Vec<String>,
}

impl Description {
    /// Whether it requires this feature.
    pub fn requires(&self, feature: &CStr) -> bool {
        lists(&self.required_features, feature)
    }

    /// Whether it requires this feature or lists it as optional.
    pub fn supports(&self, feature: &CStr) -> bool {
        self.requires(feature) || lists(&self.optional_features, feature)
    }
}
