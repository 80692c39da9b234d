//! LV2's UI entry points. They only convert their arguments and keep panics from the host.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;
use std::sync::Arc;

use lv2_sys::{
    LV2_Feature, LV2_Options_Interface, LV2_Options_Option, LV2UI_Descriptor, LV2UI_Idle_Interface,
    LV2UI_Resize, LV2UI_Show_Interface, LV2UI_Write_Function,
};
use shm_protocol::formats::description::Interface;
use shm_protocol::formats::sharing::Reason;
use shm_protocol::lock;
use shm_protocol::lv2::abi::bytes;
use shm_protocol::lv2::options;
use shm_protocol::rpc::editor::{ExternalWidget, ProgramsInterface, ToEditor, Transfer, uris};

use super::catalog;
use crate::editor::controller::Controller;
use crate::editor::{Editor, refusal};
use crate::host::Host;
use crate::host::editor_features::EditorFeatures;
use crate::host::features::Features;
use crate::instance::Instance;
use crate::registry;
use crate::sys::thread::guard;

/// The rate of a stand-in instance where the host states none.
const DEFAULT_RATE: f64 = 48_000.0;

#[unsafe(no_mangle)]
extern "C" fn lv2ui_descriptor(index: u32) -> *const LV2UI_Descriptor {
    guard(ptr::null(), || catalog::editor(index as usize))
}

/// The descriptor of a stub's editor. `uri` must outlive it.
pub fn descriptor(uri: &CStr) -> LV2UI_Descriptor {
    LV2UI_Descriptor {
        URI: uri.as_ptr(),
        instantiate: Some(instantiate),
        cleanup: Some(cleanup),
        port_event: Some(port_event),
        extension_data: Some(extension_data),
    }
}

/// Like [`guard`], with the editor behind a handle. It stays alive even if the host cleans it up
/// from a callback.
///
/// # Safety
/// `handle` is null, or comes from `instantiate` and has not been cleaned up.
unsafe fn with<T>(handle: *mut c_void, otherwise: T, body: impl FnOnce(&Editor) -> T) -> T {
    if handle.is_null() {
        return otherwise;
    }
    // SAFETY: the caller vouches for the handle, which is the host's reference.
    let editor = unsafe {
        Arc::increment_strong_count(handle.cast::<Editor>());
        Arc::from_raw(handle.cast::<Editor>())
    };
    guard(otherwise, move || body(&editor))
}

unsafe extern "C" fn instantiate(
    _: *const LV2UI_Descriptor,
    plugin: *const c_char,
    _bundle: *const c_char,
    write: LV2UI_Write_Function,
    controller: *mut c_void,
    widget: *mut *mut c_void,
    array: *const *const LV2_Feature,
) -> *mut c_void {
    guard(ptr::null_mut(), || {
        // SAFETY: the host passes a URI, and features whose functions outlive the editor.
        let (plugin, features) = unsafe { (CStr::from_ptr(plugin), Features::new(array)) };
        let named = features.pointer(uris::INSTANCE_ACCESS);
        let is_named =
            |instance: &Arc<Instance>| named.is_some_and(|named| ptr::addr_eq(named, &**instance));
        let found = registry::instances().into_iter().find(is_named);
        let found = found.filter(|instance| !is_in_shared_server(instance));
        let is_stand_in = found.is_none();
        // SAFETY: as above.
        let copied = unsafe { EditorFeatures::new(write, controller, &features) };
        let controller = Controller::new(copied, &features, !is_stand_in);
        let instance = found.or_else(|| stand_in(plugin, Host::new(&features), &controller));
        let Some(instance) = instance else {
            return ptr::null_mut();
        };
        match Editor::open(Arc::clone(&instance), is_stand_in, controller, EXTERNAL) {
            Ok(editor) => {
                let window = lock(&editor.session).window();
                #[expect(clippy::arc_with_non_send_sync, reason = "hosts choose the thread")]
                let handle = Arc::into_raw(Arc::new(editor)).cast_mut().cast();
                let window = window.map(|id| ptr::without_provenance_mut(id as usize));
                // SAFETY: the host passes a place for the widget.
                unsafe { widget.as_mut() }
                    .into_iter()
                    .for_each(|widget| *widget = window.unwrap_or(handle));
                handle
            }
            Err(reason) => {
                instance
                    .host
                    .complain(&refusal(&instance.plugin.name, &reason));
                is_stand_in.then(|| registry::close(&instance));
                ptr::null_mut()
            }
        }
    })
}

/// No editor runs in a host's shared server, where a frozen one would hold up the others. The plugins
/// there are those whose editor does not ask for instance-access, so it can as well run elsewhere.
fn is_in_shared_server(instance: &Instance) -> bool {
    instance.plugin.settings.shares_automatically() && instance.life.lock().alone_because.is_none()
}

/// An instance that never plays, and only gives the editor a server. A host that keeps its editors
/// apart from its plugins, perhaps in another process, does not say which instance it means.
fn stand_in(uri: &CStr, host: Host, controller: &Controller) -> Option<Arc<Instance>> {
    let host = Arc::new(host);
    let rate = controller.option(&host, shm_protocol::lv2::uris::SAMPLE_RATE);
    let rate = rate.and_then(|(kind, body)| host.types.number(kind, body));
    let mut wrapped = catalog::describe(uri, None);
    // Its editor's crashes need not take a group's music with them.
    if let Ok(wrapped) = &mut wrapped {
        let settings = &mut wrapped.plugin.settings;
        (settings.group, settings.auto_share) = (None, None);
    }
    registry::open(wrapped, rate.unwrap_or(DEFAULT_RATE), &host)
        .inspect(|instance| instance.life.lock().alone_because = Some(Reason::ServesEditor))
}

unsafe extern "C" fn cleanup(handle: *mut c_void) {
    if !handle.is_null() {
        // SAFETY: the handle is the reference that `instantiate` gave the host, which is done with it.
        let editor = unsafe { Arc::from_raw(handle.cast::<Editor>()) };
        guard((), move || editor.close());
    }
}

unsafe extern "C" fn port_event(
    handle: *mut c_void,
    port: u32,
    size: u32,
    protocol: u32,
    buffer: *const c_void,
) {
    // SAFETY: the host passes its editor, and a buffer of this size.
    unsafe {
        with(handle, (), |editor| {
            let bytes = bytes(buffer, size as usize).to_vec().into();
            lock(&editor.session).port_event(Transfer {
                port,
                protocol,
                bytes,
            });
        });
    }
}

unsafe extern "C" fn idle(handle: *mut c_void) -> c_int {
    // SAFETY: the host passes its editor.
    unsafe { with(handle, false, Editor::idle) }.into()
}

unsafe extern "C" fn show<const SHOWN: bool>(handle: *mut c_void) -> c_int {
    // SAFETY: the host passes its editor.
    unsafe { with(handle, (), |editor| lock(&editor.session).show(SHOWN)) };
    0
}

unsafe extern "C" fn resize(handle: *mut c_void, width: c_int, height: c_int) -> c_int {
    // SAFETY: the host passes its editor, or else the interface's own handle, which is null.
    unsafe {
        with(handle, (), |editor| {
            lock(&editor.session).resize(width, height)
        })
    };
    0
}

/// The answer would mean waiting for the real editor.
extern "C" fn get_options(_: *mut c_void, _: *mut LV2_Options_Option) -> u32 {
    options::BAD_KEY
}

unsafe extern "C" fn set_options(handle: *mut c_void, values: *const LV2_Options_Option) -> u32 {
    // SAFETY: the host passes its editor, and a terminated array.
    unsafe {
        with(handle, (), |editor| {
            lock(&editor.session).set_options(options::read(values))
        })
    };
    0
}

unsafe extern "C" fn select_program(handle: *mut c_void, bank: u32, program: u32) {
    let message = ToEditor::SelectProgram(bank, program);
    // SAFETY: the host passes its editor.
    unsafe { with(handle, (), |editor| lock(&editor.session).send(&message)) };
}

unsafe extern "C" fn run_external(widget: *mut ExternalWidget) {
    // SAFETY: the widget has its editor's address.
    unsafe { idle(widget.cast()) };
}

unsafe extern "C" fn show_external<const SHOWN: bool>(widget: *mut ExternalWidget) {
    // SAFETY: the widget has its editor's address.
    unsafe { show::<SHOWN>(widget.cast()) };
}

const EXTERNAL: ExternalWidget = ExternalWidget {
    run: Some(run_external),
    show: Some(show_external::<true>),
    hide: Some(show_external::<false>),
};

unsafe extern "C" fn extension_data(uri: *const c_char) -> *const c_void {
    const IDLE: &LV2UI_Idle_Interface = &LV2UI_Idle_Interface { idle: Some(idle) };
    const SHOW: &LV2UI_Show_Interface = &LV2UI_Show_Interface {
        show: Some(show::<true>),
        hide: Some(show::<false>),
    };
    const RESIZE: &LV2UI_Resize = &LV2UI_Resize {
        handle: ptr::null_mut(),
        ui_resize: Some(resize),
    };
    const OPTIONS: &LV2_Options_Interface = &LV2_Options_Interface {
        get: Some(get_options),
        set: Some(set_options),
    };
    const PROGRAMS: &ProgramsInterface = &ProgramsInterface {
        select_program: Some(select_program),
    };
    let interfaces: [(&CStr, *const c_void); 5] = [
        (uris::IDLE_INTERFACE, ptr::from_ref(IDLE).cast()),
        (uris::SHOW_INTERFACE, ptr::from_ref(SHOW).cast()),
        (uris::RESIZE, ptr::from_ref(RESIZE).cast()),
        (Interface::Options.uri(), ptr::from_ref(OPTIONS).cast()),
        (uris::PROGRAMS_INTERFACE, ptr::from_ref(PROGRAMS).cast()),
    ];
    // SAFETY: the host passes null or a URI.
    let uri = (!uri.is_null()).then(|| unsafe { CStr::from_ptr(uri) });
    let found = interfaces
        .into_iter()
        .find(|&(known, _)| Some(known) == uri);
    found.map_or(ptr::null(), |(_, interface)| interface)
}
