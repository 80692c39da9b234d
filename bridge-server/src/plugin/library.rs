//! A plugin's library, and the two ways of finding a descriptor in it.

use std::ffi::{CStr, CString, c_char, c_void};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use libloading::os::unix::{Library as Handle, RTLD_GLOBAL, RTLD_LOCAL, RTLD_NOW};
use lv2_sys::{LV2_Descriptor, LV2_Feature, LV2_Lib_Descriptor};
use shm_protocol::formats::description::Interface;
use shm_protocol::rpc::message::LIBRARY_REFUSAL;

use super::features::Features;

/// Every host has these loaded, so plugins get away with not linking to them.
const TAKEN_FOR_GRANTED: [&str; 2] = ["libm.so.6", "libstdc++.so.6"];

type DescriptorFunction = unsafe extern "C" fn(u32) -> *const LV2_Descriptor;
type LibDescriptorFunction =
    unsafe extern "C" fn(*const c_char, *const *const LV2_Feature) -> *const LV2_Lib_Descriptor;

enum Entry {
    Plain(DescriptorFunction),
    Lib(LV2_Lib_Descriptor),
}

/// What a descriptor's `extension_data` gives for each [`Interface`].
pub struct Interfaces([*const c_void; Interface::ALL.len()]);

impl Interfaces {
    #[inline(always)]
    pub fn get(&self, interface: Interface) -> *const c_void {
        self.0[interface as usize]
    }

    pub fn present(&self) -> Vec<Interface> {
        let all = Interface::ALL.into_iter();
        all.filter(|&interface| !self.get(interface).is_null())
            .collect()
    }
}

pub struct Library {
    entry: Entry,
    /// The bundle's path as LV2 wants it, with a slash at the end. Plugins keep the pointer.
    pub bundle: CString,
    _handle: Handle,
}

/// Tries to `open` a library, and again after loading each of those that it may take for granted.
pub fn with_granted<T, E>(open: impl Fn() -> Result<T, E>) -> Result<T, E> {
    TAKEN_FOR_GRANTED.iter().fold(open(), |opened, library| {
        opened.or_else(|_| {
            // SAFETY: they are the system's own libraries.
            std::mem::forget(unsafe { Handle::open(Some(*library), RTLD_NOW | RTLD_GLOBAL) });
            open()
        })
    })
}

/// Opens a library in that way. The error begins with [`LIBRARY_REFUSAL`].
///
/// # Safety
/// Its initialisers run.
pub unsafe fn open(binary: &Path, flags: std::ffi::c_int) -> Result<Handle, String> {
    // SAFETY: the caller accepts the library's code.
    let opened = with_granted(|| unsafe { Handle::open(Some(binary), flags | RTLD_LOCAL) });
    opened.map_err(|error| {
        let cause =
            std::error::Error::source(&error).map_or(error.to_string(), ToString::to_string);
        format!("{LIBRARY_REFUSAL}: {cause}")
    })
}

impl Library {
    /// Loads `binary`, which runs its initialisers. Gives it with the array of the features, which are
    /// never freed: libraries keep the first instance's in globals and use them for the next.
    pub fn open(
        binary: &Path,
        bundle: &Path,
        features: Features,
    ) -> Result<(Self, *const *const LV2_Feature), String> {
        let features = Box::leak(Box::new(features)).array();
        let bundle = CString::new(bundle.join("").as_os_str().as_bytes())
            .map_err(|error| error.to_string())?;
        // SAFETY: running the plugin's code is this process's purpose, and the symbols have LV2's types.
        unsafe {
            let handle = open(binary, RTLD_NOW)?;
            let entry =
                if let Ok(function) = handle.get::<LibDescriptorFunction>(c"lv2_lib_descriptor") {
                    let descriptor = function(bundle.as_ptr(), features).as_ref();
                    Entry::Lib(*descriptor.ok_or_else(|| {
                        format!(
                            "lv2_lib_descriptor in {} returned nothing",
                            binary.display()
                        )
                    })?)
                } else {
                    let function = handle.get::<DescriptorFunction>(c"lv2_descriptor");
                    Entry::Plain(*function.map_err(|_| {
                        format!(
                            "{} has neither of the symbols lv2_descriptor and lv2_lib_descriptor",
                            binary.display()
                        )
                    })?)
                };
            Ok((
                Self {
                    entry,
                    bundle,
                    _handle: handle,
                },
                features,
            ))
        }
    }

    /// The descriptor of the plugin with this URI, and a way to ask for its interfaces.
    pub fn descriptor<'a>(
        &'a self,
        uri: &[u8],
    ) -> Result<(&'a LV2_Descriptor, impl Fn() -> Interfaces + Copy + use<'a>), String> {
        // SAFETY: the functions are the library's, and give descriptors that live as long as it does.
        let at = |index| unsafe {
            match &self.entry {
                Entry::Plain(function) => function(index).as_ref(),
                Entry::Lib(library) => library.get_plugin?(library.handle, index).as_ref(),
            }
        };
        // Some libraries ignore the index and never return null.
        (0..=u32::from(u16::MAX))
            .map_while(at)
            .find(|descriptor| {
                !descriptor.URI.is_null()
            // SAFETY: a descriptor's URI is a terminated string.
                    && unsafe { CStr::from_ptr(descriptor.URI) }.to_bytes() == uri
            })
            .map(|descriptor| {
                let ask = |interface: Interface| match descriptor.extension_data {
                    // SAFETY: `extension_data` takes any URI.
                    Some(ask) => unsafe { ask(interface.uri().as_ptr()) },
                    None => std::ptr::null(),
                };
                (descriptor, move || Interfaces(Interface::ALL.map(ask)))
            })
            .ok_or_else(|| {
                format!(
                    "its library does not hold <{}>",
                    String::from_utf8_lossy(uri)
                )
            })
    }
}

impl Drop for Library {
    fn drop(&mut self) {
        if let Entry::Lib(LV2_Lib_Descriptor {
            cleanup: Some(cleanup),
            handle,
            ..
        }) = self.entry
        {
            // SAFETY: no instance from this library is left.
            unsafe { cleanup(handle) };
        }
    }
}
