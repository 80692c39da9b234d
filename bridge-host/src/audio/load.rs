//! The share of real time that the plugin takes, for `lv2bridge status`.

/// How much of the figure each timed block leaves in place.
const MEMORY: f32 = 0.95;

pub struct Load {
    /// The plugin's recent time in nanoseconds, and the frames that it made in that time.
    busy: f32,
    frames: f32,
    frames_per_nanosecond: f32,
}

impl Load {
    pub fn new(rate: f64) -> Self {
        Self {
            busy: 0.0,
            frames: 0.0,
            frames_per_nanosecond: shm_protocol::single(rate * 1e-9),
        }
    }

    /// Adds a block that took `busy` nanoseconds, and gives the new share.
    #[cold]
    pub fn add(&mut self, busy: u32, frames: u32) -> f32 {
        self.busy = self.busy * MEMORY + busy as f32;
        self.frames = self.frames * MEMORY + frames as f32;
        self.busy * self.frames_per_nanosecond / self.frames.max(1.0)
    }
}
