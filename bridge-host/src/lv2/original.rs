//! Finds an original and loads it into the host's own process, as the host would without the stub.

use std::ffi::{CStr, CString, c_char, c_int, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use lv2_sys::{LV2_Descriptor, LV2_Feature, LV2_Lib_Descriptor, LV2UI_Descriptor};
use shm_protocol::formats::description::Plugin;
use shm_protocol::formats::originals::{self, Located};

use crate::server::command::Command;
use crate::server::{query, start_failure};
use crate::sys::environment::Environment;

type Descriptors<T> = unsafe extern "C" fn(u32) -> *const T;
type LibDescriptor =
    unsafe extern "C" fn(*const c_char, *const *const LV2_Feature) -> *const LV2_Lib_Descriptor;

/// Some libraries ignore the index and never return null.
const MAX_INDEX: u32 = u16::MAX as u32;

/// Where the plugin is that a stub bundle lists as `uri`. The stub reads no Turtle, so a server is
/// asked if anything has changed. The error is whole sentences.
pub fn locate(stub_bundle: &Path, uri: &str, plugin: &Plugin) -> Result<Located, String> {
    if plugin.is_as_wrapped() {
        return Ok(Located {
            bundle: plugin.bundle.clone(),
            binary: plugin.binary.clone(),
            generator: None,
            has_same_ports: true,
            editors: Vec::new(),
        });
    }
    let failed = |cause: String| format!("{} cannot be looked for: {cause}.", plugin.name);
    let command = Command::new(stub_bundle, plugin).map_err(failed)?;
    let environment = Environment::capture();
    let arguments = ["--locate".as_ref(), stub_bundle.as_os_str(), uri.as_ref()];
    // A dynamic manifest may need the libraries that the host has on its path.
    let keeps_library_path = plugin.generator.is_some();
    let (output, end) = query::run(&command, &arguments, &environment, keeps_library_path)
        .map_err(|error| failed(start_failure::explain(&command, &environment, &error)))?;
    originals::answer(&output)
        .ok_or_else(|| failed(start_failure::ended_at_once(&command, &output, end)))?
}

/// A bundle's path as LV2 wants it. It is never freed, since plugins keep the pointer.
fn bundle_text(folder: &Path) -> &'static CStr {
    let text = CString::new(folder.join("").as_os_str().as_bytes());
    Box::leak(text.unwrap_or_default().into_boxed_c_str())
}

/// A library that stays loaded, since the stub does not hear of its last instance's end.
struct Library(*mut c_void);

impl Library {
    fn open(binary: &Path) -> Result<Self, String> {
        let name = CString::new(binary.as_os_str().as_bytes()).unwrap_or_default();
        // SAFETY: the host has asked for this code. `dlerror` gives null or a terminated string.
        unsafe {
            let handle = libc::dlopen(name.as_ptr(), libc::RTLD_NOW);
            if !handle.is_null() {
                return Ok(Self(handle));
            }
            let error = Some(libc::dlerror()).filter(|error| !error.is_null());
            Err(error
                .map_or(c"it does not load", |error| CStr::from_ptr(error))
                .to_string_lossy()
                .into())
        }
    }

    /// # Safety
    /// `F` is the type of the function with this name.
    unsafe fn function<F: Copy>(&self, name: &CStr) -> Option<F> {
        // SAFETY: the handle is open, and the caller vouches for the type.
        unsafe {
            let address = libc::dlsym(self.0, name.as_ptr());
            (!address.is_null()).then(|| std::mem::transmute_copy(&address))
        }
    }
}

/// Opens a dynamic manifest for good, since its plugins exist only while it is open. lilv has closed
/// it if the stub declares all of them, and otherwise still has its library loaded.
fn open_generator(binary: &Path) -> Result<(), String> {
    type Open = unsafe extern "C" fn(*mut *mut c_void, *const *const LV2_Feature) -> c_int;
    type GetSubjects = unsafe extern "C" fn(*mut c_void, *mut libc::FILE) -> c_int;
    static NO_FEATURES: [usize; 1] = [0];
    let name = CString::new(binary.as_os_str().as_bytes()).unwrap_or_default();
    // SAFETY: the name is terminated, the symbols have the types that the extension gives them, and
    // the features are an empty array.
    unsafe {
        if !libc::dlopen(name.as_ptr(), libc::RTLD_LAZY | libc::RTLD_NOLOAD).is_null() {
            return Ok(());
        }
        let (library, mut handle) = (Library::open(binary)?, std::ptr::null_mut());
        let open = library.function::<Open>(c"lv2_dyn_manifest_open");
        if open.is_none_or(|open| open(&mut handle, NO_FEATURES.as_ptr().cast()) != 0) {
            return Err("its dynamic manifest refuses to open".to_owned());
        }
        let subjects = library.function::<GetSubjects>(c"lv2_dyn_manifest_get_subjects");
        let nowhere = libc::fopen(c"/dev/null".as_ptr(), c"we".as_ptr());
        if !nowhere.is_null() {
            subjects.map(|subjects| subjects(handle, nowhere));
            libc::fclose(nowhere);
        }
    }
    Ok(())
}

/// # Safety
/// `text` is null or a terminated string.
unsafe fn is(text: *const c_char, uri: &str) -> bool {
    // SAFETY: the caller vouches for the string.
    !text.is_null() && unsafe { CStr::from_ptr(text) }.to_bytes() == uri.as_bytes()
}

/// A descriptor in an original's library, and the bundle path that its `instantiate` is to get.
pub struct Loaded<T: 'static> {
    pub descriptor: &'static T,
    pub bundle: &'static CStr,
}

impl<T> Clone for Loaded<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Loaded<T> {}

/// Loads a plugin. The error is the cause.
///
/// # Safety
/// `features` is an array of the host's, or an empty one.
pub unsafe fn plugin(
    located: &Located,
    uri: &str,
    features: *const *const LV2_Feature,
) -> Result<Loaded<LV2_Descriptor>, String> {
    if let Some(generator) = &located.generator {
        open_generator(generator)?;
    }
    let (library, bundle) = (
        Library::open(&located.binary)?,
        bundle_text(&located.bundle),
    );
    // SAFETY: the symbols have LV2's types, and give descriptors that last as long as the library.
    let descriptor = unsafe {
        // As in lilv, the newer entry point is called first, and the older one has the last word.
        let whole = (library.function::<LibDescriptor>(c"lv2_lib_descriptor"))
            .and_then(|function| function(bundle.as_ptr(), features).as_ref());
        let plain = library.function::<Descriptors<LV2_Descriptor>>(c"lv2_descriptor");
        let at = |index| match (plain, whole) {
            (Some(function), _) => function(index).as_ref(),
            (None, whole) => whole?.get_plugin?(whole?.handle, index).as_ref(),
        };
        (0..=MAX_INDEX).map_while(at).find(|it| is(it.URI, uri))
    };
    let descriptor = descriptor.ok_or_else(|| lacks(&located.binary, uri))?;
    Ok(Loaded { descriptor, bundle })
}

/// Instantiates an original in the host's own process.
///
/// # Safety
/// `features` is the host's array.
pub unsafe fn instantiate(
    Loaded { descriptor, bundle }: Loaded<LV2_Descriptor>,
    rate: f64,
    features: *const *const LV2_Feature,
) -> *mut c_void {
    // SAFETY: the arguments are as LV2 prescribes.
    let call = |instantiate: unsafe extern "C" fn(_, _, _, _) -> _| unsafe {
        instantiate(
            std::ptr::from_ref(descriptor),
            rate,
            bundle.as_ptr(),
            features,
        )
    };
    descriptor.instantiate.map_or(std::ptr::null_mut(), call)
}

/// Loads an editor. The error is the cause.
pub fn editor(binary: &Path, uri: &str) -> Result<Loaded<LV2UI_Descriptor>, String> {
    let library = Library::open(binary)?;
    // SAFETY: the symbol has LV2's type, and gives descriptors that last as long as the library.
    let descriptor = unsafe {
        let function = library.function::<Descriptors<LV2UI_Descriptor>>(c"lv2ui_descriptor");
        let at = |index| function?(index).as_ref();
        (0..=MAX_INDEX).map_while(at).find(|it| is(it.URI, uri))
    };
    Ok(Loaded {
        descriptor: descriptor.ok_or_else(|| lacks(binary, uri))?,
        bundle: bundle_text(binary.parent().unwrap_or(binary)),
    })
}

fn lacks(binary: &Path, uri: &str) -> String {
    format!("{} does not hold <{uri}>", binary.display())
}
