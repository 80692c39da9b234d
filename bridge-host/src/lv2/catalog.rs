//! The plugins that this library stands in for, as its stub bundles list them.
//!
//! `dlopen` merges linked copies of a library into one, so several bundles may share this code.

use std::cell::UnsafeCell;
use std::ffi::{CStr, CString, c_void};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, ptr};

use lv2_sys::{LV2_Descriptor, LV2_Lib_Descriptor, LV2UI_Descriptor};
use shm_protocol::formats::description::{Index, Interface, STUB_FILE};
use shm_protocol::{lock, narrow};

use super::{editor, entry};
use crate::host::log;
use crate::instance::Wrapped;
use crate::sys::process::{own_file, print};

struct Described {
    descriptor: UnsafeCell<LV2_Descriptor>,
    uri: CString,
    editor: LV2UI_Descriptor,
    _editor_uri: CString,
}

/// One stub bundle. Hosts hold pointers into it until the library is closed.
struct Bundle {
    library: LV2_Lib_Descriptor,
    path: PathBuf,
    index: Index,
    plugins: Vec<Described>,
}

// SAFETY: its pointers lead only into itself, and a descriptor changes only under `CATALOG`'s lock.
unsafe impl Send for Bundle {}
// SAFETY: as above.
unsafe impl Sync for Bundle {}

struct Catalog {
    bundles: Vec<Arc<Bundle>>,
    /// For `lv2_descriptor`: the bundle that the library was loaded from.
    own: Option<Option<Arc<Bundle>>>,
    /// And after that one, those that link to the same file.
    linked: Option<Vec<Arc<Bundle>>>,
}

const EMPTY: Catalog = Catalog {
    bundles: Vec::new(),
    own: None,
    linked: None,
};
static CATALOG: Mutex<Catalog> = Mutex::new(EMPTY);

impl Catalog {
    fn open(&mut self, path: &Path) -> Option<Arc<Bundle>> {
        let index = Index::read(path)
            .inspect_err(|reason| print(&log::line(reason)))
            .ok()?;
        if let Some(known) = self
            .bundles
            .iter()
            .find(|known| known.path == path && known.index == index)
        {
            return Some(Arc::clone(known));
        }
        let plugins = index.plugins.iter().filter_map(|entry| {
            let uri = CString::new(entry.uri.as_str()).ok()?;
            let editor_uri = CString::new(shm_protocol::rpc::editor::stub_uri(&entry.uri)).ok()?;
            Some(Described {
                editor: editor::descriptor(&editor_uri),
                _editor_uri: editor_uri,
                descriptor: entry::descriptor(&uri, &entry.interfaces).into(),
                uri,
            })
        });
        let plugins = plugins.collect();
        let bundle = Arc::new_cyclic(|bundle: &std::sync::Weak<Bundle>| Bundle {
            library: LV2_Lib_Descriptor {
                handle: bundle.as_ptr().cast_mut().cast(),
                size: narrow(size_of::<LV2_Lib_Descriptor>()),
                cleanup: Some(keep_until_unloaded),
                get_plugin: Some(get_plugin),
            },
            path: path.to_owned(),
            index,
            plugins,
        });
        self.bundles.push(Arc::clone(&bundle));
        Some(bundle)
    }

    fn own(&mut self) -> Option<Arc<Bundle>> {
        if self.own.is_none() {
            self.own = Some(own_file().and_then(|file| self.open(file.parent()?)));
        }
        self.own.clone().flatten()
    }
}

extern "C" fn keep_until_unloaded(_: *mut c_void) {}

unsafe extern "C" fn get_plugin(handle: *mut c_void, index: u32) -> *const LV2_Descriptor {
    // SAFETY: the host passes the library descriptor's handle, which is its bundle.
    let bundle = unsafe { &*handle.cast::<Bundle>() };
    bundle
        .plugins
        .get(index as usize)
        .map_or(ptr::null(), |plugin| plugin.descriptor.get())
}

/// The other bundles beside `bundle` whose stub is the same file.
fn linked_to(bundle: &Path) -> Vec<PathBuf> {
    let identity = |bundle: &Path| {
        fs::metadata(bundle.join(STUB_FILE))
            .ok()
            .map(|file| (file.dev(), file.ino()))
    };
    let (Some(own), Some(Ok(folder))) = (identity(bundle), bundle.parent().map(fs::read_dir))
    else {
        return Vec::new();
    };
    folder
        .flatten()
        .map(|entry| entry.path())
        .filter(|other| other != bundle && identity(other) == Some(own))
        .collect()
}

/// What `lv2_descriptor` gives.
pub fn descriptor(index: usize) -> *const LV2_Descriptor {
    part_of(index, |plugin| plugin.descriptor.get())
}

/// What `lv2ui_descriptor` gives. Hosts ask only for the editors that the Turtle declares.
pub fn editor(index: usize) -> *const LV2UI_Descriptor {
    part_of(index, |plugin| &raw const plugin.editor)
}

fn part_of<T>(index: usize, part: fn(&Described) -> *const T) -> *const T {
    let mut catalog = lock(&CATALOG);
    let Some(own) = catalog.own() else {
        return ptr::null();
    };
    if index >= own.plugins.len() && catalog.linked.is_none() {
        catalog.linked = Some(
            linked_to(&own.path)
                .iter()
                .filter_map(|path| catalog.open(path))
                .collect(),
        );
    }
    let bundles = [&own].into_iter().chain(catalog.linked.iter().flatten());
    bundles
        .flat_map(|bundle| &bundle.plugins)
        .nth(index)
        .map_or(ptr::null(), part)
}

/// What `lv2_lib_descriptor` gives.
pub fn library(bundle: Option<&Path>) -> *const LV2_Lib_Descriptor {
    let mut catalog = lock(&CATALOG);
    let bundle = match bundle {
        Some(path) => catalog.open(path),
        None => catalog.own(),
    };
    bundle.map_or(ptr::null(), |bundle| &raw const bundle.library)
}

/// What its stub bundle says of the plugin with this URI. Where several bundles
/// have it, `named` is the one that the host means.
pub fn describe(uri: &CStr, named: Option<&Path>) -> Result<Wrapped, String> {
    let path = {
        let catalog = lock(&CATALOG);
        let holders = catalog
            .bundles
            .iter()
            .filter(|bundle| bundle.plugins.iter().any(|plugin| *plugin.uri == *uri));
        holders
            .max_by_key(|bundle| Some(&*bundle.path) == named)
            .map(|bundle| bundle.path.clone())
    };
    let unwrapped = || {
        format!(
            "<{}> is no longer wrapped. Restart the host.",
            uri.to_string_lossy()
        )
    };
    let path = path.ok_or_else(unwrapped)?;
    // The bundle may have been replaced since the host read it.
    let index = Index::read(&path)?;
    let entry = index
        .plugins
        .iter()
        .find(|entry| entry.uri.as_bytes() == uri.to_bytes());
    let entry = entry.ok_or_else(unwrapped)?;
    Ok(Wrapped {
        uri: entry.uri.clone(),
        plugin: entry.read(&path)?,
        bundle: path,
        interfaces: entry.interfaces.clone(),
    })
}

/// Notes the interfaces that a plugin turned out to have, which an upgrade may have changed.
pub fn revise(uri: &CStr, interfaces: &[Interface]) {
    let wanted = entry::extension_data_for(interfaces);
    let catalog = lock(&CATALOG);
    for plugin in catalog
        .bundles
        .iter()
        .flat_map(|bundle| &bundle.plugins)
        .filter(|plugin| *plugin.uri == *uri)
    {
        // SAFETY: only this function writes the field, under the lock. It is one aligned word, so a
        // host that reads it meanwhile gets either function.
        unsafe {
            let field = &raw mut (*plugin.descriptor.get()).extension_data;
            if !(*field).is_some_and(|present| ptr::fn_addr_eq(present, wanted)) {
                field.write_volatile(Some(wanted));
            }
        }
    }
}

/// Frees every descriptor.
pub fn clear() {
    if let Some(mut catalog) = shm_protocol::try_lock(&CATALOG) {
        *catalog = EMPTY;
    }
}
