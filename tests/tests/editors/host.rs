//! A host of editors that offers every feature, and notes each call in words.

use std::ffi::{CStr, CString, c_char, c_void};
use std::ptr::{self, null, null_mut};
use std::sync::Mutex;

use end_to_end::{ChildHost, Desktop, Fixture, Run, Sandbox, wait_until};
use lv2_sys::{
    LV2_Feature, LV2_URID_Map, LV2_URID_Unmap, LV2UI_Descriptor, LV2UI_Idle_Interface,
    LV2UI_Port_Subscribe, LV2UI_Request_Value, LV2UI_Show_Interface, LV2UI_Touch,
};
use probe_host::{Host, Instance, Opt, Target, status, urid};
use shm_protocol::lv2::abi;
use shm_protocol::lv2::atom;
use shm_protocol::lv2::options;
use shm_protocol::narrow;
use shm_protocol::rpc::editor::functions::Resident;
use shm_protocol::rpc::editor::{ExternalHost, stub_uri, uris};
use shm_protocol::rpc::message::OptionValue;

/// What the host's `requestValue` answers.
pub const BUSY: u32 = 1;
pub const SCALE_FACTOR: &str = "http://lv2plug.in/ns/extensions/ui#scaleFactor";

static CALLS: Mutex<Vec<String>> = Mutex::new(Vec::new());

shm_protocol::functions!(Entry {
    descriptor = c"lv2ui_descriptor"(u32) -> *const LV2UI_Descriptor;
});

/// Runs `body` as a host in a process of its own, on a desktop. Returns its standard error.
#[track_caller]
pub fn on_desktop(body: impl FnOnce(&Sandbox)) -> String {
    let host = ChildHost::new(body);
    let desktop = Desktop::start(&host.sandbox);
    let child = host.command().envs(desktop.env()).start();
    host.finish(child)
}

/// The calls that editors have made since the last look.
pub fn take_calls() -> Vec<String> {
    std::mem::take(&mut CALLS.lock().unwrap())
}

fn note(call: String) {
    CALLS.lock().unwrap().push(call);
}

fn name(id: u32) -> String {
    let uri = urid::unmap(id).unwrap_or_default();
    uri.rsplit(['#', ':']).next().unwrap().into()
}

unsafe extern "C" fn write(
    _: *mut c_void,
    port: u32,
    size: u32,
    protocol: u32,
    data: *const c_void,
) {
    // SAFETY: the editor passes this many bytes.
    let bytes = unsafe { abi::bytes(data, size as usize) };
    let word = |at| atom::word(bytes, at).unwrap_or(0);
    note(match protocol {
        0 => format!("write {port} {}", f32::from_bits(word(0))),
        _ if name(word(4)) == "Object" => format!("send {port} {}", name(word(12))),
        _ => format!("send {port} {}", word(8).cast_signed()),
    });
}

extern "C" fn touch(_: *mut c_void, port: u32, grabbed: bool) {
    note(format!("touch {port} {grabbed}"));
}

extern "C" fn subscribe<const ON: bool>(
    _: *mut c_void,
    port: u32,
    protocol: u32,
    _: *const *const LV2_Feature,
) -> u32 {
    note(format!("subscribe {port} {} {ON}", name(protocol)));
    0
}

extern "C" fn request(_: *mut c_void, key: u32, _: u32, _: *const *const LV2_Feature) -> u32 {
    note(format!("request {}", name(key)));
    BUSY
}

extern "C" fn closed(_: *mut c_void) {
    note("closed".into());
}

unsafe extern "C" fn map(_: *mut c_void, uri: *const c_char) -> u32 {
    // SAFETY: a URI is a terminated string.
    urid::map(unsafe { CStr::from_ptr(uri) })
}

extern "C" fn unmap(_: *mut c_void, id: u32) -> *const c_char {
    let uri = urid::unmap(id).map(|uri| CString::new(uri).unwrap());
    uri.map_or(null(), |uri| uri.into_raw())
}

pub fn option_array(option: &Opt) -> options::Array {
    options::Array::new(vec![OptionValue {
        context: options::INSTANCE,
        subject: 0,
        key: urid::map(&option.key),
        kind: urid::map(&option.kind),
        value: Some(option.value.clone().into()),
    }])
}

/// A wrapped fixture plugin that plays in this process.
pub struct Player {
    pub fixture: Fixture,
    pub target: Target,
    pub plugin: Instance,
}

impl Player {
    pub fn start(sandbox: &Sandbox, name: &str, bits: u8, flags: &str) -> Self {
        let (fixture, uri) = crate::wrap(sandbox, name, bits, flags);
        Self::of(fixture, Target::stub_in(&sandbox.stubs(), &uri).unwrap())
    }

    pub fn of(fixture: Fixture, target: Target) -> Self {
        let mut plugin = Host::full().instantiate(&target).unwrap();
        plugin.activate();
        Self {
            fixture,
            target,
            plugin,
        }
    }

    pub fn open(&self) -> Option<Editor> {
        Editor::open(&self.target, Some(&self.plugin))
    }

    /// Asserts that audio passes, and gives the plugin's secret.
    #[track_caller]
    pub fn play(&mut self) -> f32 {
        // Enough for a pipeline to fill, and for a fade to end.
        for _ in 0..4 {
            self.plugin.audio_mut("in")[..256].fill(0.5);
            self.plugin.run(256);
        }
        assert_eq!(self.plugin.audio("out")[255], 0.5);
        self.plugin.control("secret")
    }

    /// The bridge's lines in the host's log.
    pub fn complaints(&self) -> String {
        self.plugin
            .log()
            .into_iter()
            .map(|line| line.text)
            .collect()
    }
}

/// The first instance in this process, as `lv2bridge status` has it.
pub fn first_status() -> shm_protocol::rpc::status::Instance {
    status::own().unwrap().remove(0)
}

pub struct Editor {
    descriptor: &'static LV2UI_Descriptor,
    pub handle: *mut c_void,
    pub widget: *mut c_void,
}

impl Editor {
    /// Opens a stub's editor, with instance-access if there is a `plugin`.
    pub fn open(target: &Target, plugin: Option<&Instance>) -> Option<Self> {
        fn keep<T>(data: T) -> *mut c_void {
            Box::into_raw(Box::new(data)).cast()
        }
        let handle = null_mut();
        let options = Box::leak(Box::new(option_array(&Opt::float(SCALE_FACTOR, 1.5))));
        let brief = Brief::default();
        let offered = [
            (
                shm_protocol::lv2::uris::URID_UNMAP,
                brief.keep(LV2_URID_Unmap {
                    handle,
                    unmap: Some(unmap),
                }),
            ),
            (
                shm_protocol::lv2::uris::URID_MAP,
                brief.keep(LV2_URID_Map {
                    handle,
                    map: Some(map),
                }),
            ),
            (shm_protocol::lv2::uris::OPTIONS, options.as_raw().cast()),
            (
                uris::TOUCH,
                brief.keep(LV2UI_Touch {
                    handle,
                    touch: Some(touch),
                }),
            ),
            (
                uris::REQUEST_VALUE,
                brief.keep(LV2UI_Request_Value {
                    handle,
                    request: Some(request),
                }),
            ),
            (
                uris::PORT_SUBSCRIBE,
                brief.keep(LV2UI_Port_Subscribe {
                    handle,
                    subscribe: Some(subscribe::<true>),
                    unsubscribe: Some(subscribe::<false>),
                }),
            ),
            (
                uris::EXTERNAL_HOST,
                brief.keep(ExternalHost {
                    closed: Some(closed),
                    title: null(),
                }),
            ),
        ];
        let access = plugin.map(|plugin| (uris::INSTANCE_ACCESS, plugin.handle()));
        let feature = |(uri, data): (&CStr, _)| {
            keep(LV2_Feature {
                URI: uri.as_ptr(),
                data,
            })
            .cast_const()
            .cast()
        };
        let features: Vec<_> = offered
            .into_iter()
            .chain(access)
            .map(feature)
            .chain([null()])
            .collect();
        let text = |text: &str| CString::new(text).unwrap();
        let (uri, mut widget) = (text(&stub_uri(&target.uri)), null_mut());
        // SAFETY: these are LV2's calls on a stub, with features that are never freed.
        unsafe {
            let library = Resident::open(&text(target.binary.to_str().unwrap()), 0);
            let entry = library.and_then(Entry::find).unwrap();
            let mut descriptors = (0..).map_while(|index| (entry.descriptor)(index).as_ref());
            let descriptor = descriptors
                .find(|it| *CStr::from_ptr(it.URI) == *uri)
                .unwrap();
            let (plugin, bundle) = (text(&target.uri), text(target.bundle.to_str().unwrap()));
            let instantiate = descriptor.instantiate.unwrap();
            let handle = instantiate(
                descriptor,
                plugin.as_ptr(),
                bundle.as_ptr(),
                Some(write),
                handle,
                &mut widget,
                features.as_ptr(),
            );
            brief.overwrite();
            (!handle.is_null()).then(|| Self {
                descriptor,
                handle,
                widget,
            })
        }
    }

    /// # Safety
    /// `T` is the structure that the interface defines.
    pub unsafe fn interface<T>(&self, uri: &CStr) -> &'static T {
        // SAFETY: the caller vouches for the type.
        unsafe {
            self.descriptor.extension_data.unwrap()(uri.as_ptr())
                .cast::<T>()
                .as_ref()
        }
        .unwrap()
    }

    pub fn show(&self, shown: bool) {
        // SAFETY: this is the interface's type, and the editor is live.
        unsafe {
            let window: &LV2UI_Show_Interface = self.interface(uris::SHOW_INTERFACE);
            (if shown { window.show } else { window.hide }).unwrap()(self.handle);
        }
    }

    /// Says whether the user has closed it.
    pub fn idle(&self) -> bool {
        // SAFETY: the editor is live.
        unsafe {
            self.interface::<LV2UI_Idle_Interface>(uris::IDLE_INTERFACE)
                .idle
                .unwrap()(self.handle)
                != 0
        }
    }

    #[track_caller]
    pub fn idle_until(&self, what: &str, mut holds: impl FnMut() -> bool) {
        wait_until(what, || {
            let held = holds();
            self.idle();
            held
        });
    }

    /// Idles until the journal holds this line so many times.
    #[track_caller]
    pub fn await_line(&self, fixture: &Fixture, line: &str, count: usize) {
        self.idle_until(line, || fixture.count(line) >= count);
    }

    /// Has the real editor carry out an order, and gives the calls that have reached the host.
    #[track_caller]
    pub fn order(&self, fixture: &Fixture, order: &str) -> Vec<String> {
        let done = format!("done {order}");
        let count = fixture.count(&done);
        fixture.order("idle", order);
        self.await_line(fixture, &done, count + 1);
        take_calls()
    }

    pub fn port_event<T: ?Sized>(&self, port: u32, protocol: u32, data: &T) {
        let (size, data) = (narrow(size_of_val(data)), ptr::from_ref(data).cast());
        // SAFETY: the editor is live, and the data has this size.
        unsafe { self.descriptor.port_event.unwrap()(self.handle, port, size, protocol, data) };
    }
}

impl Drop for Editor {
    fn drop(&mut self) {
        // SAFETY: the editor is live, and this is the last call.
        unsafe { self.descriptor.cleanup.unwrap()(self.handle) };
    }
}

/// Features that are of no use after `instantiate`, as those on a function's stack are.
#[derive(Default)]
struct Brief(std::cell::RefCell<Vec<(*mut c_void, usize)>>);

impl Brief {
    fn keep<T>(&self, value: T) -> *mut c_void {
        let kept = Box::into_raw(Box::new(value)).cast();
        self.0.borrow_mut().push((kept, size_of::<T>()));
        kept
    }

    fn overwrite(&self) {
        for &(start, size) in self.0.borrow().iter() {
            // SAFETY: `Self::keep` has leaked this much.
            unsafe { start.cast::<u8>().write_bytes(0xAA, size) };
        }
    }
}
