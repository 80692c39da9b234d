//! The real host's features, and the answers that they give to a plugin's callbacks.

pub mod features;
pub mod log;
pub mod paths;
pub mod urid;

use std::ffi::{CStr, CString};

use lv2_sys::{LV2_Feature, LV2_Options_Option, LV2_Resize_Port_Resize, LV2_Worker_Schedule};
use shm_protocol::lv2::abi::{Notifier, ProgramsHost};
use shm_protocol::lv2::atom::Types;
use shm_protocol::lv2::options;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{Answer, Callback, Notice, OptionValue};

use crate::host::features::Features;
use crate::host::log::Log;
use crate::host::paths::{Paths, Scratch};
use crate::host::urid::Urids;
use crate::instance::worker::Pending;

/// What a host gave to `instantiate`. The references last as long as the instance.
pub struct Host {
    pub types: Types,
    pub urids: Urids,
    pub log: Log,
    pub paths: Paths<'static>,
    pub scratch: Scratch,
    pub offered: Vec<&'static CStr>,
    pub options: Vec<OptionValue>,
    pub schedule: Option<&'static LV2_Worker_Schedule>,
    pub work: Pending,
    resize: Option<&'static LV2_Resize_Port_Resize>,
    programs: Option<&'static ProgramsHost>,
    midnam: Option<&'static Notifier>,
    queue_draw: Option<&'static Notifier>,
}

// SAFETY: LV2 lets a plugin use its features from its own threads.
unsafe impl Send for Host {}
// SAFETY: as above.
unsafe impl Sync for Host {}

impl Host {
    /// # Safety
    /// `array` is null or a feature array whose data outlives the result.
    pub unsafe fn new(array: *const *const LV2_Feature) -> Self {
        // SAFETY: the caller vouches for the array, and each field has its feature's type.
        unsafe {
            let features = Features::new(array);
            let urids = Urids::new(
                features.data(uris::URID_MAP),
                features.data(uris::URID_UNMAP),
                features.data(uris::URI_MAP),
            );
            let options = features.data::<LV2_Options_Option>(uris::OPTIONS);
            Self {
                types: Types::new(|uri| urids.map(uri)),
                log: Log::new(features.data(uris::LOG), &urids),
                urids,
                paths: Paths::of(&features),
                scratch: Scratch::new(),
                offered: features.carried(),
                options: options
                    .map(|first| options::read(first))
                    .unwrap_or_default(),
                schedule: features.data(uris::WORKER_SCHEDULE),
                work: Pending::default(),
                resize: features.data(uris::RESIZE),
                programs: features.data(uris::PROGRAMS_HOST),
                midnam: features.data(uris::MIDNAM_UPDATE),
                queue_draw: features.data(uris::QUEUE_DRAW),
            }
        }
    }

    /// Puts a line of the bridge's own in the host's log.
    pub fn complain(&self, text: &str) {
        self.log.error(&log::line(text));
    }

    /// Answers a callback that means the same in every call.
    pub fn answer(&self, callback: Callback) -> Answer {
        let text = |text: Option<CString>| text.map_or(Answer::Nothing, Answer::Text);
        match callback {
            Callback::Map(uri) => {
                Answer::Number(CString::new(uri).map_or(0, |uri| self.urids.map(&uri)))
            }
            Callback::Unmap(id) => text(self.urids.unmap(id)),
            Callback::AbstractPath(path) => text(self.paths.to_abstract(path)),
            Callback::AbsolutePath(path) => text(self.paths.to_absolute(path)),
            Callback::MakePath(_, path) => text(
                self.paths
                    .make(path)
                    .or_else(|| self.scratch.make_lasting(path)),
            ),
            Callback::Tell(notice) => {
                self.hear(notice);
                Answer::Nothing
            }
            Callback::Schedule(..)
            | Callback::Respond(_)
            | Callback::Resize(..)
            | Callback::Retrieve(_) => Answer::Nothing,
        }
    }

    fn hear(&self, notice: Notice) {
        let notify = |feature: Option<&Notifier>| {
            if let Some(&Notifier {
                handle,
                notify: Some(notify),
            }) = feature
            {
                // SAFETY: this is the call that the feature defines.
                unsafe { notify(handle) }
            }
        };
        match notice {
            Notice::Log(kind, text) => self.log.relay(kind, text, &self.urids),
            Notice::QueueDraw => notify(self.queue_draw),
            Notice::MidnamUpdate => notify(self.midnam),
            Notice::ProgramChanged(index) => {
                if let Some(&ProgramsHost {
                    handle,
                    program_changed: Some(changed),
                }) = self.programs
                {
                    // SAFETY: this is the call that the feature defines.
                    unsafe { changed(handle, index) }
                }
            }
            Notice::Changed => {}
        }
    }

    pub fn can_resize(&self) -> bool {
        self.resize.is_some()
    }

    /// Asks for a larger buffer for a port, and gives the host's status. Call it only from `run`.
    pub fn resize(&self, port: u32, size: usize) -> Option<u32> {
        let feature = self.resize?;
        // SAFETY: this is the call that the feature defines.
        Some(unsafe { feature.resize?(feature.data, port, size) })
    }
}
