//! Libraries that are loaded only when an editor opens, so that stub and server link libc alone.

use std::ffi::{CStr, c_int, c_void};
use std::ptr::NonNull;

/// A library that stays loaded for good: toolkits and editors do not survive being unloaded.
#[derive(Clone, Copy)]
pub struct Resident(NonNull<c_void>);

impl Resident {
    /// Loads a library with these further `dlopen` flags. The error is the loader's.
    ///
    /// # Safety
    /// It runs the library's initialisers.
    pub unsafe fn open(name: &CStr, flags: c_int) -> Result<Self, String> {
        // SAFETY: the name is terminated, and the caller vouches for the library.
        let handle = unsafe { libc::dlopen(name.as_ptr(), libc::RTLD_NOW | flags) };
        NonNull::new(handle).map(Self).ok_or_else(loader_error)
    }

    /// The address of a symbol in it, or in a library that it needs.
    pub fn symbol(self, name: &CStr) -> Result<NonNull<c_void>, String> {
        // SAFETY: the handle is never closed, and the name is terminated.
        NonNull::new(unsafe { libc::dlsym(self.0.as_ptr(), name.as_ptr()) })
            .ok_or_else(loader_error)
    }
}

fn loader_error() -> String {
    // SAFETY: the result is null, or a terminated string that lasts until this thread's next call.
    unsafe {
        NonNull::new(libc::dlerror()).map_or_else(String::new, |text| {
            CStr::from_ptr(text.as_ptr()).to_string_lossy().into_owned()
        })
    }
}

/// Declares a table of C functions, each with its symbol, and `find`, which fills it from a
/// [`Resident`]. Whoever calls one of them vouches for its declared type.
#[macro_export]
macro_rules! functions {
    ($table:ident { $($name:ident = $symbol:literal ($($argument:ty),*) $(-> $result:ty)?;)* }) => {
        struct $table {
            $($name: unsafe extern "C" fn($($argument),*) $(-> $result)?,)*
        }

        impl $table {
            fn find(library: $crate::rpc::editor::functions::Resident) -> Result<Self, String> {
                Ok(Self {$(
                    // SAFETY: any address but null is a valid function pointer, until it is called.
                    $name: unsafe {
                        std::mem::transmute::<
                            std::ptr::NonNull<std::ffi::c_void>,
                            unsafe extern "C" fn($($argument),*) $(-> $result)?,
                        >(library.symbol($symbol)?)
                    },
                )*})
            }
        }
    };
}
