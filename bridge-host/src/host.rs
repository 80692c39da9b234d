//! The real host as a safe object, and the answers that it gives to a plugin's callbacks.

pub mod confinement;
pub mod editor_features;
pub mod features;
pub mod files;
pub mod log;
pub mod offer;
pub mod ports;
pub mod urid;
pub mod work;

use std::ffi::{CStr, CString};
use std::sync::Arc;

use shm_protocol::lv2::atom::Types;
use shm_protocol::rpc::message::{Answer, Callback, Notice, OptionValue};

use crate::host::features::{Features, Paths, Services};
use crate::host::files::Files;
use crate::host::log::Log;
use crate::host::urid::Urids;
use crate::host::work::Work;
use crate::sys::environment::Environment;

/// What a host gave to `instantiate`. All of it is copied: EasyEffects keeps its features on its stack.
pub struct Host {
    pub work: Work,
    pub types: Types,
    pub urids: Urids,
    pub log: Log,
    pub services: Services,
    pub paths: Paths<'static>,
    pub files: Files,
    pub offered: Vec<&'static CStr>,
    pub options: Vec<OptionValue>,
    pub environment: Arc<Environment>,
}

pub fn text_answer(text: Option<CString>) -> Answer {
    text.map_or(Answer::Nothing, Answer::Text)
}

impl Host {
    pub fn new(features: &Features<'static>) -> Self {
        let (services, environment) = (features.services(), Environment::capture());
        let urids = Urids::new(services);
        Self {
            work: Work::new(features.schedule()),
            types: Types::new(|uri| urids.map(uri)),
            log: Log::new(services, &urids),
            urids,
            services,
            paths: features.paths(),
            files: Files::new(&environment.files_folder),
            offered: offer::carried()
                .filter(|uri| features.pointer(uri).is_some())
                .collect(),
            options: features.options(),
            environment,
        }
    }

    /// A host whose only feature is a log that drops everything.
    #[cfg(any(test, feature = "fuzzing"))]
    pub fn quiet(folder: &std::path::Path) -> Self {
        let mut host = Self::new(&Features::default());
        (host.files, host.log.is_muted) = (Files::new(folder), true);
        host
    }

    /// Puts a line of the bridge's own in the host's log.
    pub fn complain(&self, text: &str) {
        self.log.error(&log::line(text));
    }

    /// Gives the `answer` to a callback, if the plugin's confinement allows that.
    pub fn screen(&self, callback: Callback, answer: impl FnOnce() -> Answer) -> Answer {
        match self.files.confinement.get() {
            Some(confinement) => confinement.screen(callback, answer),
            None => answer(),
        }
    }

    /// Answers a callback that means the same in every call. `generation` tells which server asks.
    pub fn answer(&self, callback: Callback, generation: u32) -> Answer {
        self.screen(callback, || self.answer_freely(callback, generation))
    }

    fn answer_freely(&self, callback: Callback, generation: u32) -> Answer {
        match callback {
            Callback::Map(uri) => {
                Answer::Number(CString::new(uri).map_or(0, |uri| self.urids.map(&uri)))
            }
            Callback::Unmap(id) => text_answer(self.urids.unmap(id)),
            Callback::AbstractPath(path) => text_answer(self.paths.to_abstract(path)),
            Callback::AbsolutePath(path) => text_answer(self.paths.to_absolute(path)),
            Callback::MakePath(_, path) => {
                let made = self
                    .paths
                    .make(path)
                    .or_else(|| self.files.make_lasting(None, path));
                text_answer(made.inspect(|made| self.files.protect(made, generation)))
            }
            Callback::Tell(Notice::Log(kind, text)) => {
                self.log.relay(kind, text, &self.urids);
                Answer::Nothing
            }
            Callback::Tell(notice) => {
                self.services.notify(notice);
                Answer::Nothing
            }
            Callback::Schedule(..)
            | Callback::Respond(_)
            | Callback::Resize(..)
            | Callback::Retrieve(_)
            | Callback::Store(..) => Answer::Nothing,
        }
    }
}
