//! The library of a dynamic manifest, which declares plugins by writing Turtle.

use std::ffi::{CString, c_char, c_int, c_void};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::{ptr, slice};

use libloading::os::unix::{Library as Handle, RTLD_LAZY};
use lv2_sys::LV2_Feature;
use shm_protocol::formats::originals::Generated;
use shm_protocol::lock;

use super::library;

type Open = unsafe extern "C" fn(*mut *mut c_void, *const *const LV2_Feature) -> c_int;
type GetSubjects = unsafe extern "C" fn(*mut c_void, *mut libc::FILE) -> c_int;
type GetData = unsafe extern "C" fn(*mut c_void, *mut libc::FILE, *const c_char) -> c_int;

/// Each is opened once and never closed, since its plugins' descriptors last only while it is open.
static OPEN: Mutex<Vec<Generator>> = Mutex::new(Vec::new());

struct Generator {
    binary: PathBuf,
    library: Handle,
    /// The address that it gave as its handle.
    handle: usize,
    subjects: String,
}

/// Runs a generator, for all its plugins or for one. The error follows "the dynamic manifest".
pub fn generate(binary: &Path, wanted: Option<&str>) -> Result<Generated, String> {
    let mut open = lock(&OPEN);
    let known = open.iter().position(|known| known.binary == binary);
    let place = known.unwrap_or(open.len());
    if known.is_none() {
        open.push(Generator::open(binary)?);
    }
    let generator = &open[place];
    let uris = match wanted {
        Some(uri) => vec![uri.to_owned()],
        None => plugin_turtle::generated_plugins(binary, &generator.subjects)
            .map_err(|cause| format!("cannot be read: {cause}"))?,
    };
    let data = uris
        .into_iter()
        .filter_map(|uri| generator.data(&uri).map(|turtle| (uri, turtle)));
    Ok(Generated {
        subjects: generator.subjects.clone(),
        data: data.collect(),
    })
}

impl Generator {
    fn open(binary: &Path) -> Result<Self, String> {
        static NO_FEATURES: [usize; 1] = [0];
        let lacks = |_| "lacks a function of its extension".to_owned();
        // SAFETY: running such code is this process's purpose, and the symbols have the types that
        // the extension gives them. The features are an empty array.
        unsafe {
            let library = library::open(binary, RTLD_LAZY)
                .map_err(|cause| format!("is of no use, since {cause}"))?;
            let open = library.get::<Open>(c"lv2_dyn_manifest_open");
            let subjects = library.get::<GetSubjects>(c"lv2_dyn_manifest_get_subjects");
            let (open, subjects) = (open.map_err(lacks)?, subjects.map_err(lacks)?);
            let mut handle = ptr::null_mut();
            if open(&mut handle, NO_FEATURES.as_ptr().cast()) != 0 {
                return Err("refuses to open".to_owned());
            }
            let subjects = written(|file| subjects(handle, file));
            Ok(Self {
                binary: binary.to_owned(),
                library,
                handle: handle.expose_provenance(),
                subjects: subjects.ok_or("has no memory to write to")?,
            })
        }
    }

    fn data(&self, uri: &str) -> Option<String> {
        let (uri, handle) = (
            CString::new(uri).ok()?,
            ptr::with_exposed_provenance_mut(self.handle),
        );
        // SAFETY: the symbol has this type, and the handle is open.
        unsafe {
            let data = (self.library.get::<GetData>(c"lv2_dyn_manifest_get_data")).ok()?;
            written(|file| data(handle, file, uri.as_ptr()))
        }
    }
}

/// What `write` puts into a C file. Like lilv, it ignores the status that `write` returns.
fn written(write: impl FnOnce(*mut libc::FILE) -> c_int) -> Option<String> {
    let (mut text, mut size) = (ptr::null_mut(), 0);
    // SAFETY: both variables outlive the stream, and once it is closed they describe a heap block.
    unsafe {
        let file = libc::open_memstream(&raw mut text, &raw mut size);
        if file.is_null() {
            return None;
        }
        write(file);
        libc::fclose(file);
        let bytes = (!text.is_null()).then(|| slice::from_raw_parts(text.cast(), size));
        let copy = bytes.map(|bytes| String::from_utf8_lossy(bytes).into_owned());
        libc::free(text.cast());
        copy
    }
}
