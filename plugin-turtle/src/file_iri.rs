//! Converts between paths and `file:` IRIs.

use std::ffi::OsString;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, percent_encode};

/// What Turtle does not allow between `<` and `>`.
const FORBIDDEN: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'<')
    .add(b'>')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');
const NOT_IN_A_PATH: &AsciiSet = &FORBIDDEN.add(b'#').add(b'%').add(b'?').add(b'[').add(b']');

/// The IRI of an absolute path.
pub fn from_path(path: &Path) -> String {
    let encoded = percent_encode(path.as_os_str().as_bytes(), NOT_IN_A_PATH);
    format!("file://{encoded}")
}

/// The path that an IRI names, if it is a `file:` IRI.
pub fn to_path(iri: &str) -> Option<PathBuf> {
    let rest = iri.strip_prefix("file:")?;
    let path = match rest.strip_prefix("//") {
        Some(with_host) => &with_host[with_host.find('/')?..],
        None => rest,
    };
    // Older releases of serd write a percent sign as two.
    let path = path.replace("%%", "%25");
    Some(OsString::from_vec(percent_decode_str(&path).collect()).into())
}

/// Makes an IRI that lilv tolerates, such as `<my plugin.so>`, fit to be written as Turtle again.
pub(crate) fn escape(iri: &str) -> String {
    let mut escaped = String::with_capacity(iri.len());
    for character in iri.chars() {
        match u8::try_from(character) {
            Ok(byte) if byte.is_ascii() => escaped.extend(percent_encode(&[byte], FORBIDDEN)),
            _ => escaped.push(character),
        }
    }
    escaped
}
