//! The features that come with a host's `save` or `restore`, and the answers that they give.

use std::cell::RefCell;
use std::ffi::CString;

use shm_protocol::rpc::message::{Answer, Callback, Origin, Scope};

use super::checkpoint::Checkpoint;
use crate::host::confinement::Confinement;
use crate::host::features::{Features, Paths, Schedule};
use crate::host::{Host, text_answer};
use crate::server::link::Link;
use crate::sys::paths::as_path;

pub struct HostCall<'a> {
    pub paths: Paths<'a>,
    schedule: Option<Schedule<'a>>,
    /// In a save, the part of the lasting folder for what the plugin makes if the host has no `makePath`.
    pub part: Option<String>,
    /// What the host has mapped a confined plugin's files to. It may make those files only after the call.
    mapped: RefCell<Vec<CString>>,
}

impl<'a> HostCall<'a> {
    pub fn new(features: &Features<'a>) -> Self {
        Self {
            paths: features.paths(),
            schedule: features.schedule(),
            part: None,
            mapped: RefCell::default(),
        }
    }

    pub fn origin(&self) -> Origin {
        Origin::Host {
            make_path: self.paths.can_make(),
            schedule: self.schedule.is_some(),
        }
    }

    /// A path as the host stores it. A file in a checkpoint's folder is first copied to the host's.
    pub fn abstract_path(&self, host: &Host, path: &[u8]) -> Option<CString> {
        let confinement = host.files.confinement.get();
        if confinement.is_some_and(|it| !path.is_empty() && !it.may_read(path)) {
            return None;
        }
        let copy = host.files.hand_over(as_path(path), &self.paths);
        let stored =
            (self.paths).to_abstract(copy.as_ref().map_or(path, |copy| copy.to_bytes()))?;
        self.mapped
            .borrow_mut()
            .extend(confinement.map(|_| stored.clone()));
        Some(stored)
    }

    /// Whether a confined plugin may save this path.
    pub fn may_store(&self, confinement: &Confinement, path: &[u8]) -> bool {
        self.mapped.borrow().iter().any(|it| it.to_bytes() == path)
            || confinement.may_read(
                self.paths
                    .to_absolute(path)
                    .as_ref()
                    .map_or(path, |it| it.to_bytes()),
            )
    }

    /// Answers with these features, and notes in `checkpoint` what each path stands for.
    pub fn answer(
        &self,
        link: &Link,
        callback: Callback,
        checkpoint: &mut Checkpoint,
    ) -> Option<Answer> {
        let host = &link.host;
        let path = match callback {
            Callback::AbstractPath(absolute) => {
                self.abstract_path(host, absolute).inspect(|stored| {
                    checkpoint.note_file(
                        stored.to_bytes(),
                        CString::new(absolute).unwrap_or_default(),
                        false,
                    );
                })
            }
            Callback::AbsolutePath(stored) => self
                .paths
                .to_absolute(stored)
                .inspect(|absolute| checkpoint.note_file(stored, absolute.clone(), false)),
            Callback::MakePath(Scope::Call, path) if self.paths.can_make() => self
                .paths
                .make(path)
                .inspect(|made| checkpoint.note_file(made.to_bytes(), made.clone(), true)),
            Callback::MakePath(Scope::Call, path) => {
                host.files.make_lasting(self.part.as_deref(), path)
            }
            Callback::Schedule(Scope::Call, request) => {
                return Some(host.work.schedule_outside_run(
                    self.schedule,
                    link.generation,
                    request,
                ));
            }
            _ => return None,
        };
        Some(text_answer(path))
    }
}
