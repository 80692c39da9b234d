//! Plays plugins in lv2apply, and sees which libraries that host loaded.

use std::fs;
use std::process::Command;

use end_to_end::{Run, Sandbox};

/// What a host made of a short signal.
pub struct Played {
    pub samples: Vec<i32>,
    /// The dynamic linker's log for the host's own process.
    loaded: String,
}

impl Played {
    /// Plays a plugin in the sandbox's usual lv2apply.
    #[track_caller]
    pub fn of(sandbox: &Sandbox, uri: &str) -> Self {
        Self::by(sandbox, &mut sandbox.command("lv2apply"), uri)
    }

    /// Plays a mono or stereo plugin in this lv2apply.
    #[track_caller]
    pub fn by(sandbox: &Sandbox, lv2apply: &mut Command, uri: &str) -> Self {
        write_input(sandbox);
        lv2apply.args(["-i", "in.wav", "-o", "out.wav", uri]);
        lv2apply
            .env("LD_DEBUG", "files")
            .env("LD_DEBUG_OUTPUT", sandbox.path("tmp/loaded"));
        let finished = lv2apply.finish().success();
        let output = hound::WavReader::open(sandbox.path("out.wav")).unwrap();
        let samples: Vec<i32> = output.into_samples().map(Result::unwrap).collect();
        assert!(
            samples.iter().any(|&sample| sample != 0),
            "silence: {finished}"
        );
        // The host may be the child of a sandbox's launcher. No server writes such a log.
        let mut loaded = String::new();
        for log in fs::read_dir(sandbox.path("tmp")).unwrap().flatten() {
            if log.file_name().as_encoded_bytes().starts_with(b"loaded.") {
                loaded += &String::from_utf8_lossy(&fs::read(log.path()).unwrap());
                fs::remove_file(log.path()).unwrap();
            }
        }
        Self { samples, loaded }
    }

    /// The plugin libraries that the host itself loaded.
    fn plugins(&self) -> Vec<&str> {
        let lines = self
            .loaded
            .lines()
            .filter(|line| line.contains("dynamically loaded by"));
        lines.filter(|line| line.contains(".lv2/")).collect()
    }

    /// Whether the host loaded a stub, and no other plugin.
    pub fn was_bridged(&self) -> bool {
        matches!(self.plugins()[..], [only] if only.contains("/lv2bridge-stub.so"))
    }

    /// Asserts that the host ran the original itself, and got the samples of a native run.
    #[track_caller]
    #[allow(dead_code, reason = "the tests of installing share this file")]
    pub fn assert_unwrapped(&self, native: &Self) {
        let is_original = |line: &&str| !line.split(" [").next().unwrap().ends_with("-stub.so");
        assert!(self.plugins().iter().any(is_original), "it was bridged");
        assert!(self.samples == native.samples, "the samples differ");
    }

    /// Asserts that this went through the bridge, and gave the samples of a native run.
    #[track_caller]
    pub fn assert_bridges(&self, native: &Self) {
        assert!(!native.was_bridged(), "the native run was bridged");
        assert!(self.was_bridged(), "not bridged: {:?}", self.plugins());
        assert!(self.samples == native.samples, "the samples differ");
    }
}

/// Writes a short signal to `in.wav`.
pub fn write_input(sandbox: &Sandbox) {
    let format = hound::WavSpec {
        channels: 1,
        sample_rate: 48_000,
        bits_per_sample: 24,
        sample_format: hound::SampleFormat::Int,
    };
    let mut input = hound::WavWriter::create(sandbox.path("in.wav"), format).unwrap();
    (0..500).for_each(|frame| input.write_sample(frame * 7919 % 2_000_000).unwrap());
    input.finalize().unwrap();
}
