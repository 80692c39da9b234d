//! What the host gave its editor, and the checks before the real editor's calls reach it.

use std::ffi::{CStr, CString, c_void};

use shm_protocol::formats::description::{Port, PortKind};
use shm_protocol::lv2::atom::{self, Types};
use shm_protocol::lv2::options;
use shm_protocol::rpc::editor::{MAX_WRITE_SIZE, Question, RELAYED_FEATURES, Transfer, uris};
use shm_protocol::rpc::message::OptionValue;

use super::display::Window;
use crate::host::Host;
use crate::host::editor_features::EditorFeatures;
use crate::host::features::Features;
use crate::instance::Instance;

/// `LV2UI_REQUEST_VALUE_ERR_UNKNOWN`, which also does for a subscription that failed.
const FAILURE: u32 = 2;

pub struct Controller {
    pub(super) features: EditorFeatures,
    pub parent: Option<Window>,
    /// Those of [`RELAYED_FEATURES`] that the real editor can have.
    pub offered: Vec<&'static CStr>,
    options: Vec<OptionValue>,
}

impl Controller {
    pub fn new(copied: EditorFeatures, features: &Features, has_instance: bool) -> Self {
        let is_offered =
            |&uri: &&CStr| match [uris::INSTANCE_ACCESS, uris::DATA_ACCESS].contains(&uri) {
                true => has_instance,
                false => features.pointer(uri).is_some(),
            };
        let parent = features.pointer(uris::PARENT).map(<*mut c_void>::addr);
        Self {
            features: copied,
            parent: parent
                .and_then(|id| id.try_into().ok())
                .filter(|&id| id != 0),
            offered: RELAYED_FEATURES
                .iter()
                .copied()
                .filter(is_offered)
                .collect(),
            options: features.options(),
        }
    }

    /// The value of the option with this key.
    pub fn option(&self, host: &Host, key: &CStr) -> Option<(u32, &[u8])> {
        let key = host.urids.map(key);
        let option = self.options.iter().find(|option| option.key == key)?;
        Some((option.kind, option.value.as_ref()?))
    }

    /// The host's title for a floating window.
    pub fn title(&self, host: &Host) -> Option<CString> {
        self.features.title.clone().or_else(|| {
            let (_, text) = self.option(host, uris::WINDOW_TITLE)?;
            CString::new(text.split(|&byte| byte == 0).next()?).ok()
        })
    }

    /// The host's options, and the sample rate if that is not among them.
    pub fn options_for(&self, instance: &Instance) -> Vec<OptionValue> {
        let (host, key) = (&instance.host, shm_protocol::lv2::uris::SAMPLE_RATE);
        #[expect(clippy::cast_possible_truncation, reason = "the option is a float")]
        let rate = self.option(host, key).is_none().then(|| OptionValue {
            context: options::INSTANCE,
            subject: 0,
            key: host.urids.map(key),
            kind: host.types.float,
            value: Some((instance.rate as f32).to_ne_bytes().to_vec().into()),
        });
        self.options.iter().cloned().chain(rate).collect()
    }

    pub fn write(&self, instance: &Instance, transfer: &Transfer) {
        let host = &instance.host;
        let protocol = match transfer.protocol {
            0 => Protocol::Float,
            id if id == host.urids.map(uris::EVENT_TRANSFER) => Protocol::Atom,
            id if id == host.urids.map(uris::ATOM_TRANSFER) => Protocol::Atom,
            id if id == host.urids.map(uris::FLOAT_PROTOCOL) => Protocol::Float,
            _ => return,
        };
        let port = instance.plugin.ports.get(transfer.port as usize);
        if port.is_some_and(|port| is_sound(port, protocol, &transfer.bytes, &host.types)) {
            self.features.write(transfer);
        }
    }

    pub fn can_resize(&self) -> bool {
        self.features.can_resize() && self.parent.is_some()
    }

    pub fn ask(&self, instance: &Instance, question: Question) -> u32 {
        // Hosts index and unmap these without checking them.
        let is_known = |id: u32| id == 0 || instance.host.urids.knows(id);
        let is_sound = match question {
            Question::Subscribe(port, protocol) | Question::Unsubscribe(port, protocol) => {
                (port as usize) < instance.plugin.ports.len() && is_known(protocol)
            }
            Question::RequestValue(key, kind) => key != 0 && is_known(key) && is_known(kind),
        };
        is_sound
            .then(|| self.features.ask(question))
            .flatten()
            .unwrap_or(FAILURE)
    }
}

#[derive(Clone, Copy)]
enum Protocol {
    Float,
    Atom,
}

/// Whether a host can take these bytes for this port unchecked, as hosts do.
fn is_sound(port: &Port, protocol: Protocol, bytes: &[u8], types: &Types) -> bool {
    let is_atom = || {
        let (size, kind) = (atom::word(bytes, 0)?, atom::word(bytes, 4)?);
        Some(types.is_sound(kind, bytes[atom::HEADER..].get(..size as usize)?))
    };
    !port.output
        && match (protocol, port.kind) {
            (Protocol::Float, PortKind::Control) => bytes
                .try_into()
                .is_ok_and(|bytes| f32::from_ne_bytes(bytes).is_finite()),
            (Protocol::Atom, PortKind::Sequence | PortKind::Atom | PortKind::Event) => {
                bytes.len() <= MAX_WRITE_SIZE && is_atom() == Some(true)
            }
            _ => false,
        }
}
