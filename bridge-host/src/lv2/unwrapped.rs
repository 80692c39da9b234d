//! The plugins and editors that a stub bundle displaces, but that are to run in the host.
//!
//! Their Turtle names the stub as their library, because no one path leads to the original both
//! outside and inside a sandbox. When the host first uses one, the stub loads the original and
//! copies its functions into the descriptor that the host holds. From then on only `instantiate`
//! passes through the stub, and a handle is the original's own.

use std::any::Any;
use std::cell::UnsafeCell;
use std::ffi::{CStr, CString, c_char, c_void};
use std::path::{Path, PathBuf};
use std::ptr;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex};

use lv2_sys::{LV2_Descriptor, LV2_Feature, LV2UI_Descriptor, LV2UI_Write_Function};
use shm_protocol::formats::description::{Entry, Plugin, UnwrappedEditor};
use shm_protocol::formats::originals::Located;
use shm_protocol::lock;

use super::bridged::{self, ExtensionData};
use super::early_copies::{self, EDITORS, PLUGINS};
use super::original::{self, Loaded};
use crate::host::Host;
use crate::host::features::Features;
use crate::instance::Wrapped;
use crate::sys::thread::guard;

/// How many of them can answer `extension_data` before their first `instantiate`, as Carla asks of
/// editors. That function is not told who is meant, so each needs a copy of its own.
const NUMBERED: usize = 512;
static ALL: Mutex<Vec<Arc<dyn Extensible>>> = Mutex::new(Vec::new());
static IS_ANY_LOADED: AtomicBool = AtomicBool::new(false);

trait Extensible: Any + Send + Sync {
    /// Its descriptor's `URI` field, by whose address even a copy of the descriptor is known.
    fn uri(&self) -> *const c_char;

    /// Loads it if need be, and gives the `extension_data` that it then has.
    fn extension_data(&self) -> Option<ExtensionData>;
}

/// Keeps what `make` builds around its own `extension_data`.
fn number<T: Extensible + 'static>(make: impl FnOnce(ExtensionData) -> T) -> Arc<T> {
    macro_rules! table {
        () => { table!(each 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19 20 21 22 23 24 25 26 27 28 29 30 31) };
        (each $($high:literal)*) => { [$(table!($high: 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15)),*] };
        ($high:literal: $($low:literal)*) => { [$(ask_numbered::<{ $high * 16 + $low }> as ExtensionData),*] };
    }
    static TABLE: [[ExtensionData; 16]; NUMBERED / 16] = table!();
    let mut all = lock(&ALL);
    let own = TABLE.as_flattened().get(all.len()).copied();
    let made = Arc::new(make(own.unwrap_or(ask_numbered::<{ usize::MAX }>)));
    all.push(made.clone());
    made
}

unsafe extern "C" fn ask_numbered<const NUMBER: usize>(uri: *const c_char) -> *const c_void {
    // SAFETY: the host passes a URI.
    unsafe { ask(NUMBER, uri) }
}

#[inline(never)]
unsafe fn ask(number: usize, uri: *const c_char) -> *const c_void {
    let function = guard(None, || {
        let found = lock(&ALL).get(number).cloned();
        found?.extension_data()
    });
    // SAFETY: the caller passes on the host's URI.
    function.map_or(ptr::null(), |function| unsafe { function(uri) })
}

/// The one whose descriptor has this `URI` field.
fn with_uri<T: Extensible>(uri: *const c_char) -> Option<Arc<T>> {
    let found: Arc<dyn Any + Send + Sync> = lock(&ALL).iter().find(|it| it.uri() == uri)?.clone();
    found.downcast().ok()
}

/// Frees all, and says so, unless an original was loaded: a host that exits may still be running it.
pub fn clear() -> bool {
    let all = shm_protocol::try_lock(&ALL).filter(|_| !IS_ANY_LOADED.load(SeqCst));
    all.map(|mut all| *all = Vec::new()).is_some()
}

/// Gives a descriptor that the host holds the functions of another, but for `instantiate`.
///
/// # Safety
/// No instance uses `held`, unless it has these functions already.
pub unsafe fn redirect(held: *mut LV2_Descriptor, to: &LV2_Descriptor) {
    IS_ANY_LOADED.store(true, SeqCst);
    // SAFETY: the descriptor is this library's, and the caller vouches that the change harms no one.
    unsafe {
        held.write(LV2_Descriptor {
            URI: (*held).URI,
            instantiate: (*held).instantiate,
            ..*to
        });
    }
}

/// Writes to the log among these features.
///
/// # Safety
/// `features` is the host's array.
unsafe fn complain(features: *const *const LV2_Feature, message: &str) {
    // SAFETY: the caller vouches for the array, and the host is used only during its call.
    unsafe { Host::new(&Features::new(features)) }.complain(message);
}

/// How a [`Sibling`] runs.
#[derive(Clone, Copy)]
enum Way {
    InHost(Loaded<LV2_Descriptor>),
    /// An upgrade has changed its ports, and only a server can match those with the host's.
    Bridged,
}

/// An unwrapped plugin from a bundle that the stub displaces.
pub struct Sibling {
    descriptor: UnsafeCell<LV2_Descriptor>,
    uri: CString,
    stub_bundle: PathBuf,
    entry: Entry,
    way: Mutex<Option<Way>>,
}

// SAFETY: its pointers lead to itself or to code, and the descriptor changes only under the lock.
unsafe impl Send for Sibling {}
// SAFETY: as above.
unsafe impl Sync for Sibling {}

impl Sibling {
    pub fn new(stub_bundle: &Path, entry: &Entry) -> Option<Arc<Self>> {
        let uri = CString::new(entry.uri.as_str()).ok()?;
        Some(number(|extension_data| Self {
            descriptor: UnsafeCell::new(LV2_Descriptor {
                URI: uri.as_ptr(),
                instantiate: Some(instantiate),
                connect_port: Some(early_copies::connect_port),
                activate: Some(early_copies::activate),
                run: Some(early_copies::run),
                deactivate: Some(early_copies::deactivate),
                cleanup: Some(early_copies::cleanup),
                extension_data: Some(extension_data),
            }),
            uri,
            stub_bundle: stub_bundle.to_owned(),
            entry: entry.clone(),
            way: Mutex::new(None),
        }))
    }

    pub fn descriptor(&self) -> *const LV2_Descriptor {
        self.descriptor.get()
    }

    fn locate(&self) -> Result<(Plugin, Located), String> {
        let plugin = self.entry.read(&self.stub_bundle)?;
        let located = original::locate(&self.stub_bundle, &self.entry.uri, &plugin)?;
        Ok((plugin, located))
    }

    /// # Safety
    /// `features` is an array of the host's, or an empty one.
    unsafe fn way(&self, features: *const *const LV2_Feature) -> Result<Way, String> {
        let mut way = lock(&self.way);
        if let Some(way) = *way {
            return Ok(way);
        }
        let (plugin, located) = self.locate()?;
        let (chosen, functions) = if located.has_same_ports {
            // SAFETY: the caller vouches for the features.
            let loaded = unsafe { original::plugin(&located, &plugin.uri, features) }
                .map_err(|cause| format!("{} does not load: {cause}.", plugin.name))?;
            (Way::InHost(loaded), *loaded.descriptor)
        } else {
            let functions = bridged::functions(&self.entry.interfaces);
            (Way::Bridged, functions)
        };
        // SAFETY: there is no instance before a way is chosen.
        unsafe { redirect(self.descriptor.get(), &functions) };
        Ok(*way.insert(chosen))
    }

    fn wrapped(&self) -> Result<Wrapped, String> {
        Ok(Wrapped {
            uri: self.entry.uri.clone(),
            bundle: self.stub_bundle.clone(),
            plugin: self.entry.read(&self.stub_bundle)?,
            interfaces: self.entry.interfaces.clone(),
        })
    }
}

impl Extensible for Sibling {
    fn uri(&self) -> *const c_char {
        self.uri.as_ptr()
    }

    fn extension_data(&self) -> Option<ExtensionData> {
        static NO_FEATURES: [usize; 1] = [0];
        // SAFETY: the array is empty. Once a way is chosen, the descriptor is no longer being written.
        unsafe {
            self.way(NO_FEATURES.as_ptr().cast()).ok()?;
            (*self.descriptor.get()).extension_data
        }
    }
}

unsafe extern "C" fn instantiate(
    descriptor: *const LV2_Descriptor,
    rate: f64,
    _: *const c_char,
    features: *const *const LV2_Feature,
) -> *mut c_void {
    // SAFETY: the host passes a sibling's descriptor, and its features. A bridged sibling's
    // descriptor changes only in `extension_data`, which is one aligned word.
    guard(ptr::null_mut(), || unsafe {
        let Some(sibling) = with_uri::<Sibling>((*descriptor).URI) else {
            return ptr::null_mut();
        };
        let handle = match sibling.way(features) {
            Ok(Way::InHost(loaded)) => original::instantiate(loaded, rate, features),
            Ok(Way::Bridged) => {
                bridged::instantiate(sibling.wrapped(), rate, features, |interfaces| {
                    let field = &raw mut (*sibling.descriptor.get()).extension_data;
                    field.write_volatile(Some(bridged::extension_data_for(interfaces)));
                })
            }
            Err(reason) => {
                complain(features, &reason);
                ptr::null_mut()
            }
        };
        PLUGINS.add(handle, sibling.descriptor())
    })
}

/// An original's editor that some unwrapped plugin has.
pub struct Editor {
    descriptor: UnsafeCell<LV2UI_Descriptor>,
    uri: CString,
    listed: UnwrappedEditor,
    /// The siblings that have it. It must come from the same build as they do.
    plugins: Vec<Arc<Sibling>>,
    /// Whether the plugin with some URI is wrapped, in any stub bundle.
    is_wrapped: fn(&str) -> bool,
    loaded: Mutex<Option<Loaded<LV2UI_Descriptor>>>,
}

// SAFETY: its pointers lead to itself or to code, and the descriptor changes only under the lock.
unsafe impl Send for Editor {}
// SAFETY: as above.
unsafe impl Sync for Editor {}

impl Editor {
    pub fn new(
        listed: &UnwrappedEditor,
        all: &[Arc<Sibling>],
        is_wrapped: fn(&str) -> bool,
    ) -> Option<Arc<Self>> {
        let uri = CString::new(listed.file.uri.as_str()).ok()?;
        let has_it = |sibling: &&Arc<Sibling>| listed.plugins.contains(&sibling.entry.uri);
        Some(number(|extension_data| Self {
            descriptor: UnsafeCell::new(LV2UI_Descriptor {
                URI: uri.as_ptr(),
                instantiate: Some(instantiate_editor),
                cleanup: Some(early_copies::cleanup_editor),
                port_event: Some(early_copies::port_event),
                extension_data: Some(extension_data),
            }),
            uri,
            listed: listed.clone(),
            plugins: all.iter().filter(has_it).cloned().collect(),
            is_wrapped,
            loaded: Mutex::new(None),
        }))
    }

    pub fn descriptor(&self) -> *const LV2UI_Descriptor {
        self.descriptor.get()
    }

    /// Loads it for a plugin. It is never given a bridged one, whose handle it might take for the
    /// original's.
    fn load_for(&self, plugin: &str) -> Result<Loaded<LV2UI_Descriptor>, String> {
        let uri = &self.listed.file.uri;
        if (self.is_wrapped)(plugin) {
            return Err(format!(
                "<{uri}> would run inside the host, though <{plugin}> is wrapped. Choose the plugin's other editor."
            ));
        }
        let sibling = self.plugins.iter().find(|it| it.entry.uri == plugin);
        let found = sibling.map(|sibling| sibling.locate()).transpose()?;
        if let Some((plugin, _)) = found.as_ref().filter(|(_, it)| !it.has_same_ports) {
            return Err(format!(
                "The editor of {} cannot open, since an upgrade has changed the plugin's ports. Run 'lv2bridge sync'.",
                plugin.name
            ));
        }
        self.load(found.map(|(_, located)| located))
    }

    fn load(&self, located: Option<Located>) -> Result<Loaded<LV2UI_Descriptor>, String> {
        let mut loaded = lock(&self.loaded);
        if let Some(loaded) = *loaded {
            return Ok(loaded);
        }
        let known = &self.listed.file;
        let mut moved = located.iter().flat_map(|located| &located.editors);
        let file = moved.find(|file| file.uri == known.uri).unwrap_or(known);
        let found = original::editor(&file.binary, &file.uri)
            .map_err(|cause| format!("The editor <{}> does not load: {cause}.", file.uri))?;
        IS_ANY_LOADED.store(true, SeqCst);
        let held = self.descriptor.get();
        // SAFETY: no editor is open before the first load.
        unsafe {
            held.write(LV2UI_Descriptor {
                URI: (*held).URI,
                instantiate: (*held).instantiate,
                ..*found.descriptor
            });
        }
        Ok(*loaded.insert(found))
    }
}

impl Extensible for Editor {
    fn uri(&self) -> *const c_char {
        self.uri.as_ptr()
    }

    fn extension_data(&self) -> Option<ExtensionData> {
        let found = self.plugins.iter().find_map(|it| it.locate().ok());
        let loaded = self.load(found.map(|(_, located)| located)).ok()?;
        loaded.descriptor.extension_data
    }
}

unsafe extern "C" fn instantiate_editor(
    descriptor: *const LV2UI_Descriptor,
    plugin: *const c_char,
    _: *const c_char,
    write: LV2UI_Write_Function,
    controller: *mut c_void,
    widget: *mut *mut c_void,
    features: *const *const LV2_Feature,
) -> *mut c_void {
    // SAFETY: the host passes such an editor's descriptor, a URI, and all else that the original needs.
    guard(ptr::null_mut(), || unsafe {
        let Some(editor) = with_uri::<Editor>((*descriptor).URI) else {
            return ptr::null_mut();
        };
        let handle = match editor.load_for(&CStr::from_ptr(plugin).to_string_lossy()) {
            Ok(Loaded { descriptor, bundle }) => {
                let bundle = bundle.as_ptr();
                descriptor
                    .instantiate
                    .map_or(ptr::null_mut(), |instantiate| {
                        instantiate(
                            descriptor, plugin, bundle, write, controller, widget, features,
                        )
                    })
            }
            Err(reason) => {
                complain(features, &reason);
                ptr::null_mut()
            }
        };
        EDITORS.add(handle, editor.descriptor())
    })
}
