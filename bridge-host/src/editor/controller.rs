//! What the host gave its editor, and the checks before the real editor's calls reach it.

use std::ffi::{CStr, CString, c_void};
use std::ptr;

use lv2_sys::{
    LV2_Options_Option, LV2UI_Port_Subscribe, LV2UI_Request_Value, LV2UI_Resize, LV2UI_Touch,
    LV2UI_Write_Function,
};
use shm_protocol::formats::description::{Port, PortKind};
use shm_protocol::lv2::atom::{self, Types};
use shm_protocol::lv2::options;
use shm_protocol::rpc::editor::{
    ExternalHost, MAX_WRITE_SIZE, Question, RELAYED_FEATURES, Transfer, uris,
};
use shm_protocol::rpc::message::OptionValue;

use super::display::{Size, Window};
use crate::host::Host;
use crate::host::features::Features;
use crate::instance::Instance;

/// `LV2UI_REQUEST_VALUE_ERR_UNKNOWN`, which also does for a subscription that failed.
const FAILURE: u32 = 2;

/// The references last as long as the editor.
pub struct Controller {
    write: LV2UI_Write_Function,
    handle: *mut c_void,
    pub parent: Option<Window>,
    /// Those of [`RELAYED_FEATURES`] that the real editor can have.
    pub offered: Vec<&'static CStr>,
    options: Vec<OptionValue>,
    resize: Option<&'static LV2UI_Resize>,
    touch: Option<&'static LV2UI_Touch>,
    subscribe: Option<&'static LV2UI_Port_Subscribe>,
    /// jalv fills in its function only after `instantiate`.
    request: Option<*const LV2UI_Request_Value>,
    external: Option<ExternalHost>,
}

impl Controller {
    /// # Safety
    /// The arguments are those of an editor's `instantiate`.
    pub unsafe fn new(
        write: LV2UI_Write_Function,
        handle: *mut c_void,
        features: &Features<'static>,
        has_instance: bool,
    ) -> Self {
        let is_offered =
            |&uri: &&CStr| match [uris::INSTANCE_ACCESS, uris::DATA_ACCESS].contains(&uri) {
                true => has_instance,
                false => features.pointer(uri).is_some(),
            };
        let parent = features.pointer(uris::PARENT).map(<*mut c_void>::addr);
        // SAFETY: each field has its feature's type.
        unsafe {
            let options = features.data::<LV2_Options_Option>(shm_protocol::lv2::uris::OPTIONS);
            let external = features
                .data(uris::EXTERNAL_HOST)
                .or(features.data(uris::OLD_EXTERNAL));
            Self {
                write,
                handle,
                parent: parent
                    .and_then(|id| id.try_into().ok())
                    .filter(|&id| id != 0),
                offered: RELAYED_FEATURES
                    .iter()
                    .copied()
                    .filter(is_offered)
                    .collect(),
                options: options
                    .map(|first| options::read(first))
                    .unwrap_or_default(),
                resize: features.data(uris::RESIZE),
                touch: features.data(uris::TOUCH),
                subscribe: features.data(uris::PORT_SUBSCRIBE),
                request: features.data(uris::REQUEST_VALUE).map(ptr::from_ref),
                external: external.copied(),
            }
        }
    }

    /// The value of the option with this key.
    pub fn option(&self, host: &Host, key: &CStr) -> Option<(u32, &[u8])> {
        let key = host.urids.map(key);
        let option = self.options.iter().find(|option| option.key == key)?;
        Some((option.kind, option.value.as_ref()?))
    }

    /// The host's title for a floating window. Call it during `instantiate`.
    pub fn title(&self, host: &Host) -> Option<CString> {
        match self.external.filter(|external| !external.title.is_null()) {
            // SAFETY: the title is a terminated string.
            Some(external) => Some(unsafe { CStr::from_ptr(external.title) }.into()),
            None => {
                let (_, text) = self.option(host, uris::WINDOW_TITLE)?;
                CString::new(text.split(|&byte| byte == 0).next()?).ok()
            }
        }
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
        if let Some((write, port)) = self.write.zip(port)
            && is_sound(port, protocol, &transfer.bytes, &host.types)
        {
            // SAFETY: this is the host's write function, with data that suits the port.
            transfer.lend(|size, data| unsafe {
                write(self.handle, transfer.port, size, transfer.protocol, data)
            });
        }
    }

    pub fn touch(&self, port: u32, grabbed: bool) {
        if let Some(&LV2UI_Touch {
            handle,
            touch: Some(touch),
        }) = self.touch
        {
            // SAFETY: this is the call that the feature defines.
            unsafe { touch(handle, port, grabbed) };
        }
    }

    pub fn can_resize(&self) -> bool {
        self.resize.is_some() && self.parent.is_some()
    }

    pub fn resize(&self, (width, height): Size) {
        if let Some(&LV2UI_Resize {
            handle,
            ui_resize: Some(resize),
        }) = self.resize
        {
            // SAFETY: this is the call that the feature defines.
            unsafe { resize(handle, width.into(), height.into()) };
        }
    }

    pub fn ask(&self, instance: &Instance, question: Question) -> u32 {
        // Hosts index and unmap these without checking them.
        let is_known = |id: u32| id == 0 || instance.host.urids.knows(id);
        let is_port = |port: u32| (port as usize) < instance.plugin.ports.len();
        let (feature, first, second) = match question {
            Question::Subscribe(port, protocol) => {
                let feature = self.subscribe.filter(|_| is_port(port));
                (feature.map(|it| (it.handle, it.subscribe)), port, protocol)
            }
            Question::Unsubscribe(port, protocol) => {
                let feature = self.subscribe.filter(|_| is_port(port));
                (
                    feature.map(|it| (it.handle, it.unsubscribe)),
                    port,
                    protocol,
                )
            }
            Question::RequestValue(key, kind) => {
                let feature = self.request.filter(|_| key != 0 && is_known(key));
                // SAFETY: the feature lasts as long as the editor.
                (
                    feature.map(|it| unsafe { ((*it).handle, (*it).request) }),
                    key,
                    kind,
                )
            }
        };
        match feature.filter(|_| is_known(second)) {
            // SAFETY: this is the call that the feature defines.
            Some((handle, Some(call))) => unsafe {
                call(handle, first, second, [ptr::null()].as_ptr())
            },
            _ => FAILURE,
        }
    }

    /// Tells the host of an external editor that the user has closed it.
    pub fn report_closed(&self) {
        if let Some(closed) = self.external.and_then(|external| external.closed) {
            // SAFETY: this is the call that the feature defines.
            unsafe { closed(self.handle) };
        }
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
