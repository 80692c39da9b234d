//! Test signals that are the same in every process and word size.

/// A seeded source of numbers (SplitMix64).
#[derive(Clone, Debug)]
pub struct Random(u64);

impl Random {
    /// The source with this seed.
    pub fn new(seed: u64) -> Self {
        Self(seed)
    }

    /// The next 32 bits.
    pub fn bits(&mut self) -> u32 {
        self.0 = self.0.wrapping_add(0x9E37_79B9_7F4A_7C15);
        let mixed = (self.0 ^ (self.0 >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
        let mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
        (mixed >> 32) as u32
    }

    /// A number from zero up to, but not including, `limit`.
    pub fn below(&mut self, limit: usize) -> usize {
        self.bits() as usize % limit
    }

    /// A number from zero up to, but not including, one.
    pub fn unit(&mut self) -> f32 {
        (self.bits() >> 8) as f32 / 16_777_216.0
    }

    /// Fills `samples` with white noise between -0.5 and 0.5.
    pub fn fill(&mut self, samples: &mut [f32]) {
        samples.fill_with(|| self.unit() - 0.5);
    }

    /// `frames` samples of that noise.
    pub fn noise(&mut self, frames: usize) -> Vec<f32> {
        let mut samples = vec![0.0; frames];
        self.fill(&mut samples);
        samples
    }
}
