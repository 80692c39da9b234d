//! Hosts that turn one sound file into another.

use std::ffi::OsStr;
use std::fs;
use std::os::unix::fs::symlink;
use std::path::Path;
use std::process::Command;

use end_to_end::{Run, Sandbox, i386_root};
use probe_host::Target;
use shm_protocol::formats::description::PortKind;

use crate::{AMP, DELAY, SAMPLER, sides, sound};

const BUNDLES: [&str; 8] = [
    "mda.lv2",
    "eg-amp.lv2",
    "eg-fifths.lv2",
    "eg-metro.lv2",
    "eg-midigate.lv2",
    "eg-params.lv2",
    "eg-sampler.lv2",
    "eg-scope.lv2",
];

/// Makes the command that plays `in.wav` through a plugin into `out.wav`.
type Host = fn(&Sandbox, &str) -> Command;

fn lv2apply_at(sandbox: &Sandbox, program: impl AsRef<OsStr>, uri: &str) -> Command {
    let mut command = sandbox.command(program);
    command.args(["-i", "in.wav", "-o", "out.wav", uri]);
    command
}

fn lv2apply(sandbox: &Sandbox, uri: &str) -> Command {
    lv2apply_at(sandbox, "lv2apply", uri)
}

fn lv2file(sandbox: &Sandbox, uri: &str) -> Command {
    let mut command = sandbox.command("lv2file");
    command.args([
        "-i",
        "in.wav",
        "-o",
        "out.wav",
        "--blocksize=138",
        "--ignore-clipping",
        uri,
    ]);
    command
}

fn ffmpeg(sandbox: &Sandbox, uri: &str) -> Command {
    let mut command = sandbox.command("ffmpeg");
    let filter = format!("lv2=p='{}'", uri.replace(':', "\\:"));
    command.args([
        "-nostdin",
        "-v",
        "error",
        "-y",
        "-i",
        "in.wav",
        "-af",
        &filter,
        "-c:a",
        "pcm_f32le",
        "out.wav",
    ]);
    command
}

fn gstreamer(sandbox: &Sandbox, uri: &str) -> Command {
    // Registering every installed element would take longer than the rest of the test.
    let elements = sandbox.path("elements");
    if fs::create_dir(&elements).is_ok() {
        let installed = format!(
            "/usr/lib/{}-linux-gnu/gstreamer-1.0",
            std::env::consts::ARCH
        );
        for name in
            ["coreelements", "wavparse", "wavenc", "lv2"].map(|name| format!("libgst{name}.so"))
        {
            symlink(Path::new(&installed).join(&name), elements.join(name)).unwrap();
        }
    }
    let element = uri
        .trim_start_matches("http://")
        .replace(|c: char| !c.is_alphanumeric(), "-");
    let pipeline = format!(
        "filesrc location=in.wav ! wavparse ! {element} ! wavenc ! filesink location=out.wav"
    );
    let mut command = sandbox.command("gst-launch-1.0");
    command
        .env("GST_PLUGIN_SYSTEM_PATH", elements)
        .arg("--no-fault")
        .args(pipeline.split(' '));
    command
}

fn take_output(sandbox: &Sandbox) -> Vec<f32> {
    let samples = sound::read(&sandbox.path("out.wav"));
    fs::remove_file(sandbox.path("out.wav")).unwrap();
    samples
}

/// Compares every effect that `host` can run natively. Returns those that were audible.
fn compare_effects(host: Host, bundles: &[&str]) -> Vec<String> {
    let sandbox = Sandbox::with_bundles(bundles);
    let uris = sandbox.command("lv2ls").succeed();
    sandbox.wrap(&["--all"]);
    let mut audible = Vec::new();
    for uri in uris.lines() {
        let ports = Target::stub_in(&sandbox.stubs(), uri).unwrap().ports;
        let inputs = ports
            .iter()
            .filter(|port| port.kind == PortKind::Audio && !port.output)
            .count();
        if inputs == 0 {
            continue;
        }
        sound::write_noise(&sandbox.path("in.wav"), inputs);
        if !sides::native(&sandbox, &mut host(&sandbox, uri))
            .status
            .success()
        {
            continue;
        }
        let native = take_output(&sandbox);
        sides::bridged(&sandbox, &mut host(&sandbox, uri));
        sound::assert_same(&native, &take_output(&sandbox), uri);
        if sound::is_audible(&native) {
            audible.push(uri.to_owned());
        }
    }
    audible
}

#[track_caller]
fn assert_same_samples(host: Host) {
    let audible = compare_effects(host, &BUNDLES);
    assert!(
        audible.len() >= 28 && audible.contains(&DELAY.into()),
        "only these were heard: {audible:?}"
    );
}

#[test]
fn lv2apply_gives_the_same_samples() {
    assert_same_samples(lv2apply);
}

#[test]
fn lv2file_gives_the_same_samples() {
    assert_same_samples(lv2file);
}

#[test]
fn ffmpeg_gives_the_same_samples() {
    assert_same_samples(ffmpeg);
}

#[test]
fn gstreamer_gives_the_same_samples() {
    assert_same_samples(gstreamer);
}

#[test]
fn lv2file_finds_the_factory_presets_of_a_wrapped_plugin() {
    const DETUNE: &str = "http://drobilla.net/plugins/mda/Detune";
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    sound::write_noise(&sandbox.path("in.wav"), 2);
    sandbox.wrap(&[DETUNE]);
    let [first, second] = ["Out Of Tune", "Symphonic"].map(|preset| {
        sides::native(&sandbox, lv2file(&sandbox, DETUNE).args(["-P", preset])).success();
        let native = take_output(&sandbox);
        sides::bridged(&sandbox, lv2file(&sandbox, DETUNE).args(["-P", preset]));
        sound::assert_same(&native, &take_output(&sandbox), preset);
        native
    });
    assert!(first != second, "the presets have no effect");
}

#[test]
fn lv2apply_runs_a_wrapped_plugin_that_it_cannot_run_natively() {
    const SCOPE: &str = "http://lv2plug.in/plugins/eg-scope#Mono";
    let sandbox = Sandbox::with_bundles(&["eg-scope.lv2"]);
    sound::write_noise(&sandbox.path("in.wav"), 1);
    assert!(
        !sides::native(&sandbox, &mut lv2apply(&sandbox, SCOPE))
            .status
            .success()
    );
    sandbox.wrap(&[SCOPE]);
    sides::bridged(&sandbox, &mut lv2apply(&sandbox, SCOPE));
    sound::assert_same(
        &sound::read(&sandbox.path("in.wav")),
        &take_output(&sandbox),
        "a scope passes its input on",
    );
}

#[test]
fn gstreamer_offers_a_wrapped_plugin_that_needs_a_worker() {
    let sandbox = Sandbox::with_bundles(&["eg-sampler.lv2", "eg-amp.lv2"]);
    let offered = || {
        let mut inspect = sandbox.command("gst-inspect-1.0");
        let launch = gstreamer(&sandbox, AMP);
        inspect.envs(
            launch
                .get_envs()
                .filter_map(|(name, value)| Some((name, value?))),
        );
        inspect.arg("lv2").succeed().contains("eg-sampler")
    };
    assert!(!offered());
    sandbox.wrap(&[SAMPLER]);
    assert!(offered());
}

#[test]
fn a_32_bit_lv2apply_gives_the_samples_of_a_64_bit_plugin() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    sound::write_noise(&sandbox.path("in.wav"), 2);
    sides::native(&sandbox, &mut lv2apply(&sandbox, DELAY)).success();
    let native = take_output(&sandbox);
    sandbox.wrap(&["--host-bits", "32", DELAY]);
    sides::bridged(
        &sandbox,
        &mut lv2apply_at(&sandbox, i386_root().join("usr/bin/lv2apply"), DELAY),
    );
    assert!(sound::is_audible(&native));
    sound::assert_same(&native, &take_output(&sandbox), DELAY);
}

#[test]
fn a_64_bit_lv2apply_gives_the_samples_of_a_32_bit_plugin() {
    let sandbox = Sandbox::with_bundles(&[]);
    sandbox.add_bundle(&i386_root().join("usr/lib/lv2/mda.lv2"));
    sound::write_noise(&sandbox.path("in.wav"), 2);
    sides::native(
        &sandbox,
        &mut lv2apply_at(&sandbox, i386_root().join("usr/bin/lv2apply"), DELAY),
    )
    .success();
    let native = take_output(&sandbox);
    sandbox.wrap(&[DELAY]);
    sides::bridged(&sandbox, &mut lv2apply(&sandbox, DELAY));
    assert!(sound::is_audible(&native));
    sound::assert_same(&native, &take_output(&sandbox), DELAY);
}
