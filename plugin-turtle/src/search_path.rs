//! The folders in which this process, as a host, would look for bundles.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::{env, fs};

use shm_protocol::formats::machine::Machine;

/// lilv's defaults on Debian, Fedora and Arch together. `TRIPLET` stands for Debian's name of the machine.
const DEFAULT: &str = "~/.lv2:/usr/lib/TRIPLET/lv2:/usr/lib64/lv2:/usr/lib/lv2:\
                       /usr/local/lib64/lv2:/usr/local/lib/lv2";
/// Where a Flatpak host has its plugin extensions, and its own plugins.
const IN_FLATPAK: [&str; 2] = ["/app/extensions/Plugins/lv2", "/app/lib/lv2"];

/// The folders on `LV2_PATH` or its default, with `~` and variables expanded as lilv does.
pub fn listed() -> Vec<PathBuf> {
    let path = env::var_os("LV2_PATH").unwrap_or_else(|| {
        DEFAULT
            .replace("TRIPLET", Machine::OWN.names().triplet)
            .into()
    });
    env::split_paths(&path)
        .filter(|folder| !folder.as_os_str().is_empty())
        .map(|folder| expand(folder.as_os_str(), |name| env::var_os(name)).into())
        .collect()
}

/// Those, and the folders of a Flatpak host, which may give them to lilv without `LV2_PATH`.
pub(crate) fn of_host() -> Vec<PathBuf> {
    let mut folders: Vec<_> = (listed().iter())
        .filter_map(|folder| std::path::absolute(folder).ok())
        .collect();
    for folder in IN_FLATPAK.map(PathBuf::from) {
        if !folders.contains(&folder) {
            folders.push(folder);
        }
    }
    folders
}

/// The folders in a folder, by name. A folder that cannot be read has none.
pub fn subfolders(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    let mut found: Vec<_> = entries.map(|entry| entry.path()).collect();
    found.retain(|path| path.is_dir());
    found.sort();
    found
}

/// Replaces `~` before a slash or at the end, and `$NAME`. A variable that is not set stays as it is.
fn expand(text: &OsStr, variable: impl Fn(&OsStr) -> Option<OsString>) -> OsString {
    let is_in_name = |byte: &&u8| matches!(byte, b'A'..=b'Z' | b'0'..=b'9' | b'_');
    let (mut expanded, mut rest) = (Vec::new(), text.as_bytes());
    while let Some((&first, after)) = rest.split_first() {
        let (value, length) = match first {
            b'~' if matches!(after.first(), None | Some(b'/')) => (variable("HOME".as_ref()), 0),
            b'$' => {
                let length = after.iter().take_while(is_in_name).count();
                let name = Some(&after[..length]).filter(|name| !name.is_empty());
                (
                    name.and_then(|name| variable(OsStr::from_bytes(name))),
                    length,
                )
            }
            _ => (None, 0),
        };
        expanded.extend(value.map_or_else(|| rest[..=length].to_vec(), OsString::into_vec));
        rest = &after[length..];
    }
    OsString::from_vec(expanded)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn home_and_variables_expand_in_any_bytes() {
        let variable = |name: &OsStr| (name != "UNSET").then(|| OsStr::from_bytes(b"/\xe9").into());
        let expanded = expand(OsStr::from_bytes(b"~/\xff~a$A_1/$UNSET/$"), variable);
        assert_eq!(expanded.as_bytes(), b"/\xe9/\xff~a/\xe9/$UNSET/$");
    }
}
