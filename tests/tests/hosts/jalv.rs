//! jalv, playing live on a JACK server without sound hardware.

use std::process::Command;
use std::sync::{Mutex, MutexGuard, PoisonError};

use end_to_end::{Background, Jack, Run, Sandbox, debian_root, process, wait_for, wait_until};
use probe_host::status;

use crate::{AMP, DELAY, SAMPLER, sound};

/// Clients of one name that start at once collide, even on different servers.
static TURN: Mutex<()> = Mutex::new(());

struct Studio {
    jack: Jack,
    sandbox: Sandbox,
    _turn: MutexGuard<'static, ()>,
}

impl Studio {
    fn with_wrapped(bundle: &str, arguments: &[&str]) -> Self {
        let sandbox = Sandbox::with_bundles(&[bundle]);
        sandbox.wrap(arguments);
        Self {
            _turn: TURN.lock().unwrap_or_else(PoisonError::into_inner),
            jack: Jack::start(&sandbox, 512),
            sandbox,
        }
    }

    fn client(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let mut command = self.sandbox.command(words.next().unwrap());
        command.envs(self.jack.env()).args(words);
        command
    }

    fn jalv(&self, arguments: &str) -> Background {
        self.client(&format!("jalv -n plugin {arguments}")).start()
    }

    fn connect(&self, from: &str, to: &str) {
        let line = format!("jack_connect {from} {to}");
        wait_until(&line, || self.client(&line).finish().status.success());
    }

    /// Records until a second of these ports, interleaved, satisfies `holds`. A loaded machine may
    /// drop cycles, so one recording proves no fault.
    #[track_caller]
    fn hear(&self, what: &str, ports: &str, holds: impl Fn(&[f32]) -> bool) {
        wait_until(what, || {
            let recorded = self
                .client(&format!(
                    "jack_rec -f heard.wav -d 1 -b 32 -B 131072 {ports}"
                ))
                .finish();
            recorded.status.success() && holds(&sound::read(&self.sandbox.path("heard.wav")))
        });
    }

    /// Waits until the plugin's output is a tenth of the sine, `delay` frames later.
    #[track_caller]
    fn hear_attenuated_sine(&self, delay: usize) {
        self.hear(
            "the sine at a tenth of its level",
            "sine:output1 plugin:out",
            |samples| {
                let frames = samples.as_chunks::<2>().0;
                let right = frames
                    .iter()
                    .zip(&frames[delay..])
                    .filter(|([input, _], [_, output])| (input * 0.1 - output).abs() < 1e-6);
                sound::is_audible(samples) && right.count() > frames.len() * 3 / 4
            },
        );
    }

    fn attenuate_a_sine(&self) -> [Background; 2] {
        let clients = [
            self.jalv(&format!("-c gain=-20 {AMP}")),
            self.client("jack_simple_client sine").start(),
        ];
        self.connect("sine:output1", "plugin:in");
        clients
    }
}

#[test]
fn jalv_plays_on_through_a_killed_server_and_a_longer_period() {
    let studio = Studio::with_wrapped("eg-amp.lv2", &[AMP]);
    let [mut jalv, _sine] = studio.attenuate_a_sine();
    studio.hear_attenuated_sine(0);
    assert!(!process::mappings(jalv.pid()).contains("/amp.so"));

    let server = wait_for("the server", || process::servers(jalv.pid()).pop());
    process::signal(server, process::Signal::SIGKILL);
    studio.hear_attenuated_sine(0);
    assert_eq!(status::of_host(jalv.pid()).unwrap()[0].restarts, 1);

    studio.client("jack_bufsize 2048").succeed();
    studio.hear_attenuated_sine(0);
    assert!(jalv.is_running());
}

#[test]
fn jalv_plays_a_pipelined_plugin_one_period_late() {
    let studio = Studio::with_wrapped("eg-amp.lv2", &["--mode", "pipelined", AMP]);
    let [jalv, _sine] = studio.attenuate_a_sine();
    studio.hear_attenuated_sine(512);
    assert_eq!(status::of_host(jalv.pid()).unwrap()[0].added_latency, 512);
}

#[test]
fn jalv_plays_a_sampler_from_midi_with_its_default_sample() {
    let studio = Studio::with_wrapped("eg-sampler.lv2", &[SAMPLER]);
    let jalv = studio.jalv(SAMPLER);
    let _notes = studio.client("jack_midiseq notes 12000 0 60 6000").start();
    studio.connect("notes:out", "plugin:control");
    studio.hear("the sample", "plugin:out", sound::is_audible);
    assert_eq!(process::servers(jalv.pid()).len(), 1);
    assert_eq!(studio.sandbox.reports(), []);
}

#[test]
fn jalv_plays_an_arm64_plugin_through_a_killed_server() {
    let bundle = debian_root("arm64").join("usr/lib/lv2/mda.lv2");
    let studio = Studio::with_wrapped("mda.lv2", &[bundle.to_str().unwrap()]);
    let (jalv, _sine) = (
        studio.jalv(DELAY),
        studio.client("jack_simple_client sine").start(),
    );
    studio.connect("sine:output1", "plugin:left_in");
    for restarts in 0..2 {
        studio.hear("the delay", "plugin:left_out", sound::is_audible);
        let status = status::of_host(jalv.pid()).unwrap().remove(0);
        let server = status.server_pid.unwrap();
        assert!(status.restarts == restarts && process::mappings(server).contains("qemu-aarch64"));
        process::signal(server, process::Signal::SIGKILL);
    }
}
