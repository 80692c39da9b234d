//! A host's feature array, copies of its features, and the calls that those define.
//!
//! A copy has the lifetime for which the host keeps its functions and their handles valid. For the
//! features of `instantiate` that is written `'static`, and means as long as the instance.

use std::ffi::{CStr, CString, c_char, c_void};
use std::marker::PhantomData;

use lv2_sys::{
    LV2_Feature, LV2_Log_Log, LV2_Options_Option, LV2_Resize_Port_Resize, LV2_State_Free_Path,
    LV2_State_Make_Path, LV2_State_Map_Path, LV2_URI_Map_Feature, LV2_URID_Map, LV2_URID_Unmap,
    LV2_Worker_Schedule,
};
use shm_protocol::lv2::abi::{Notifier, ProgramsHost};
use shm_protocol::lv2::{options, uris};
use shm_protocol::narrow;
use shm_protocol::rpc::message::{Notice, OptionValue};

/// A host's feature array, during the call that it was passed to.
#[derive(Default)]
pub struct Features<'a>(Vec<(CString, *mut c_void)>, PhantomData<&'a ()>);

impl<'a> Features<'a> {
    /// # Safety
    /// `array` is null or terminated, and each feature's data has the type that its URI defines. The
    /// data outlives the result, and the functions and handles in it last for `'a`.
    pub unsafe fn new(mut array: *const *const LV2_Feature) -> Self {
        let mut features = Vec::new();
        // SAFETY: the caller vouches for each entry up to the end, and for its URI.
        unsafe {
            while let Some(feature) = array.as_ref().and_then(|feature| feature.as_ref()) {
                if !feature.URI.is_null() {
                    features.push((CStr::from_ptr(feature.URI).into(), feature.data));
                }
                array = array.add(1);
            }
        }
        Self(features, PhantomData)
    }

    /// A copy of the data of the feature with this URI.
    ///
    /// # Safety
    /// `T` is the structure that the feature defines.
    pub unsafe fn copy<T: Copy>(&self, uri: &CStr) -> Option<T> {
        // SAFETY: the caller vouches for the type.
        unsafe { self.pointer(uri)?.cast::<T>().as_ref() }.copied()
    }

    /// The data of the feature with this URI as it was given, which may be null.
    pub fn pointer(&self, uri: &CStr) -> Option<*mut c_void> {
        let found = self.0.iter().find(|(offered, _)| **offered == *uri);
        found.map(|&(_, data)| data)
    }

    pub fn options(&self) -> Vec<OptionValue> {
        let array = self.pointer(uris::OPTIONS).unwrap_or_default();
        // SAFETY: this feature's data is null or a terminated array of options.
        unsafe { options::read(array.cast::<LV2_Options_Option>()) }
    }

    pub fn paths(&self) -> Paths<'a> {
        // SAFETY: each field has its feature's type.
        unsafe {
            Paths {
                map: self.copy(uris::MAP_PATH),
                make: self.copy(uris::MAKE_PATH),
                free: self.copy(uris::FREE_PATH),
                lifetime: PhantomData,
            }
        }
    }

    pub fn schedule(&self) -> Option<Schedule<'a>> {
        // SAFETY: this is the feature's type.
        unsafe { self.copy(uris::WORKER_SCHEDULE) }.map(|feature| Schedule(feature, PhantomData))
    }
}

impl Features<'static> {
    pub fn services(&self) -> Services {
        // SAFETY: each field has its feature's type.
        unsafe {
            Services {
                map: self.copy(uris::URID_MAP),
                unmap: self.copy(uris::URID_UNMAP),
                uri_map: self.copy(uris::URI_MAP),
                log: self.copy(uris::LOG),
                resize: self.copy(uris::RESIZE),
                programs: self.copy(uris::PROGRAMS_HOST),
                midnam: self.copy(uris::MIDNAM_UPDATE),
                queue_draw: self.copy(uris::QUEUE_DRAW),
            }
        }
    }
}

/// The features that only `instantiate` gets. Each call gives nothing if the host lacks its feature.
#[derive(Clone, Copy)]
pub struct Services {
    map: Option<LV2_URID_Map>,
    unmap: Option<LV2_URID_Unmap>,
    uri_map: Option<LV2_URI_Map_Feature>,
    log: Option<LV2_Log_Log>,
    resize: Option<LV2_Resize_Port_Resize>,
    programs: Option<ProgramsHost>,
    midnam: Option<Notifier>,
    queue_draw: Option<Notifier>,
}

impl Services {
    pub fn can_map(&self) -> bool {
        self.map.is_some() || self.uri_map.is_some()
    }

    pub fn map(&self, uri: &CStr) -> Option<u32> {
        // SAFETY: these are the calls that the features define.
        unsafe {
            match (self.map, self.uri_map) {
                (Some(feature), _) => Some(feature.map?(feature.handle, uri.as_ptr())),
                (_, feature) => Some(feature?.uri_to_id?(
                    feature?.callback_data,
                    std::ptr::null(),
                    uri.as_ptr(),
                )),
            }
        }
    }

    pub fn unmap(&self, id: u32) -> Option<CString> {
        // SAFETY: this is the call that the feature defines, and it gives null or a terminated string.
        unsafe {
            let uri = self.unmap?.unmap?(self.unmap?.handle, id);
            (!uri.is_null()).then(|| CStr::from_ptr(uri).into())
        }
    }

    pub fn log(&self, kind: u32, text: &CStr) -> Option<i32> {
        // SAFETY: the format takes one terminated string.
        Some(unsafe { self.log?.printf?(self.log?.handle, kind, c"%s".as_ptr(), text.as_ptr()) })
    }

    pub fn can_resize(&self) -> bool {
        self.resize.is_some()
    }

    /// Asks for a larger buffer for a port, and gives the host's status.
    pub(super) fn resize(&self, port: u32, size: usize) -> Option<u32> {
        // SAFETY: this is the call that the feature defines.
        Some(unsafe { self.resize?.resize?(self.resize?.data, port, size) })
    }

    pub fn notify(&self, notice: Notice) -> Option<()> {
        // SAFETY: these are the calls that the features define.
        unsafe {
            match notice {
                Notice::QueueDraw => self.queue_draw?.notify?(self.queue_draw?.handle),
                Notice::MidnamUpdate => self.midnam?.notify?(self.midnam?.handle),
                Notice::ProgramChanged(index) => {
                    self.programs?.program_changed?(self.programs?.handle, index)
                }
                _ => {}
            }
        }
        Some(())
    }
}

/// The worker's schedule of an instance, or of one `restore`.
#[derive(Clone, Copy)]
pub struct Schedule<'a>(LV2_Worker_Schedule, PhantomData<&'a ()>);

impl Schedule<'_> {
    pub fn call(self, message: &[u8]) -> Option<u32> {
        // SAFETY: this is the call that the feature defines.
        Some(unsafe {
            self.0.schedule_work?(
                self.0.handle,
                narrow(message.len()),
                message.as_ptr().cast(),
            )
        })
    }
}

type PathFunction = Option<unsafe extern "C" fn(*mut c_void, *const c_char) -> *mut c_char>;

/// The path features of an instance, or of one `save` or `restore`.
#[derive(Clone, Copy)]
pub struct Paths<'a> {
    map: Option<LV2_State_Map_Path>,
    make: Option<LV2_State_Make_Path>,
    free: Option<LV2_State_Free_Path>,
    lifetime: PhantomData<&'a ()>,
}

impl Paths<'_> {
    pub fn can_make(&self) -> bool {
        self.make.is_some()
    }

    /// Without the feature, a path is its own abstract form.
    pub fn to_abstract(self, path: &[u8]) -> Option<CString> {
        self.map.map_or_else(
            || CString::new(path).ok(),
            |map| self.ask(map.abstract_path, map.handle, path),
        )
    }

    pub fn to_absolute(self, path: &[u8]) -> Option<CString> {
        self.map.map_or_else(
            || CString::new(path).ok(),
            |map| self.ask(map.absolute_path, map.handle, path),
        )
    }

    pub fn make(&self, path: &[u8]) -> Option<CString> {
        self.make
            .and_then(|make| self.ask(make.path, make.handle, path))
    }

    fn ask(&self, function: PathFunction, handle: *mut c_void, path: &[u8]) -> Option<CString> {
        let path = CString::new(path).ok()?;
        // SAFETY: each of these functions takes a path, and gives null or one that is ours to free.
        unsafe {
            let answer =
                Some(function?(handle, path.as_ptr())).filter(|answer| !answer.is_null())?;
            let copy = CStr::from_ptr(answer).into();
            match self.free {
                Some(LV2_State_Free_Path {
                    handle,
                    free_path: Some(free),
                }) => free(handle, answer),
                _ => libc::free(answer.cast()),
            }
            Some(copy)
        }
    }
}

macro_rules! usable_from_any_thread {
    ($($feature:ty),*) => {$(
        // SAFETY: LV2 lets a plugin use its features from its own threads.
        unsafe impl Send for $feature {}
        // SAFETY: as above.
        unsafe impl Sync for $feature {}
    )*};
}
usable_from_any_thread!(Services, Schedule<'_>, Paths<'_>);
