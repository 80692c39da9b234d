//! Saving and restoring a plugin's state.

use std::ffi::c_void;
use std::fmt;
use std::path::Path;

use lv2_sys::LV2_State_Interface;
use serde::{Deserialize, Serialize};
use shm_protocol::formats::description::{DefaultProperty, Interface};
use shm_protocol::lv2::uris;

use crate::feature::FeatureArray;
use crate::paths::Paths;
use crate::urid::{self, Uri};
use crate::{Atom, Feature, Remote, Worker, handle_of, owned_bytes};

/// One property of a [`State`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Property {
    /// The URI of its key.
    pub key: String,
    /// The URI of its type.
    pub kind: String,
    /// Its `LV2_State_Flags`.
    pub flags: u32,
    /// Its value.
    #[serde(with = "serde_bytes")]
    pub value: Vec<u8>,
}

impl Property {
    /// `LV2_STATE_IS_POD | LV2_STATE_IS_PORTABLE`, which is also what this host asks for.
    pub const PORTABLE: u32 = 3;

    /// A portable property.
    pub fn new(key: &(impl Uri + ?Sized), value: Atom) -> Self {
        Self {
            key: key.text().to_owned(),
            kind: urid::unmap(value.kind).unwrap_or_default(),
            flags: Self::PORTABLE,
            value: value.body,
        }
    }
}

/// What a plugin stored.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct State {
    /// Its properties, in the order in which they were stored.
    pub properties: Vec<Property>,
}

impl State {
    /// The property with this key. If it was stored twice, the later one.
    pub fn get(&self, key: &(impl Uri + ?Sized)) -> Option<&Property> {
        self.properties
            .iter()
            .rfind(|property| property.key == key.text())
    }

    pub(crate) fn from_default(properties: &[DefaultProperty]) -> Self {
        let mapped =
            |property: &DefaultProperty| Property::new(&property.key, (&property.value).into());
        Self {
            properties: properties.iter().map(mapped).collect(),
        }
    }
}

/// Why a state was not saved or restored.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum StateError {
    /// The plugin has no state interface.
    NoInterface,
    /// `save` returned this status, having stored this much.
    Save(u32, State),
    /// `restore` returned this status.
    Restore(u32),
}

impl fmt::Display for StateError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoInterface => f.write_str("the plugin has no state"),
            Self::Save(status, _) => write!(f, "save failed with status {status}"),
            Self::Restore(status) => write!(f, "restore failed with status {status}"),
        }
    }
}

impl std::error::Error for StateError {}

impl Remote {
    /// Saves the state without a folder: paths stay as they are.
    pub fn save(&self) -> Result<State, StateError> {
        self.save_with(&Paths::new(None))
    }

    /// Saves the state into `folder`: `makePath` leads there, and paths within it become relative.
    pub fn save_in(&self, folder: &Path) -> Result<State, StateError> {
        self.save_with(&Paths::new(Some(folder)))
    }

    /// Restores a state without a folder. LV2 allows this beside `run` only with `threadSafeRestore`.
    pub fn restore(&self, state: &State) -> Result<(), StateError> {
        self.restore_with(state, &Paths::new(None))
    }

    /// Restores a state whose relative paths start at `folder`.
    pub fn restore_from(&self, state: &State, folder: &Path) -> Result<(), StateError> {
        self.restore_with(state, &Paths::new(Some(folder)))
    }

    fn state_interface(&self) -> Option<&LV2_State_Interface> {
        // SAFETY: the type is this interface's.
        unsafe { self.interface(Interface::State) }
    }

    fn path_features(&self, paths: &Paths) -> FeatureArray {
        let mut features = FeatureArray::new();
        for feature in &self.0.host.features {
            paths.offer(feature, &mut features);
        }
        features
    }

    fn save_with(&self, paths: &Paths) -> Result<State, StateError> {
        let save = self
            .state_interface()
            .and_then(|state| state.save)
            .ok_or(StateError::NoInterface)?;
        let features = self.path_features(paths);
        let mut state = State::default();
        let sink = (&raw mut state).cast();
        // SAFETY: the instance lives, and `store` gets the handle that it expects.
        match unsafe {
            save(
                self.handle(),
                Some(store),
                sink,
                Property::PORTABLE,
                features.as_ptr(),
            )
        } {
            0 => Ok(state),
            status => Err(StateError::Save(status, state)),
        }
    }

    fn restore_with(&self, state: &State, paths: &Paths) -> Result<(), StateError> {
        let restore = self
            .state_interface()
            .and_then(|state| state.restore)
            .ok_or(StateError::NoInterface)?;
        let mut features = self.path_features(paths);
        let host = &self.0.host;
        if host.worker != Worker::None && host.features.contains(&Feature::ThreadSafeRestore) {
            features.add(uris::WORKER_SCHEDULE, self.callbacks().work.feature());
        }
        // SAFETY: the instance lives, and `retrieve` gets the handle that it expects.
        match unsafe {
            restore(
                self.handle(),
                Some(retrieve),
                handle_of(state),
                0,
                features.as_ptr(),
            )
        } {
            0 => Ok(()),
            status => Err(StateError::Restore(status)),
        }
    }
}

unsafe extern "C" fn store(
    handle: *mut c_void,
    key: u32,
    value: *const c_void,
    size: usize,
    kind: u32,
    flags: u32,
) -> u32 {
    let [key, kind] = [key, kind].map(|urid| urid::unmap(urid).unwrap_or_default());
    // SAFETY: the plugin passes the handle that `save` got, and a value of that size.
    unsafe {
        let value = owned_bytes(value, size);
        (*handle.cast::<State>()).properties.push(Property {
            key,
            kind,
            flags,
            value,
        });
    }
    0
}

unsafe extern "C" fn retrieve(
    handle: *mut c_void,
    key: u32,
    size: *mut usize,
    kind: *mut u32,
    flags: *mut u32,
) -> *const c_void {
    // SAFETY: the plugin passes the handle that `restore` got.
    let state = unsafe { &*handle.cast::<State>() };
    let Some(property) = urid::unmap(key).and_then(|key| state.get(&key)) else {
        return std::ptr::null();
    };
    // SAFETY: each of these is NULL or the plugin's variable.
    unsafe {
        if let Some(size) = size.as_mut() {
            *size = property.value.len();
        }
        for (place, value) in [(kind, urid::map(&property.kind)), (flags, property.flags)] {
            if let Some(place) = place.as_mut() {
                *place = value;
            }
        }
    }
    // Plugins read an empty value as a string, and an empty vector has no address to read.
    if property.value.is_empty() {
        c"".as_ptr().cast()
    } else {
        property.value.as_ptr().cast()
    }
}
