//! Sound files.

use std::path::Path;

use hound::{SampleFormat, WavReader, WavSpec, WavWriter};
use probe_host::Random;

/// Writes a tenth of a second of noise.
pub fn write_noise(path: &Path, channels: usize) {
    let spec = WavSpec {
        channels: channels.try_into().unwrap(),
        sample_rate: 48_000,
        bits_per_sample: 32,
        sample_format: SampleFormat::Float,
    };
    let mut writer = WavWriter::create(path, spec).unwrap();
    for sample in Random::new(7).noise(4800 * channels) {
        writer.write_sample(sample).unwrap();
    }
    writer.finalize().unwrap();
}

/// The interleaved samples of a file of 32-bit floats or integers.
pub fn read(path: &Path) -> Vec<f32> {
    let mut reader = WavReader::open(path).unwrap_or_else(|error| panic!("{path:?}: {error}"));
    match reader.spec().sample_format {
        SampleFormat::Float => reader.samples().map(Result::unwrap).collect(),
        SampleFormat::Int => reader
            .samples::<i32>()
            .map(|sample| sample.unwrap() as f32 / i32::MAX as f32)
            .collect(),
    }
}

pub fn is_audible(samples: &[f32]) -> bool {
    samples.iter().any(|sample| sample.abs() > 0.001)
}

#[track_caller]
pub fn assert_same(native: &[f32], bridged: &[f32], what: &str) {
    assert_eq!(native.len(), bridged.len(), "{what}: the lengths differ");
    if let Some(at) = (0..native.len()).find(|&at| native[at].to_bits() != bridged[at].to_bits()) {
        panic!(
            "{what}: sample {at} is {} natively and {} bridged",
            native[at], bridged[at]
        );
    }
}
