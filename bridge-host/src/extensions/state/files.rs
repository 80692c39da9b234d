//! The files that a state refers to. Hosts delete their state folders, so a checkpoint keeps a backup of each.

use std::ffi::CString;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;

use crate::host::files::{Files, Folder, copy_tree};
use crate::sys::paths::{as_path, as_text};

/// How many bytes a checkpoint copies of files that the plugin only reads, where they cannot be linked.
pub const COPY_BUDGET: u64 = 256 << 20;

/// Tells a file from others, and from itself after a change.
type Version = (u64, u64, u64, i64, i64);

#[derive(Clone)]
pub struct Backup {
    pub path: CString,
    pub folder: Arc<Folder>,
    of: Version,
}

#[derive(Clone)]
pub struct StateFile {
    /// The path that the plugin has.
    pub absolute: CString,
    /// Whether the plugin made it for this state, in a folder of the host's.
    pub is_made: bool,
    /// Where its links lead. Hosts fill their state folders with links to samples.
    target: Option<PathBuf>,
    pub backup: Option<Backup>,
}

impl StateFile {
    pub fn new(absolute: CString, is_made: bool) -> Self {
        Self {
            absolute,
            is_made,
            target: None,
            backup: None,
        }
    }

    /// Backs the file up, unless one of the `earlier` backups is of this very file.
    pub fn secure<'a>(
        &mut self,
        files: &Files,
        mut earlier: impl Iterator<Item = &'a Backup>,
        budget: &mut u64,
    ) -> Option<()> {
        let path = as_path(self.absolute.to_bytes());
        let confinement = files.confinement.get();
        if path.starts_with(files.checkpoint_root())
            || files.is_lasting(path)
            || confinement.is_some_and(|it| !it.may_read(self.absolute.to_bytes()))
        {
            return None;
        }
        let target = self.target.insert(fs::canonicalize(path).ok()?);
        let file = fs::metadata(&target)
            .ok()
            .filter(|file| file.is_file() || (file.is_dir() && self.is_made))?;
        let of = (
            file.dev(),
            file.ino(),
            file.len(),
            file.mtime(),
            file.mtime_nsec(),
        );
        self.backup = earlier
            .find(|backup| backup.of == of && file.is_file())
            .cloned()
            .or_else(|| {
                let folder = files.new_folder();
                let copy = folder.make(path.file_name()?.as_bytes())?;
                let to = as_path(copy.to_bytes());
                // The next save may write over a file that the plugin has made, which a link would not outlast.
                if self.is_made || fs::hard_link(&target, to).is_err() {
                    *budget = budget.checked_sub(if self.is_made { 0 } else { file.len() })?;
                    copy_tree(target, to).ok()?;
                }
                Some(Backup {
                    path: copy,
                    folder,
                    of,
                })
            });
        if let Some(confinement) = confinement {
            confinement.hand_over(target.as_os_str().as_bytes());
            confinement.hand_over(self.backup.as_ref()?.path.to_bytes());
        }
        Some(())
    }

    /// Where the file is to be had now.
    pub fn locate(&self) -> CString {
        let backup = self.backup.as_ref().map(|backup| backup.path.clone());
        let places = [
            Some(self.absolute.clone()),
            self.target.as_deref().and_then(as_text),
            backup,
        ];
        places
            .into_iter()
            .flatten()
            .find(|place| as_path(place.to_bytes()).exists())
            .unwrap_or_else(|| self.absolute.clone())
    }

    /// The file to put in a further state. That must not depend on the folder of an earlier one.
    pub fn source_for_saving(&self) -> CString {
        self.backup
            .as_ref()
            .filter(|_| self.is_made)
            .map_or_else(|| self.locate(), |backup| backup.path.clone())
    }
}

/// Whether `text` has `part` somewhere in it.
pub fn contains(text: &[u8], part: &[u8]) -> bool {
    !part.is_empty() && text.windows(part.len()).any(|window| window == part)
}

/// `text` with each path of `changes` replaced, where it is not just a part of a longer name.
pub fn replace_paths(text: &[u8], changes: &[(Vec<u8>, CString)]) -> Vec<u8> {
    let is_name = |byte: Option<&u8>| {
        byte.is_some_and(|byte| {
            byte.is_ascii_alphanumeric() || b"._-".contains(byte) || !byte.is_ascii()
        })
    };
    let (mut result, mut at) = (Vec::with_capacity(text.len()), 0);
    while let Some(&byte) = text.get(at) {
        let before = text[..at].last();
        let fits = |old: &[u8]| {
            let stands_apart = !is_name(before)
                && (old.starts_with(b"/") || before != Some(&b'/'))
                && !is_name(text.get(at + old.len()));
            !old.is_empty() && text[at..].starts_with(old) && stands_apart
        };
        let found = changes
            .iter()
            .filter(|(old, _)| fits(old))
            .max_by_key(|(old, _)| old.len());
        result.extend(found.map_or(&[byte][..], |(_, new)| new.to_bytes()));
        at += found.map_or(1, |(old, _)| old.len());
    }
    result
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_whole_paths_are_replaced_and_each_only_once() {
        let changes = [("a.wav", c"b.wav"), ("b.wav", c"c.wav"), ("/s/1", c"/s/2")]
            .map(|(old, new)| (old.into(), new.into()));
        let text = b"<a.wav> b.wav data.wav x/a.wav a.wave /s/1/take /s/10 file:///s/1";
        assert_eq!(
            replace_paths(text, &changes),
            b"<b.wav> c.wav data.wav x/a.wav a.wave /s/2/take /s/10 file:///s/2"
        );
    }

    #[test]
    fn file_is_found_behind_a_removed_link_and_then_in_its_backup() {
        let folder = tempfile::tempdir().unwrap();
        let [sample, link] =
            ["sample", "link"].map(|name| folder.path().canonicalize().unwrap().join(name));
        fs::write(&sample, "sound").unwrap();
        std::os::unix::fs::symlink(&sample, &link).unwrap();
        let (files, mut file) = (
            Files::new(folder.path()),
            StateFile::new(as_text(&link).unwrap(), false),
        );
        file.secure(&files, [].iter(), &mut { COPY_BUDGET })
            .unwrap();
        for present in [&link, &sample] {
            assert_eq!(Some(file.locate()), as_text(present));
            fs::remove_file(present).unwrap();
        }
        assert_eq!(
            fs::read(as_path(file.locate().to_bytes())).unwrap(),
            b"sound"
        );
    }
}
