//! A PipeWire daemon without sound hardware or a session manager, with one LV2 plugin in a filter chain.

use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::path::PathBuf;

use crate::{Background, Run, Sandbox, wait_until};

/// What rtkit allows a real-time thread between two sleeps, in microseconds.
const REAL_TIME_LIMIT: u32 = 200_000;
/// The format of a stream's one port.
const FORMAT: &str = "{ mediaType: audio, mediaSubtype: raw, format: F32P, rate: 48000, channels: 1, position: [ MONO ] }";

/// What a [`PipeWire`] runs.
pub struct Chain<'a> {
    /// The plugin.
    pub uri: &'a str,
    /// The symbols of its audio input and output.
    pub ports: [&'a str; 2],
    /// Its controls, as in `gain = 0.5`.
    pub controls: &'a str,
    /// The length of a block.
    pub quantum: u32,
}

/// A running daemon, ended on drop. The plugin runs on the daemon's own real-time thread.
pub struct PipeWire<'a> {
    sandbox: &'a Sandbox,
    recording: PathBuf,
    clients: Vec<Background>,
    /// The daemon.
    pub daemon: Background,
}

impl<'a> PipeWire<'a> {
    /// Starts one whose chain is loaded, but has no stream yet.
    pub fn start(sandbox: &'a Sandbox, chain: &Chain) -> Self {
        let configuration = sandbox.path("pipewire.conf");
        fs::write(&configuration, chain.configuration()).unwrap();
        let mut daemon = sandbox.command("prlimit");
        daemon.arg(format!("--rttime={REAL_TIME_LIMIT}"));
        daemon.args(["pipewire", "-c"]).arg(configuration);
        let mut pipewire = Self {
            sandbox,
            recording: sandbox.path("recording.wav"),
            clients: Vec::new(),
            daemon: daemon.start(),
        };
        pipewire.await_port("Output", "chain-out");
        pipewire
    }

    /// Plays a constant `level` through the chain, and records what comes out.
    pub fn play(&mut self, level: f32) {
        let source = self.sandbox.path("source.wav");
        let format = hound::WavSpec {
            channels: 1,
            sample_rate: 48_000,
            bits_per_sample: 32,
            sample_format: hound::SampleFormat::Float,
        };
        let mut writer = hound::WavWriter::create(&source, format).unwrap();
        (0..48_000 * 60).for_each(|_| writer.write_sample(level).unwrap());
        writer.finalize().unwrap();
        for (program, name, file) in [
            ("pw-record", "recorder", &self.recording),
            ("pw-play", "player", &source),
        ] {
            let mut client = self.sandbox.command(program);
            client.args([
                "--target",
                "0",
                "--format",
                "f32",
                "--channel-map",
                "mono",
                "--channels",
                "1",
                "--latency",
                "8192",
                "-P",
            ]);
            client.arg(format!("{{ node.name = {name} }}"));
            self.clients.push(client.arg(file).start());
        }
        for (from, to) in [("player", "chain-in"), ("chain-out", "recorder")] {
            let ports = [
                self.await_port("Output", from),
                self.await_port("Input", to),
            ];
            self.sandbox.command("pw-link").args(ports).succeed();
        }
    }

    /// Gives a stream its port, as a session manager would, and returns the port's name.
    fn await_port(&mut self, direction: &str, node: &str) -> String {
        let configuration = format!("{{ direction: {direction}, mode: dsp, format: {FORMAT} }}");
        crate::wait_for(node, || {
            self.assert_running();
            let list = self
                .sandbox
                .command("pw-link")
                .arg(format!("--{}", direction.to_lowercase()))
                .finish();
            let port = list.stdout.lines().find(|port| port.starts_with(node));
            if port.is_none() {
                self.sandbox
                    .command("pw-cli")
                    .args(["set-param", node, "PortConfig", &configuration])
                    .finish();
            }
            port.map(String::from)
        })
    }

    #[track_caller]
    fn assert_running(&mut self) {
        assert!(
            self.daemon.is_running(),
            "PipeWire ended with {:?}: {}",
            self.daemon.status(),
            self.daemon.stderr()
        );
    }

    /// Waits until `level` is among what is recorded from now on.
    #[track_caller]
    pub fn await_level(&mut self, level: f32) {
        // The recorder may still hold this many bytes of the past.
        const HELD_BACK: u64 = 65_536;
        let from = fs::metadata(&self.recording).map_or(0, |file| file.len()) + HELD_BACK;
        let stretch = level.to_le_bytes().repeat(32);
        wait_until(&format!("{level} to be recorded"), || {
            self.assert_running();
            let (mut file, mut news) = (File::open(&self.recording).unwrap(), Vec::new());
            file.seek(SeekFrom::Start(from))
                .and_then(|_| file.read_to_end(&mut news))
                .unwrap();
            news.chunks_exact(stretch.len())
                .any(|heard| heard == stretch)
        });
    }
}

impl Chain<'_> {
    fn configuration(&self) -> String {
        let Self {
            uri,
            ports: [input, output],
            controls,
            quantum,
        } = self;
        format!(
            r#"
context.properties = {{
    core.daemon = true
    core.name = pipewire-0
    support.dbus = false
    default.clock.quantum = {quantum}
    default.clock.min-quantum = {quantum}
    default.clock.max-quantum = {quantum}
}}
context.spa-libs = {{
    audio.convert.* = audioconvert/libspa-audioconvert
    support.* = support/libspa-support
}}
context.modules = [
    {{ name = libpipewire-module-rt
        args = {{ rt.prio = 20 rt.time.soft = {REAL_TIME_LIMIT} rt.time.hard = {REAL_TIME_LIMIT} }} }}
    {{ name = libpipewire-module-protocol-native }}
    {{ name = libpipewire-module-access }}
    {{ name = libpipewire-module-metadata }}
    {{ name = libpipewire-module-spa-node-factory }}
    {{ name = libpipewire-module-client-node }}
    {{ name = libpipewire-module-adapter }}
    {{ name = libpipewire-module-link-factory }}
    {{ name = libpipewire-module-filter-chain
        args = {{
            audio.channels = 1
            audio.position = [ MONO ]
            filter.graph = {{
                nodes = [ {{ type = lv2 name = plugin plugin = "{uri}" control = {{ {controls} }} }} ]
                inputs = [ "plugin:{input}" ]
                outputs = [ "plugin:{output}" ]
            }}
            capture.props = {{ node.name = chain-in }}
            playback.props = {{ node.name = chain-out }}
        }} }}
]
context.objects = [
    {{ factory = spa-node-factory
        args = {{ factory.name = support.node.driver node.name = dummy priority.driver = 20000 }} }}
]
"#
        )
    }
}
