//! The output guard: replaces samples that are not finite with silence, and has a plugin that keeps making
//! them restarted.
//!
//! Most blocks have been seen to be finite while they were copied. Any other costs one pass over its outputs.
//! The inputs are looked at only for a while after a bad block, to tell a plugin that makes such samples from
//! one that passes them on.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use shm_protocol::formats::description::Plugin;
use shm_protocol::sys::finiteness::is_finite;
use shm_protocol::{try_lock, whole};

use super::engine::Engine;
use crate::host::ports::Buffers;
use crate::server::inbox::Trigger;

/// A plugin is restarted after this much bad output from finite input, in at least so many blocks.
const PATIENCE_SECONDS: f64 = 0.1;
const LEAST_BLOCKS: u32 = 3;
/// Each restart that does not help multiplies that patience by this.
const BACKOFF: u64 = 4;
/// This much sound output in a row clears the plugin's record.
const RECOVERY_SECONDS: f64 = 2.0;

#[inline(never)]
fn are_finite(ports: &[u32], buffers: &Buffers) -> bool {
    let frames = buffers.frames() as usize;
    (ports.iter()).all(|&index| buffers.signal(index, 0..frames, is_finite) != Some(false))
}

#[cold]
fn silence_bad_samples(ports: &[u32], buffers: &Buffers) {
    for &index in ports {
        buffers.signal_mut(index, 0..buffers.frames() as usize, |samples| {
            for sample in samples {
                if !f32::from_ne_bytes(*sample).is_finite() {
                    *sample = [0; 4];
                }
            }
        });
    }
}

/// What the plugin has done since its first bad block. It needs no clock: time is counted in frames.
#[derive(Default)]
struct History {
    bad_frames: u64,
    bad_blocks: u32,
    sound_frames: u64,
    restarts: u32,
}

impl History {
    /// Notes a bad block, and says why the plugin is to be restarted, if it is.
    fn note_bad(&mut self, frames: u32, has_finite_input: bool, patience: u64) -> Option<Trigger> {
        self.sound_frames = 0;
        if !has_finite_input {
            (self.bad_frames, self.bad_blocks) = (0, 0);
            return None;
        }
        self.bad_frames += u64::from(frames);
        self.bad_blocks = self.bad_blocks.saturating_add(1);
        let patience = patience.saturating_mul(BACKOFF.saturating_pow(self.restarts));
        if self.bad_frames < patience || self.bad_blocks < LEAST_BLOCKS {
            return None;
        }
        (self.bad_frames, self.bad_blocks) = (0, 0);
        self.restarts += 1;
        Some(match self.restarts {
            1 => Trigger::NotFinite,
            _ => Trigger::StillNotFinite,
        })
    }
}

pub struct Guard {
    /// Whether there has been a bad block lately.
    is_alert: AtomicBool,
    patience: u64,
    recovery: u64,
    history: Mutex<History>,
}

impl Guard {
    /// The guard, if the plugin's settings ask for one.
    pub fn new(plugin: &Plugin, rate: f64) -> Option<Self> {
        plugin.settings.guards_output().then(|| Self {
            is_alert: false.into(),
            patience: whole(rate * PATIENCE_SECONDS).into(),
            recovery: whole(rate * RECOVERY_SECONDS).into(),
            history: Mutex::default(),
        })
    }

    /// Whether the inputs are known to be finite. It comes before the block, which may overwrite them.
    #[inline(always)]
    pub fn check_inputs(&self, engine: &Engine, buffers: &Buffers) -> bool {
        self.is_alert.load(Relaxed) && are_finite(engine.layout().input_signals(), buffers)
    }

    /// Makes the outputs finite, and says whether they already were.
    #[inline(always)]
    pub fn clean(&self, engine: &Engine, buffers: &Buffers) -> bool {
        engine.has_finite_output() || are_finite(engine.layout().output_signals(), buffers) || {
            silence_bad_samples(engine.layout().output_signals(), buffers);
            false
        }
    }

    /// Makes a block's outputs finite, and says why the plugin is to be restarted, if it is.
    #[inline(always)]
    pub fn finish(
        &self,
        engine: &Engine,
        buffers: &Buffers,
        has_finite_input: bool,
    ) -> Option<Trigger> {
        let is_sound = self.clean(engine, buffers);
        if is_sound && !self.is_alert.load(Relaxed) {
            return None;
        }
        self.judge(buffers.frames(), is_sound, has_finite_input)
    }

    #[cold]
    fn judge(&self, frames: u32, is_sound: bool, has_finite_input: bool) -> Option<Trigger> {
        let mut history = try_lock(&self.history)?;
        if !is_sound {
            self.is_alert.store(true, Relaxed);
            return history.note_bad(frames, has_finite_input, self.patience);
        }
        history.sound_frames += u64::from(frames);
        if history.sound_frames >= self.recovery {
            *history = History::default();
            self.is_alert.store(false, Relaxed);
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn restarts_that_do_not_help_become_rarer_and_only_the_first_is_news() {
        let mut history = History::default();
        let restarts: Vec<_> = (1..=300)
            .filter_map(|block| Some((block, history.note_bad(10, true, 100)?)))
            .collect();
        let again = Trigger::StillNotFinite;
        assert_eq!(
            restarts,
            [(10, Trigger::NotFinite), (50, again), (210, again)]
        );
    }
}
