//! Which files a confined plugin gets beyond its [`Rights`]: those that the host hands it.
//!
//! The stub lists them in [`Handed`], and the starter opens them for the server. A path counts only if it
//! comes from the host. So the plugin must not be able to make the host say a path of its choice:
//!
//! | The plugin could | So the stub |
//! |---|---|
//! | Save the path, and have it restored | Blanks a path that the plugin may not read |
//! | Send it from its editor | Drops that message |
//! | Announce it, for the host to send back | Ignores events that bring it back |
//! | Ship it in a preset or its default state | Ignores the paths that `wrap` has found there |
//! | Ask `makePath` for it | Refuses a name that leads out of the host's folder |

use std::ffi::CString;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Component, Path, PathBuf};

use shm_protocol::lv2::atom::{self, Types};
use shm_protocol::rpc::launch::{Rights, real_path};
use shm_protocol::rpc::message::{Answer, Callback};
use shm_protocol::shm::handed::{Handed, Kind};

use super::features::Paths;
use super::urid::Urids;
use crate::sys::paths::as_path;
use crate::sys::process::lift;

pub struct Confinement {
    handed: Handed,
    fd: OwnedFd,
    rights: Rights,
    withheld: Vec<PathBuf>,
    types: Types,
    /// The URIDs of `atom:URI` and `atom:Literal`.
    uri: u32,
    literal: u32,
}

fn until_terminator(body: &[u8]) -> &[u8] {
    body.split(|&byte| byte == 0).next().unwrap_or_default()
}

fn stays_below(path: &[u8]) -> bool {
    (as_path(path).components())
        .all(|part| matches!(part, Component::Normal(_) | Component::CurDir))
}

impl Confinement {
    pub fn new(
        rights: Rights,
        withheld: &[PathBuf],
        types: Types,
        urids: &Urids,
    ) -> io::Result<Self> {
        let (handed, fd) = Handed::create()?;
        for path in withheld {
            handed.add(Kind::Named, path.as_os_str().as_bytes());
        }
        Ok(Self {
            handed,
            fd: lift(fd)?,
            rights,
            withheld: withheld.to_vec(),
            types,
            uri: urids.map(c"http://lv2plug.in/ns/ext/atom#URI"),
            literal: urids.map(c"http://lv2plug.in/ns/ext/atom#Literal"),
        })
    }

    /// The descriptor of the list, for a starter.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }

    pub fn may_read(&self, path: &[u8]) -> bool {
        let is_handed = |real: &Path| {
            let entries = (0..self.handed.count())
                .rev()
                .filter_map(|place| self.handed.get(place));
            let mut given = entries.filter(|(kind, _)| matches!(kind, Kind::Read | Kind::Made));
            given
                .any(|(_, given)| real_path(as_path(&given)).is_some_and(|it| real.starts_with(it)))
        };
        self.handed.has(Kind::Read, path)
            || real_path(as_path(path))
                .is_some_and(|real| self.rights.reach(&real) || is_handed(&real))
    }

    /// Lets the plugin read a file that the host has restored, or the stub's backup of one.
    pub fn hand_over(&self, path: &[u8]) {
        if real_path(as_path(path)).is_some_and(|real| !self.withheld.contains(&real)) {
            self.handed.add(Kind::Read, path);
        }
    }

    pub fn allow_display(&self) {
        self.handed.add(Kind::Display, b"");
    }

    fn each_path(&self, kind: u32, body: &[u8], mut visit: impl FnMut(&[u8])) -> bool {
        self.types.walk(kind, body, &mut |kind, body| {
            if kind == self.types.path && !until_terminator(body).is_empty() {
                visit(until_terminator(body));
            }
        })
    }

    /// Audio thread: notes the paths in an event from the host.
    pub fn note_input(&self, kind: u32, body: &[u8]) {
        self.each_path(kind, body, |path| {
            if path.starts_with(b"/") && !self.handed.has(Kind::Named, path) {
                self.handed.add(Kind::Read, path);
            }
        });
    }

    /// Audio thread: notes the paths in an event from the plugin.
    pub fn note_output(&self, kind: u32, body: &[u8]) {
        self.each_path(kind, body, |path| {
            if !self.handed.has(Kind::Read, path) {
                self.handed.add(Kind::Named, path);
            }
        });
    }

    /// Whether the plugin's editor may send this whole atom to the host.
    pub fn admits_from_editor(&self, bytes: &[u8]) -> bool {
        let [size, kind] = [0, 4].map(|offset| atom::word(bytes, offset).unwrap_or(0));
        let body = bytes.get(atom::HEADER..).unwrap_or_default();
        let mut is_admitted = true;
        let is_sound = body.get(..size as usize).is_some_and(|body| {
            self.each_path(kind, body, |path| is_admitted &= self.may_read(path))
        });
        is_sound && is_admitted
    }

    /// Notes the paths in a property that the host restores.
    pub fn note_restored(&self, kind: u32, value: &[u8], paths: &Paths) {
        self.each_path(kind, value, |path| {
            let absolute = paths.to_absolute(path);
            self.hand_over(absolute.as_ref().map_or(path, |it| it.to_bytes()));
        });
    }

    /// Notes a path that the plugin has mapped during the host's `restore`, as one from inside a string.
    /// Nothing tells where it is from, so it counts only within the bundle of a preset.
    pub fn note_mapped(&self, path: &[u8], paths: &Paths) {
        let manifest = paths.to_absolute(b"manifest.ttl").unwrap_or_default();
        let manifest = as_path(manifest.to_bytes());
        if stays_below(path)
            && manifest.is_absolute()
            && manifest.exists()
            && let Some(absolute) = paths.to_absolute(path)
        {
            self.hand_over(absolute.to_bytes());
        }
    }

    /// Blanks what a host would restore as a path, unless the plugin `may_store` that, in a sound atom
    /// that it is about to save. Says whether there was any.
    pub fn blank_paths(
        &self,
        kind: u32,
        value: &mut [u8],
        may_store: &dyn Fn(&[u8]) -> bool,
        urids: &Urids,
    ) -> bool {
        // Hosts write URIs and paths alike, and read either back as a path if it can be one.
        let is_file =
            |uri: &[u8]| uri.starts_with(b"file:") || (!uri.is_empty() && !uri.contains(&b':'));
        let (start, mut forbidden) = (value.as_ptr().addr(), Vec::new());
        self.types.walk(kind, value, &mut |kind, body| {
            let (text, word) = (until_terminator(body), atom::word(body, 0).unwrap_or(0));
            let is_forbidden = match kind {
                _ if kind == self.types.path => !text.is_empty() && !may_store(text),
                _ if kind == self.types.urid => {
                    urids.unmap(word).is_some_and(|it| is_file(it.to_bytes()))
                }
                _ if kind == self.literal => word == self.types.path,
                _ => kind == self.uri && is_file(text),
            };
            let offset = body.as_ptr().addr() - start;
            forbidden.extend(is_forbidden.then_some(offset..offset + body.len()));
        });
        for range in &forbidden {
            value[range.clone()].fill(0);
        }
        !forbidden.is_empty()
    }

    /// Has the host `answer` a callback, unless the plugin would gain a file by that.
    pub fn screen(&self, callback: Callback, answer: impl FnOnce() -> Answer) -> Answer {
        match callback {
            // A host links the file into its session, from where it is handed over later.
            Callback::AbstractPath(path) if !path.is_empty() && !self.may_read(path) => {
                Answer::Text(CString::default())
            }
            Callback::MakePath(_, path) if !stays_below(path) => Answer::Nothing,
            Callback::MakePath(..) => {
                let answer = answer();
                if let Answer::Text(made) = &answer {
                    self.handed.add(Kind::Made, made.to_bytes());
                }
                answer
            }
            _ => answer(),
        }
    }
}

#[cfg(test)]
mod tests {
    use shm_protocol::formats::description::Plugin;
    use shm_protocol::narrow;

    use super::*;
    use crate::host::Host;

    fn whole(kind: u32, body: &[u8]) -> Vec<u8> {
        let mut bytes = [&atom::pair(narrow(body.len()), kind), body].concat();
        bytes.resize(bytes.len().next_multiple_of(8), 0);
        bytes
    }

    #[test]
    fn path_deep_in_an_atom_leaves_the_plugin_only_once_the_host_has_handed_it_over() {
        let folder = tempfile::tempdir().unwrap();
        let Host { types, urids, .. } = &Host::quiet(folder.path());
        let confinement =
            Confinement::new(Rights::of(&Plugin::default()), &[], *types, urids).unwrap();
        let path = [folder.path().join("sample").as_os_str().as_bytes(), b"\0"].concat();
        let tuple = whole(types.tuple, &whole(types.path, &path));
        let may_store = &|path: &[u8]| confinement.may_read(path);
        for is_handed in [false, true] {
            assert_eq!(
                confinement.admits_from_editor(&whole(types.tuple, &tuple)),
                is_handed
            );
            let mut saved = tuple.clone();
            assert_eq!(
                confinement.blank_paths(types.tuple, &mut saved, may_store, urids),
                !is_handed
            );
            assert_eq!(
                saved[2 * atom::HEADER..].iter().any(|&byte| byte != 0),
                is_handed
            );
            confinement.note_input(types.path, &path);
        }
        assert!(
            !confinement.admits_from_editor(&tuple[..20]),
            "it is cut short"
        );
        let mut uri = *b"file:///any\0";
        assert!(
            confinement.blank_paths(confinement.uri, &mut uri, may_store, urids) && uri == [0; 12]
        );
    }
}
