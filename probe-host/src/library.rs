//! Finding a plugin's descriptor in its library.

use std::ffi::{CStr, CString, c_char};
use std::fmt;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use libloading::os::unix::{self as dl, RTLD_LOCAL, RTLD_NOW};
use lv2_sys::{LV2_Descriptor, LV2_Feature, LV2_Lib_Descriptor};
use serde::{Deserialize, Serialize};
use shm_protocol::formats::description::{DefaultProperty, Index, Plugin, Port, STUB_FILE};

/// Why there is no instance.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Error {
    /// The plugin could not be found or loaded, for this reason.
    Load(String),
    /// Its `instantiate` returned NULL, having logged these messages.
    Refused(Vec<String>),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Load(cause) => f.write_str(cause),
            Self::Refused(log) => {
                f.write_str("it refused to instantiate")?;
                log.iter()
                    .try_for_each(|line| write!(f, ": {}", line.trim_end()))
            }
        }
    }
}

impl std::error::Error for Error {}

/// A plugin to load, and what a host would read from its Turtle.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Target {
    /// Its URI.
    pub uri: String,
    /// Its library.
    #[serde(with = "shm_protocol::formats::path_bytes")]
    pub binary: PathBuf,
    /// Its bundle folder.
    #[serde(with = "shm_protocol::formats::path_bytes")]
    pub bundle: PathBuf,
    /// Its ports, by index.
    pub ports: Vec<Port>,
    /// What a host with `state:loadDefaultState` restores after `instantiate`.
    pub default_state: Vec<DefaultProperty>,
}

impl Target {
    /// An original plugin.
    pub fn original(plugin: &Plugin) -> Self {
        Self {
            uri: plugin.uri.clone(),
            binary: plugin.binary.clone(),
            bundle: plugin.bundle.clone(),
            ports: plugin.ports.clone(),
            default_state: plugin.default_state.clone(),
        }
    }

    /// The stub for `uri` in a stub bundle.
    pub fn stub(bundle: &Path, uri: &str) -> Result<Self, Error> {
        let mut plugin = described(bundle, uri)?;
        let appended = plugin.appended_ports().map(|(_, port)| port);
        plugin.ports.extend(appended);
        Ok(Self {
            uri: uri.to_owned(),
            binary: bundle.join(STUB_FILE),
            bundle: bundle.to_owned(),
            ..Self::original(&plugin)
        })
    }

    /// The original that the stub for `uri` in a stub bundle stands in for.
    pub fn behind_stub(bundle: &Path, uri: &str) -> Result<Self, Error> {
        Ok(Self::original(&described(bundle, uri)?))
    }

    /// The stub for `uri` in whichever bundle in `folder` has it.
    pub fn stub_in(folder: &Path, uri: &str) -> Result<Self, Error> {
        let missing = || Error::Load(format!("{} has no stub for {uri}", folder.display()));
        let bundles = folder.read_dir().map_err(|_| missing())?;
        bundles
            .flatten()
            .find_map(|bundle| Self::stub(&bundle.path(), uri).ok())
            .ok_or_else(missing)
    }

    /// The bundle path as LV2 passes it, with a trailing slash.
    pub(crate) fn bundle_path(&self) -> CString {
        CString::new(self.bundle.join("").into_os_string().into_vec()).expect("a path has no NUL")
    }
}

fn described(bundle: &Path, uri: &str) -> Result<Plugin, Error> {
    let index = Index::read(bundle).map_err(Error::Load)?;
    let entry = index.plugins.iter().find(|entry| entry.uri == uri);
    let entry = entry.ok_or_else(|| format!("{} has no stub for {uri}", bundle.display()));
    entry
        .and_then(|entry| entry.read(bundle))
        .map_err(Error::Load)
}

/// Which of a library's two entry points a host uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum EntryPoint {
    /// `lv2_lib_descriptor` where it exists and else `lv2_descriptor`, as in lilv.
    #[default]
    Either,
    /// Only `lv2_descriptor`.
    Descriptor,
    /// Only `lv2_lib_descriptor`.
    LibDescriptor,
}

type DescriptorFunction = unsafe extern "C" fn(u32) -> *const LV2_Descriptor;
type LibDescriptorFunction =
    unsafe extern "C" fn(*const c_char, *const *const LV2_Feature) -> *const LV2_Lib_Descriptor;

enum Entry {
    Descriptor(DescriptorFunction),
    LibDescriptor(LV2_Lib_Descriptor),
}

/// An open plugin library. Each instance holds one, so the library is closed after its last
/// instance, as in lilv, unless another is kept.
pub struct Library {
    entry: Entry,
    _library: dl::Library,
}

// SAFETY: a library's handle is not tied to a thread, and is only read after it is opened.
unsafe impl Send for Library {}
// SAFETY: as above.
unsafe impl Sync for Library {}

impl Library {
    /// Opens the library of `target`.
    pub fn open(target: &Target, entry_point: EntryPoint) -> Result<Self, Error> {
        let failure = |what: &str| Error::Load(format!("{} {what}", target.binary.display()));
        // lilv brings it into every host, and some plugins use it without linking to it.
        // SAFETY: it is the system's own library.
        std::mem::forget(unsafe {
            dl::Library::open(Some("libm.so.6"), RTLD_NOW | dl::RTLD_GLOBAL)
        });
        // SAFETY: the plugin is assumed to be sound, its constructors included.
        let library = unsafe { dl::Library::open(Some(&target.binary), RTLD_NOW | RTLD_LOCAL) }
            .map_err(|error| {
                let cause = std::error::Error::source(&error).unwrap_or(&error);
                Error::Load(cause.to_string())
            })?;
        // SAFETY: LV2 fixes the types of both symbols.
        let (plain, with_bundle) = unsafe {
            (
                library.get::<DescriptorFunction>(c"lv2_descriptor"),
                library.get::<LibDescriptorFunction>(c"lv2_lib_descriptor"),
            )
        };
        let entry = match (entry_point, plain, with_bundle) {
            (EntryPoint::Either | EntryPoint::LibDescriptor, _, Ok(function)) => {
                let features = [std::ptr::null()];
                // SAFETY: both arguments are valid, and the result is NULL or a descriptor.
                let descriptor =
                    unsafe { function(target.bundle_path().as_ptr(), features.as_ptr()).as_ref() };
                Entry::LibDescriptor(
                    *descriptor.ok_or_else(|| failure("gave no library descriptor"))?,
                )
            }
            (EntryPoint::Either | EntryPoint::Descriptor, Ok(function), _) => {
                Entry::Descriptor(*function)
            }
            _ => return Err(failure("has no LV2 entry point")),
        };
        Ok(Self {
            entry,
            _library: library,
        })
    }

    /// The URIs of its plugins, in order.
    pub fn uris(&self) -> Vec<String> {
        self.descriptors().map(uri_of).collect()
    }

    pub(crate) fn find(&self, uri: &str) -> Option<&LV2_Descriptor> {
        self.descriptors()
            .find(|descriptor| uri_of(descriptor) == uri)
    }

    fn descriptors(&self) -> impl Iterator<Item = &LV2_Descriptor> {
        // SAFETY: any index may be asked for, and a descriptor lives as long as its library.
        (0..).map_while(|index| unsafe {
            match &self.entry {
                Entry::Descriptor(function) => function(index).as_ref(),
                Entry::LibDescriptor(library) => {
                    library.get_plugin?(library.handle, index).as_ref()
                }
            }
        })
    }
}

fn uri_of(descriptor: &LV2_Descriptor) -> String {
    // SAFETY: a descriptor's URI is a C string.
    unsafe { CStr::from_ptr(descriptor.URI) }
        .to_string_lossy()
        .into_owned()
}

impl Drop for Library {
    fn drop(&mut self) {
        if let Entry::LibDescriptor(LV2_Lib_Descriptor {
            handle,
            cleanup: Some(cleanup),
            ..
        }) = self.entry
        {
            // SAFETY: the instance that used it is gone, and the library is still open.
            unsafe { cleanup(handle) };
        }
    }
}
