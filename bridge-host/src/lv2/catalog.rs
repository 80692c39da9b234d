//! The plugins that this library stands in for, as its stub bundles list them.
//!
//! The bundles in one folder share one file of this library by hard links, and `dlopen` loads it
//! once for them all. `lv2_descriptor` is not told which bundle is meant, so it lists every one.

use std::cell::UnsafeCell;
use std::ffi::{CStr, CString, c_void};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::{fs, ptr};

use lv2_sys::{LV2_Descriptor, LV2_Lib_Descriptor, LV2UI_Descriptor};
use shm_protocol::formats::description::{Index, Interface, STUB_FILE};
use shm_protocol::{lock, narrow};

use super::unwrapped::{self, Sibling};
use super::{bridged, editor, entry};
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
    siblings: Vec<Arc<Sibling>>,
    editors: Vec<Arc<unwrapped::Editor>>,
}

impl Bundle {
    fn descriptors(&self) -> impl Iterator<Item = *const LV2_Descriptor> {
        let wrapped = self
            .plugins
            .iter()
            .map(|it| it.descriptor.get().cast_const());
        wrapped.chain(self.siblings.iter().map(|it| it.descriptor()))
    }

    fn editor_descriptors(&self) -> impl Iterator<Item = *const LV2UI_Descriptor> {
        let wrapped = self.plugins.iter().map(|it| &raw const it.editor);
        wrapped.chain(self.editors.iter().map(|it| it.descriptor()))
    }
}

// SAFETY: its pointers lead only into itself, and a descriptor changes only under `CATALOG`'s lock.
unsafe impl Send for Bundle {}
// SAFETY: as above.
unsafe impl Sync for Bundle {}

struct Catalog {
    /// The bundles as they were last read, in the order that they were first opened.
    bundles: Vec<Arc<Bundle>>,
    /// Earlier readings of them, into which a host may still point.
    replaced: Vec<Arc<Bundle>>,
    /// The bundle that the library was loaded from, and the identity of the library's file.
    own: Option<(PathBuf, Option<FileIdentity>)>,
}

/// A device and an inode.
type FileIdentity = (u64, u64);

const EMPTY: Catalog = Catalog {
    bundles: Vec::new(),
    replaced: Vec::new(),
    own: None,
};
static CATALOG: Mutex<Catalog> = Mutex::new(EMPTY);

impl Catalog {
    fn open(&mut self, path: &Path) -> Option<Arc<Bundle>> {
        let index = Index::read(path)
            .inspect_err(|reason| print(&log::line(reason)))
            .ok()?;
        let place = self.bundles.iter().position(|known| known.path == path);
        if let Some(place) = place.filter(|&place| self.bundles[place].index == index) {
            return Some(Arc::clone(&self.bundles[place]));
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
        let siblings: Vec<_> = (index.siblings.iter())
            .filter_map(|entry| Sibling::new(path, entry))
            .collect();
        let editors = (index.editors.iter())
            .filter_map(|listed| unwrapped::Editor::new(listed, &siblings, wraps))
            .collect();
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
            siblings,
            editors,
        });
        match place.map(|place| &mut self.bundles[place]) {
            Some(known) => (self.replaced).push(std::mem::replace(known, Arc::clone(&bundle))),
            None => self.bundles.push(Arc::clone(&bundle)),
        }
        Some(bundle)
    }

    fn own(&mut self) -> Option<Arc<Bundle>> {
        if self.own.is_none() {
            let path = own_file()?.parent()?.to_owned();
            self.own = Some((path.clone(), stub_identity(&path)));
            return self.open(&path);
        }
        let (path, _) = self.own.as_ref()?;
        self.bundles.iter().find(|it| it.path == *path).cloned()
    }

    /// Opens the bundles beside the library's own that link to the same file. A host that uses
    /// `lv2_lib_descriptor` has named its bundle, and never gets this far.
    fn open_linked(&mut self) -> Option<()> {
        let (own, identity) = self.own.clone()?;
        for entry in fs::read_dir(own.parent()?).ok()?.flatten() {
            let path = entry.path();
            if self.bundles.iter().all(|known| known.path != path)
                && stub_identity(&path) == Some(identity?)
            {
                self.open(&path);
            }
        }
        Some(())
    }
}

fn stub_identity(bundle: &Path) -> Option<FileIdentity> {
    let file = fs::metadata(bundle.join(STUB_FILE)).ok()?;
    Some((file.dev(), file.ino()))
}

extern "C" fn keep_until_unloaded(_: *mut c_void) {}

unsafe extern "C" fn get_plugin(handle: *mut c_void, index: u32) -> *const LV2_Descriptor {
    // SAFETY: the host passes the library descriptor's handle, which is its bundle.
    let bundle = unsafe { &*handle.cast::<Bundle>() };
    (bundle.descriptors().nth(index as usize)).unwrap_or(ptr::null())
}

/// What `lv2_descriptor` gives.
pub fn descriptor(index: usize) -> *const LV2_Descriptor {
    find(|bundles| bundles.iter().flat_map(|it| it.descriptors()).nth(index))
}

/// What `lv2ui_descriptor` gives. Hosts ask only for the editors that the Turtle declares.
pub fn editor(index: usize) -> *const LV2UI_Descriptor {
    find(|bundles| (bundles.iter().flat_map(|it| it.editor_descriptors())).nth(index))
}

fn find<T>(among: impl Fn(&[Arc<Bundle>]) -> Option<*const T>) -> *const T {
    let mut catalog = lock(&CATALOG);
    catalog.own();
    let found = among(&catalog.bundles).or_else(|| {
        catalog.open_linked();
        among(&catalog.bundles)
    });
    found.unwrap_or(ptr::null())
}

/// Whether a bundle that the host has opened wraps this plugin.
fn wraps(uri: &str) -> bool {
    let catalog = lock(&CATALOG);
    let mut entries = catalog.bundles.iter().flat_map(|it| &it.index.plugins);
    entries.any(|entry| entry.uri == uri)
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
        let holders = (catalog.replaced.iter().chain(&catalog.bundles))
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
    let mut plugin = entry.read(&path)?;
    plugin.suit_host();
    Ok(Wrapped {
        uri: entry.uri.clone(),
        plugin,
        bundle: path,
        interfaces: entry.interfaces.clone(),
    })
}

/// Notes the interfaces that a plugin turned out to have, which an upgrade may have changed.
pub fn revise(uri: &CStr, interfaces: &[Interface]) {
    let wanted = bridged::extension_data_for(interfaces);
    let catalog = lock(&CATALOG);
    for plugin in (catalog.bundles.iter().chain(&catalog.replaced))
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
