//! The state extension's path features, for one folder.

use std::ffi::{CStr, OsStr, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use lv2_sys::{LV2_State_Free_Path, LV2_State_Make_Path, LV2_State_Map_Path};
use shm_protocol::lv2::uris;

use crate::feature::FeatureArray;
use crate::{Feature, handle_of};

/// A path within the folder is stored relative to it, and any other as it is.
pub(crate) struct Paths {
    folder: Option<PathBuf>,
}

impl Paths {
    pub fn new(folder: Option<&Path>) -> Self {
        Self {
            folder: folder.map(Path::to_owned),
        }
    }

    /// Adds `feature` if it is one of these. `self` must outlive `array`.
    pub fn offer(&self, feature: &Feature, array: &mut FeatureArray) {
        let handle = handle_of(self);
        match feature {
            Feature::MapPath => array.add(
                uris::MAP_PATH,
                LV2_State_Map_Path {
                    handle,
                    abstract_path: Some(abstract_path),
                    absolute_path: Some(absolute_path),
                },
            ),
            Feature::MakePath if self.folder.is_some() => {
                array.add(
                    uris::MAKE_PATH,
                    LV2_State_Make_Path {
                        handle,
                        path: Some(make_path),
                    },
                );
            }
            Feature::FreePath => {
                array.add(
                    uris::FREE_PATH,
                    LV2_State_Free_Path {
                        handle,
                        free_path: Some(free_path),
                    },
                );
            }
            _ => {}
        }
    }
}

/// Applies `change` to the folder and a path, and returns a string for the plugin to free.
///
/// # Safety
/// `handle` points to a live [`Paths`], and `path` is NULL or a C string.
unsafe fn convert(
    handle: *mut c_void,
    path: *const c_char,
    change: fn(&Path, &Path) -> PathBuf,
) -> *mut c_char {
    let path = if path.is_null() { c"".as_ptr() } else { path };
    // SAFETY: the caller's promise.
    let (paths, path) = unsafe { (&*handle.cast::<Paths>(), CStr::from_ptr(path)) };
    let path = Path::new(OsStr::from_bytes(path.to_bytes()));
    let result = match &paths.folder {
        Some(folder) if !path.as_os_str().is_empty() => change(folder, path),
        _ => path.to_owned(),
    };
    let bytes = result.as_os_str().as_bytes();
    // SAFETY: strndup reads no more than that many bytes.
    unsafe { libc::strndup(bytes.as_ptr().cast(), bytes.len()) }
}

unsafe extern "C" fn abstract_path(handle: *mut c_void, path: *const c_char) -> *mut c_char {
    // SAFETY: the plugin passes the feature's handle and a path.
    unsafe {
        convert(handle, path, |folder, path| {
            path.strip_prefix(folder).unwrap_or(path).to_owned()
        })
    }
}

unsafe extern "C" fn absolute_path(handle: *mut c_void, path: *const c_char) -> *mut c_char {
    // SAFETY: as above.
    unsafe { convert(handle, path, |folder, path| folder.join(path)) }
}

unsafe extern "C" fn make_path(handle: *mut c_void, path: *const c_char) -> *mut c_char {
    let make = |folder: &Path, path: &Path| {
        let path = folder.join(path);
        // The plugin finds out when it opens the file.
        let _ = path.parent().map(std::fs::create_dir_all);
        path
    };
    // SAFETY: as above.
    unsafe { convert(handle, path, make) }
}

unsafe extern "C" fn free_path(_: *mut c_void, path: *mut c_char) {
    // SAFETY: the plugin passes a string that `convert` made.
    unsafe { libc::free(path.cast()) };
}
