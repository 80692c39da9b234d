//! One instance of the real editor: LV2's UI calls, and its extension interfaces.

use std::ffi::{CStr, CString, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::ptr;
use std::time::Duration;

use lv2_sys::{
    LV2_Extension_Data_Feature, LV2_Options_Interface, LV2UI_Descriptor, LV2UI_Idle_Interface,
    LV2UI_Resize, LV2UI_Show_Interface,
};
use shm_protocol::formats::description::Interface;
use shm_protocol::lv2::options::Array;
use shm_protocol::rpc::editor::functions::Resident;
use shm_protocol::rpc::editor::{
    self, Description, ExternalWidget, FromEditor, Kind, Opening, ProgramsInterface, ToEditor, uris,
};

use super::controller::{self, Controller};
use super::toolkit::{self, Container};
use crate::extensions::Extensions;
use crate::instance::Instance;
use crate::plugin::features::Features;
use crate::plugin::library;

/// Idle calls a second where the host states no rate, as with suil. It is also the least.
const DEFAULT_RATE: f64 = 30.0;
/// The most, which is also how often a toolkit's events are looked at.
const MAX_RATE: f64 = 100.0;

shm_protocol::functions!(Entry {
    descriptor = c"lv2ui_descriptor"(u32) -> *const LV2UI_Descriptor;
});

pub struct Ui {
    handle: *mut c_void,
    widget: *mut c_void,
    descriptor: &'static LV2UI_Descriptor,
    idle: Option<&'static LV2UI_Idle_Interface>,
    kind: Kind,
    container: Option<Box<dyn Container>>,
    controller: &'static Controller,
    period: Duration,
    reaches_into_plugin: bool,
    /// Whether a window of its own is shown.
    is_shown: bool,
    /// Editors keep pointers into these.
    set_options: Vec<Array>,
}

impl Ui {
    /// The error is the cause and the remedy.
    pub fn open(
        instance: &Instance,
        extensions: &Extensions,
        controller: &'static Controller,
        opening: Opening,
    ) -> Result<Self, String> {
        let editor = instance.description.editor.as_ref();
        let editor = editor.ok_or("its stub knows of no editor. Run 'lv2bridge sync'")?;
        let mut container = toolkit::container(editor.kind, opening.parent)?;
        // Libraries keep these in globals.
        let opening = &*Box::leak(Box::new(opening));
        let features = Box::leak(Box::new(features(
            instance,
            extensions,
            editor.kind,
            opening,
        )));
        controller.add_features(features, opening);
        if let Some(parent) = container.as_ref().and_then(|container| container.parent()) {
            features.add_pointer(uris::PARENT, parent);
        }
        let plugin = features.keep(c_string(instance.description.uri.as_ref())?);
        let bundle = features.keep(c_string(&editor.bundle.join(""))?);

        let descriptor = descriptor(editor)?;
        let mut widget = ptr::null_mut();
        // SAFETY: the arguments are as LV2 prescribes, and are never freed.
        let handle = descriptor.instantiate.map(|instantiate| unsafe {
            let (plugin, bundle) = ((*plugin).as_ptr(), (*bundle).as_ptr());
            let (write, controller) = (Some(controller::write as _), controller.handle());
            instantiate(
                descriptor,
                plugin,
                bundle,
                write,
                controller,
                &mut widget,
                features.array(),
            )
        });
        let handle = handle.filter(|handle| !handle.is_null());
        let handle = handle.ok_or("it refused to instantiate")?;
        toolkit::survive_x_errors();
        if let Some(container) = container.as_mut().filter(|_| !widget.is_null()) {
            container.fill(widget);
        }
        let offers = |feature: &CStr| opening.features.iter().any(|uri| **uri == *feature);
        let rate = match editor.kind {
            Kind::X11 | Kind::External | Kind::Shown => update_rate(instance, opening),
            _ => MAX_RATE,
        };
        Ok(Self {
            handle,
            widget,
            descriptor,
            // SAFETY: this is the interface's type.
            idle: unsafe { interface(descriptor, uris::IDLE_INTERFACE) },
            kind: editor.kind,
            container,
            controller,
            period: Duration::from_secs_f64(rate.recip()),
            reaches_into_plugin: offers(uris::INSTANCE_ACCESS)
                && (editor.supports(uris::INSTANCE_ACCESS) || editor.supports(uris::DATA_ACCESS)),
            is_shown: false,
            set_options: Vec::new(),
        })
    }

    /// Its X window, if it is embedded.
    pub fn window(&self) -> u32 {
        self.container.as_ref().map_or(0, |it| it.window())
    }

    /// The time from one idle call to the next.
    pub fn period(&self) -> Duration {
        self.period
    }

    /// Whether it may change its plugin unseen by the host.
    pub fn reaches_into_plugin(&self) -> bool {
        self.reaches_into_plugin
    }

    /// Does what the host asks.
    pub fn take(&mut self, message: ToEditor) -> Option<()> {
        let (descriptor, handle) = (self.descriptor, self.handle);
        // SAFETY: the editor is live, each interface has its type, and the arguments are the host's.
        unsafe {
            match message {
                ToEditor::PortEvent(event) => {
                    let port_event = descriptor.port_event?;
                    let port = self.controller.editors_port(event.port)?;
                    event.lend(|size, data| port_event(handle, port, size, event.protocol, data));
                }
                ToEditor::SetOptions(values) => {
                    let options: &LV2_Options_Interface =
                        interface(descriptor, Interface::Options.uri())?;
                    self.set_options.push(Array::new(values));
                    options.set?(handle, self.set_options.last_mut()?.as_raw());
                }
                ToEditor::SelectProgram(bank, program) => {
                    let programs: &ProgramsInterface =
                        interface(descriptor, uris::PROGRAMS_INTERFACE)?;
                    programs.select_program?(handle, bank, program);
                }
                ToEditor::Resize(width, height) => {
                    let resize: &LV2UI_Resize = interface(descriptor, uris::RESIZE)?;
                    resize.ui_resize?(handle, width, height);
                }
                ToEditor::Show(shown) => self.show(shown)?,
                ToEditor::Ping => self.controller.send(&FromEditor::Pong),
                ToEditor::Open(_) | ToEditor::Answer(..) => {}
            }
        }
        Some(())
    }

    fn external(&self) -> Option<ExternalWidget> {
        let widget = Some(self.widget).filter(|_| self.kind == Kind::External)?;
        // SAFETY: this is the widget's type in an external editor.
        unsafe { widget.cast::<ExternalWidget>().as_ref() }.copied()
    }

    fn show(&mut self, shown: bool) -> Option<()> {
        if self.kind.is_embedded() || std::mem::replace(&mut self.is_shown, shown) == shown {
            return None;
        }
        // SAFETY: the editor is live, and the interface has its type.
        unsafe {
            if let Some(widget) = self.external() {
                (if shown { widget.show } else { widget.hide })?(self.widget.cast());
            } else {
                let window: &LV2UI_Show_Interface =
                    interface(self.descriptor, uris::SHOW_INTERFACE)?;
                (if shown { window.show } else { window.hide })?(self.handle);
            }
        }
        Some(())
    }

    pub fn idle(&mut self) {
        if self.kind.is_embedded() || self.is_shown {
            // SAFETY: the editor is live.
            let is_closed = unsafe {
                match (self.external(), self.idle.and_then(|it| it.idle)) {
                    (Some(widget), _) => {
                        widget.run.inspect(|run| run(self.widget.cast()));
                        false
                    }
                    (None, idle) => idle.is_some_and(|idle| idle(self.handle) != 0),
                }
            };
            if is_closed && self.kind == Kind::Shown {
                self.show(false);
                self.controller.send(&FromEditor::Closed);
            }
        }
        self.container.iter().for_each(|it| it.handle_events());
    }

    pub fn close(mut self) {
        self.show(false);
        if let Some(container) = self.container.as_mut() {
            container.hide();
        }
        if let Some(cleanup) = self.descriptor.cleanup {
            // SAFETY: the editor is live, and this is the last call.
            unsafe { cleanup(self.handle) };
        }
    }
}

fn c_string(text: &Path) -> Result<CString, String> {
    CString::new(text.as_os_str().as_bytes()).map_err(|error| error.to_string())
}

fn descriptor(editor: &Description) -> Result<&'static LV2UI_Descriptor, String> {
    let binary = c_string(&editor.binary)?;
    // SAFETY: running the editor's code is this process's purpose.
    let entry = library::with_granted(|| unsafe { Resident::open(&binary, 0) })
        .and_then(Entry::find)
        .map_err(|cause| {
            format!(
                "its library does not load ({cause}). Install what is missing, or run 'lv2bridge \
                 sync' if the plugin was upgraded"
            )
        })?;
    // SAFETY: the library is never unloaded, and a descriptor's URI is a terminated string.
    let found = unsafe {
        (0..=u32::from(u16::MAX))
            .map_while(|index| (entry.descriptor)(index).as_ref())
            .filter(|descriptor| !descriptor.URI.is_null())
            .find(|descriptor| CStr::from_ptr(descriptor.URI).to_bytes() == editor.uri.as_bytes())
    };
    found.ok_or_else(|| {
        format!(
            "its library does not hold <{}>. Run 'lv2bridge sync'",
            editor.uri
        )
    })
}

/// # Safety
/// `T` is the structure that the extension with this URI defines.
unsafe fn interface<T>(descriptor: &LV2UI_Descriptor, uri: &CStr) -> Option<&'static T> {
    // SAFETY: `extension_data` takes any URI, and the caller vouches for the type.
    unsafe {
        descriptor.extension_data?(uri.as_ptr())
            .cast::<T>()
            .as_ref()
    }
}

/// The features that lead to the plugin, and those that the editor shares with it.
fn features(
    instance: &Instance,
    extensions: &Extensions,
    kind: Kind,
    opening: &Opening,
) -> Features {
    let own = [
        uris::PARENT,
        uris::RESIZE,
        uris::PORT_MAP,
        uris::EXTERNAL_HOST,
        uris::OLD_EXTERNAL,
        uris::EXTERNAL_WIDGET,
    ];
    let shared = editor::SUPPLIED_FEATURES
        .iter()
        .filter(|uri| !own.contains(uri));
    let shared: Vec<_> = shared.map(|&uri| uri.to_owned()).collect();
    let options = Array::new(opening.options.clone());
    let mut features = extensions.features(instance.host, &shared, options);
    if opening
        .features
        .iter()
        .any(|uri| **uri == *uris::INSTANCE_ACCESS)
    {
        unsafe extern "C" fn nothing(_: *const std::ffi::c_char) -> *const c_void {
            ptr::null()
        }
        let data_access = instance
            .plugin
            .descriptor()
            .extension_data
            .or(Some(nothing));
        features.add_pointer(
            uris::INSTANCE_ACCESS,
            instance.plugin.handle().unwrap_or_default(),
        );
        features.add(
            uris::DATA_ACCESS,
            LV2_Extension_Data_Feature { data_access },
        );
    }
    if kind == Kind::External {
        controller::add_external_host(&mut features, opening);
    }
    features
}

fn update_rate(instance: &Instance, opening: &Opening) -> f64 {
    let key = instance.host.map(uris::UPDATE_RATE);
    let option = opening.options.iter().find(|option| option.key == key);
    let stated = option.and_then(|it| instance.host.types.number(it.kind, it.value.as_ref()?));
    let stated = stated.filter(|rate| rate.is_finite());
    stated.map_or(DEFAULT_RATE, |rate| rate.clamp(DEFAULT_RATE, MAX_RATE))
}
