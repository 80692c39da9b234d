//! Everything in which one host differs from another.

use std::collections::BTreeSet;
use std::ffi::CStr;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};
use shm_protocol::lv2::uris;

use crate::urid::Uri;
use crate::{AtomWiring, AudioWiring, EntryPoint, Feature, Opt, Wiring, Worker};

/// How a host treats its plugins. Start from a preset and change what matters.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Host {
    /// The sample rate passed to `instantiate`.
    pub sample_rate: f64,
    /// What it offers.
    pub features: BTreeSet<Feature>,
    /// What it states, if it offers [`Feature::Options`].
    pub options: Vec<Opt>,
    /// Where work runs.
    pub worker: Worker,
    /// Which buffers the ports get.
    pub wiring: Wiring,
    /// How it finds a descriptor.
    pub entry_point: EntryPoint,
    /// Where `state:makePath` leads outside `save`.
    pub scratch_folder: Option<PathBuf>,
    /// Whether `end_run` gets a pointer that is not the instance, as in PipeWire.
    pub wrong_end_run_handle: bool,
}

const RATE: f32 = 48_000.0;
const ALL_BLOCK_CLAIMS: [&CStr; 3] = [
    uris::BOUNDED_BLOCK_LENGTH,
    uris::FIXED_BLOCK_LENGTH,
    uris::POWER_OF_2_BLOCK_LENGTH,
];

impl Host {
    /// A host at 48 kHz with no features at all, and a buffer for every port.
    pub fn bare() -> Self {
        Self {
            sample_rate: RATE.into(),
            features: BTreeSet::new(),
            options: Vec::new(),
            worker: Worker::None,
            wiring: Wiring::default(),
            entry_point: EntryPoint::Either,
            scratch_folder: None,
            wrong_end_run_handle: false,
        }
    }

    /// A host that offers only `urid:map`.
    pub fn urid_map_only() -> Self {
        Self::bare().with(Feature::UridMap)
    }

    /// A host with every feature. It runs work in line, and states blocks of 0 to 8192 frames,
    /// nominally 256.
    pub fn full() -> Self {
        use Feature::*;
        let features = [
            UridMap,
            UridUnmap,
            UriMap,
            Event,
            Log,
            Resize,
            MapPath,
            MakePath,
            FreePath,
            LoadDefaultState,
            ThreadSafeRestore,
            Programs,
            Midnam,
            InlineDisplay,
        ];
        let host = Self {
            features: features.into(),
            worker: Worker::InLine,
            ..Self::bare()
        };
        let sequence_size = host.wiring.atom_bytes.cast_signed();
        host.claiming(&[uris::BOUNDED_BLOCK_LENGTH])
            .block_lengths(0, 8192)
            .nominal_block_length(256)
            .option(Opt::int(uris::SEQUENCE_SIZE, sequence_size))
            .option(Opt::float(uris::SAMPLE_RATE, RATE))
    }

    /// lv2apply: no features, and atom ports left NULL. It runs one frame at a time.
    pub fn lv2apply() -> Self {
        Self::bare().atoms(AtomWiring::Null)
    }

    /// lv2bench: no options, and one buffer of 1,024 bytes for all atom ports.
    pub fn lv2bench() -> Self {
        Self::gstreamer().atoms(AtomWiring::Shared(1024))
    }

    /// ffmpeg: no options and no worker, yet every block-length claim, and audio in place.
    pub fn ffmpeg() -> Self {
        Self::gstreamer()
            .claiming(&ALL_BLOCK_CLAIMS)
            .audio(AudioWiring::InPlace)
    }

    /// GStreamer: the URID map and nothing else.
    pub fn gstreamer() -> Self {
        Self::urid_map_only().with(Feature::UridUnmap)
    }

    /// PipeWire: every block-length claim beside lengths of 1 to 8192, one empty atom for all atom
    /// ports, and a wrong handle in `end_run`.
    pub fn pipewire() -> Self {
        Self {
            worker: Worker::Threaded,
            wrong_end_run_handle: true,
            ..Self::gstreamer()
        }
        .claiming(&ALL_BLOCK_CLAIMS)
        .block_lengths(1, 8192)
        .atoms(AtomWiring::OneEmptyAtom)
    }

    /// Qtractor: states `period` as the minimum, and then runs slices of 64 frames.
    pub fn qtractor(period: i32) -> Self {
        Self::full()
            .worker(Worker::Threaded)
            .block_lengths(period, period)
            .nominal_block_length(period)
    }

    /// jalv: states `period` as the only length, and aligns atom buffers to four bytes.
    pub fn jalv(period: i32) -> Self {
        let mut host = Self::qtractor(period).claiming(&ALL_BLOCK_CLAIMS);
        host.options
            .retain(|option| option.key != uris::NOMINAL_BLOCK_LENGTH.text());
        host.wiring.misaligned_atoms = true;
        host
    }

    /// Ardour during an export: states 1 to 8192, reconnects ports each cycle, and works in line.
    /// Its latency probe is [`Wiring::ardour_latency_probe`].
    pub fn ardour(period: i32) -> Self {
        let mut host = Self::full()
            .block_lengths(1, 8192)
            .nominal_block_length(period);
        host.wiring.reconnect_each_block = true;
        host.audio(AudioWiring::InPlace)
    }

    /// Also offers `feature`.
    pub fn with(mut self, feature: Feature) -> Self {
        self.features.insert(feature);
        self
    }

    /// No longer offers `feature`.
    pub fn without(mut self, feature: Feature) -> Self {
        self.features.remove(&feature);
        self
    }

    /// Also offers these features without data.
    pub fn claiming(mut self, uris: &[&CStr]) -> Self {
        self.features
            .extend(uris.iter().copied().map(Feature::claim));
        self
    }

    /// States `option`, in place of any with its key.
    pub fn option(mut self, option: Opt) -> Self {
        self.options
            .retain(|old| (&old.key, old.port) != (&option.key, option.port));
        self.options.push(option);
        self.with(Feature::Options)
    }

    /// States the shortest and longest block.
    pub fn block_lengths(self, min: i32, max: i32) -> Self {
        self.option(Opt::int(uris::MIN_BLOCK_LENGTH, min))
            .option(Opt::int(uris::MAX_BLOCK_LENGTH, max))
    }

    /// States the usual block length.
    pub fn nominal_block_length(self, frames: i32) -> Self {
        self.option(Opt::int(uris::NOMINAL_BLOCK_LENGTH, frames))
    }

    /// Runs work there.
    pub fn worker(self, worker: Worker) -> Self {
        Self { worker, ..self }
    }

    /// Wires audio ports so.
    pub fn audio(mut self, audio: AudioWiring) -> Self {
        self.wiring.audio = audio;
        self
    }

    /// Wires atom ports so.
    pub fn atoms(mut self, atoms: AtomWiring) -> Self {
        self.wiring.atoms = atoms;
        self
    }
}
