//! The URI and name of a stub that stands alongside its original, and not in its place.

/// What comes before the original's URI in that of a stub which stands alongside it.
pub const ALONGSIDE_PREFIX: &str = "urn:lv2bridge:alongside:";
/// What comes after the original's name in that of such a stub.
const ALONGSIDE_SUFFIX: &str = " (bridged)";

/// The URI that hosts see for a wrapped plugin.
pub fn stub_uri(original: &str, alongside: bool) -> String {
    format!(
        "{}{original}",
        if alongside { ALONGSIDE_PREFIX } else { "" }
    )
}

/// The original's URI, given its own or its stub's.
pub fn original_uri(uri: &str) -> &str {
    uri.strip_prefix(ALONGSIDE_PREFIX).unwrap_or(uri)
}

/// The name that hosts show for a stub which stands alongside its original.
pub fn alongside_name(original: &str) -> String {
    format!("{original}{ALONGSIDE_SUFFIX}")
}

/// The original's name, given its own or its stub's.
pub fn original_name(name: &str) -> &str {
    name.strip_suffix(ALONGSIDE_SUFFIX).unwrap_or(name)
}
