//! Stores a path whatever its bytes, for `#[serde(with)]`.
//!
//! In JSON it is a string if it is UTF-8, as in format 1, and otherwise an array of its bytes.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// Writes a path.
pub fn serialize<S: Serializer>(path: &Path, serializer: S) -> Result<S::Ok, S::Error> {
    match path.to_str().filter(|_| serializer.is_human_readable()) {
        Some(text) => serializer.serialize_str(text),
        None => serializer.serialize_bytes(path.as_os_str().as_bytes()),
    }
}

/// Reads a path in either form.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<PathBuf, D::Error> {
    let bytes = serde_bytes::ByteBuf::deserialize(deserializer)?;
    Ok(OsString::from_vec(bytes.into_vec()).into())
}

#[derive(Serialize, Deserialize)]
struct Present(#[serde(with = "self")] PathBuf);

/// The same for a list of paths.
pub mod list {
    use super::{Deserialize, Deserializer, PathBuf, Present, Serializer};

    /// Writes the paths.
    pub fn serialize<S: Serializer>(paths: &[PathBuf], serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(paths.iter().cloned().map(Present))
    }

    /// Reads them.
    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Vec<PathBuf>, D::Error> {
        let paths = Vec::<Present>::deserialize(deserializer)?.into_iter();
        Ok(paths.map(|Present(path)| path).collect())
    }
}

/// The same for a path that may be absent.
pub mod optional {
    use super::{Deserialize, Deserializer, PathBuf, Present, Serialize, Serializer};

    /// Writes a path, or that there is none.
    pub fn serialize<S: Serializer>(
        path: &Option<PathBuf>,
        serializer: S,
    ) -> Result<S::Ok, S::Error> {
        path.clone().map(Present).serialize(serializer)
    }

    /// Reads that.
    pub fn deserialize<'de, D: Deserializer<'de>>(
        deserializer: D,
    ) -> Result<Option<PathBuf>, D::Error> {
        Ok(Option::<Present>::deserialize(deserializer)?.map(|Present(path)| path))
    }
}
