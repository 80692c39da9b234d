//! The floating-point mode that a plugin runs in.
//!
//! It is its caller's, unless the plugin has set one itself. Natively that would stay on the caller's
//! thread, so here it replaces the caller's for as long as the caller keeps the mode that it had then.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use shm_protocol::lock;
use shm_protocol::sys::fpu;

/// A caller's mode, and the one that the plugin has put in its place.
#[derive(Default)]
pub struct FloatMode(AtomicU64);

impl FloatMode {
    /// Runs `load` on the library `binary`. A library's initialisers, which `-ffast-math` has set a
    /// mode, run only for its first instance, so later ones start from where that was.
    pub fn after_loading<T>(binary: &Path, callers: u32, load: impl FnOnce() -> T) -> (Self, T) {
        static LOADED: Mutex<BTreeMap<PathBuf, u64>> = Mutex::new(BTreeMap::new());
        let mode = Self(lock(&LOADED).get(binary).copied().unwrap_or(0).into());
        let result = mode.lasting(callers, load);
        lock(&LOADED).insert(binary.into(), mode.0.load(Relaxed));
        (mode, result)
    }

    /// Gives this thread the mode for a caller that has `callers`, and says which that is.
    #[inline(always)]
    pub fn apply(&self, callers: u32) -> u32 {
        let [replaced, own]: [u32; 2] = bytemuck::cast(self.0.load(Relaxed));
        let mode = if callers == replaced { own } else { callers };
        fpu::set_mode(mode);
        mode
    }

    /// Runs `call` in that mode, and keeps any other that the plugin leaves behind.
    #[inline(always)]
    pub fn lasting<T>(&self, callers: u32, call: impl FnOnce() -> T) -> T {
        let before = self.apply(callers);
        let result = call();
        let after = fpu::mode();
        if after != before {
            self.0.store(bytemuck::cast([callers, after]), Relaxed);
        }
        result
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn mode_set_by_the_plugin_lasts_until_the_host_sets_another() {
        let (mode, [plain, own, hosts]) = (
            FloatMode::default(),
            [0, fpu::FLUSH_TO_ZERO, fpu::ROUND_TO_ZERO],
        );
        mode.lasting(plain, || fpu::set_mode(own));
        assert_eq!(
            [plain, hosts].map(|callers| mode.lasting(callers, fpu::mode)),
            [own, hosts]
        );
        mode.lasting(plain, || fpu::set_mode(plain));
        assert_eq!(mode.lasting(plain, fpu::mode), plain);
    }
}
