//! Copies of what a host gives to an editor's `instantiate`, and the calls that those define.

use std::ffi::{CStr, CString, c_void};
use std::ptr;

use lv2_sys::{
    LV2UI_Port_Subscribe, LV2UI_Request_Value, LV2UI_Resize, LV2UI_Touch, LV2UI_Write_Function,
};
use shm_protocol::rpc::editor::{ExternalHost, Question, Transfer, uris};

use crate::host::features::Features;

/// Each call gives nothing if the host lacks its feature. Hosts do not check the arguments.
pub struct EditorFeatures {
    write: LV2UI_Write_Function,
    handle: *mut c_void,
    resize: Option<LV2UI_Resize>,
    touch: Option<LV2UI_Touch>,
    subscribe: Option<LV2UI_Port_Subscribe>,
    request: Option<LV2UI_Request_Value>,
    /// jalv fills in this feature's function only after `instantiate`, and so has to keep its structure.
    unfilled_request: Option<*const LV2UI_Request_Value>,
    external: Option<ExternalHost>,
    /// The host's title for an external editor's window.
    pub title: Option<CString>,
}

impl EditorFeatures {
    /// # Safety
    /// The arguments are those of an editor's `instantiate`, and the result is not used after its `cleanup`.
    pub unsafe fn new(
        write: LV2UI_Write_Function,
        handle: *mut c_void,
        features: &Features<'static>,
    ) -> Self {
        // SAFETY: each field has its feature's type, and a title is null or a terminated string.
        unsafe {
            let external: Option<ExternalHost> = features
                .copy(uris::EXTERNAL_HOST)
                .or(features.copy(uris::OLD_EXTERNAL));
            let request: Option<LV2UI_Request_Value> = features.copy(uris::REQUEST_VALUE);
            let unfilled = features
                .pointer(uris::REQUEST_VALUE)
                .filter(|_| request.is_some_and(|it| it.request.is_none()));
            let title = external
                .map(|external| external.title)
                .filter(|title| !title.is_null());
            Self {
                write,
                handle,
                resize: features.copy(uris::RESIZE),
                touch: features.copy(uris::TOUCH),
                subscribe: features.copy(uris::PORT_SUBSCRIBE),
                request,
                unfilled_request: unfilled.map(|feature| feature.cast_const().cast()),
                external,
                title: title.map(|title| CStr::from_ptr(title).into()),
            }
        }
    }

    pub fn write(&self, transfer: &Transfer) -> Option<()> {
        let write = self.write?;
        // SAFETY: this is the host's write function, and the data has this size.
        transfer.lend(|size, data| unsafe {
            write(self.handle, transfer.port, size, transfer.protocol, data)
        });
        Some(())
    }

    pub fn touch(&self, port: u32, grabbed: bool) -> Option<()> {
        // SAFETY: this is the call that the feature defines.
        unsafe { self.touch?.touch?(self.touch?.handle, port, grabbed) };
        Some(())
    }

    pub fn can_resize(&self) -> bool {
        self.resize.is_some()
    }

    pub fn resize(&self, width: u16, height: u16) -> Option<i32> {
        // SAFETY: this is the call that the feature defines.
        Some(unsafe { self.resize?.ui_resize?(self.resize?.handle, width.into(), height.into()) })
    }

    pub fn ask(&self, question: Question) -> Option<u32> {
        let none = [ptr::null()];
        // SAFETY: these are the calls that the features define.
        Some(unsafe {
            match question {
                Question::Subscribe(port, protocol) => self.subscribe?.subscribe?(
                    self.subscribe?.handle,
                    port,
                    protocol,
                    none.as_ptr(),
                ),
                Question::Unsubscribe(port, protocol) => self.subscribe?.unsubscribe?(
                    self.subscribe?.handle,
                    port,
                    protocol,
                    none.as_ptr(),
                ),
                Question::RequestValue(key, kind) => {
                    let feature = self
                        .unfilled_request
                        .map(|feature| *feature)
                        .or(self.request)?;
                    feature.request?(feature.handle, key, kind, none.as_ptr())
                }
            }
        })
    }

    /// Tells the host of an external editor that the user has closed it.
    pub fn report_closed(&self) -> Option<()> {
        // SAFETY: this is the call that the feature defines.
        unsafe { self.external?.closed?(self.handle) };
        Some(())
    }
}
