//! Headless Ardour, with a session whose sound depends on controls, state, a file, the worker, MIDI
//! between plugins and the transport, and with one that is too heavy to export faster than it plays.

use std::fs;
use std::process::Command;
use std::time::Duration;

use end_to_end::{Background, FIXTURE, Fixture, Sandbox, workspace};

use crate::{DELAY, SAMPLER, sides, sound};

const STEPS: &str = "http://gareus.org/oss/lv2/stepseq#s8n8";

const TRIES: usize = 5;
const EXPORT_LIMIT: Duration = Duration::from_secs(30);

const PRESET: &str = r#"<urn:lv2bridge:test:burst> a <http://lv2plug.in/ns/ext/presets#Preset> ;
    <http://lv2plug.in/ns/lv2core#appliesTo> <http://lv2plug.in/plugins/eg-sampler> ;
    <http://www.w3.org/2000/01/rdf-schema#label> "Burst" ;
    <http://lv2plug.in/ns/ext/state#state> [ <http://lv2plug.in/plugins/eg-sampler#sample> <burst.wav> ] ."#;

/// Two seconds, in Ardour's ticks. Its scripts cannot set the range that is exported.
const RANGE: &str = r#"<Locations>
    <Location id="9000" name="session" start="a0" end="a564480000" flags="IsSessionRange" locked="0"/>
</Locations>"#;

/// By default Ardour leaves one core alone, and so has a single processing thread on a small machine.
const THREE_THREADS: &str =
    r#"<Ardour><Config><Option name="processor-usage" value="3"/></Config></Ardour>"#;

fn studio() -> Sandbox {
    let sandbox = Sandbox::with_bundles(&["mda.lv2", "eg-sampler.lv2", "stepseq_s8n8.lv2"]);
    let preset = sandbox.originals().join("burst.lv2");
    fs::create_dir(&preset).unwrap();
    fs::write(preset.join("manifest.ttl"), PRESET).unwrap();
    sound::write_noise(&preset.join("burst.wav"), 1);
    sandbox
}

fn compose(sandbox: &Sandbox, script: &str) -> Command {
    let mut ardour = sandbox.command("ardour7-lua");
    ardour
        .arg(workspace().join("tests/tests/hosts").join(script))
        .arg(sandbox.path("session"));
    ardour
}

/// Sets the session's range, and moves its folder.
fn finish_session(sandbox: &Sandbox) {
    let file = sandbox.path("session/song.ardour");
    fs::write(
        &file,
        fs::read_to_string(&file)
            .unwrap()
            .replace("<Locations/>", RANGE),
    )
    .unwrap();
    fs::rename(sandbox.path("session"), sandbox.path("moved")).unwrap();
}

fn export(sandbox: &Sandbox, file: &str) -> Command {
    let mut ardour = sandbox.command("ardour7-export");
    ardour
        .args(["--bitdepth", "float", "--output"])
        .arg(sandbox.path(file))
        .arg(sandbox.path("moved"))
        .arg("song");
    ardour
}

/// The samples of a native and of a bridged export, unless one does not end.
fn export_both(sandbox: &Sandbox) -> Option<[Vec<f32>; 2]> {
    let ended = |mut host: Background| host.ends_within(EXPORT_LIMIT).then_some(host);
    ended(sides::start_native(
        sandbox,
        &mut export(sandbox, "native.wav"),
    ))?
    .finish()
    .success();
    let bridged = ended(sides::start_bridged(
        sandbox,
        &mut export(sandbox, "bridged.wav"),
    ))?;
    sides::finish_bridged(sandbox, bridged);
    Some(["native.wav", "bridged.wav"].map(|file| sound::read(&sandbox.path(file))))
}

/// On a busy machine Ardour 7 needs more than one try, with no bridge too: some exports wait for its
/// butler thread for ever, and in some the sequencer's note comes three frames later.
#[track_caller]
fn assert_same_exports(sandbox: &Sandbox) {
    let mut last = None;
    for [native, bridged] in (0..TRIES).filter_map(|_| export_both(sandbox)) {
        let is_same = native == bridged;
        last = Some((native, bridged));
        if is_same {
            break;
        }
    }
    let (native, bridged) = last.expect("in each try, an export did not end");
    let loud = native.iter().filter(|sample| sample.abs() > 0.1).count();
    assert!(
        loud > 4800,
        "{loud} loud samples are too few for the preset's burst"
    );
    sound::assert_same(&native, &bridged, "the export");
}

#[test]
fn a_session_saved_before_wrapping_exports_the_same_samples_after() {
    let sandbox = studio();
    sides::native(&sandbox, &mut compose(&sandbox, "song.lua")).success();
    finish_session(&sandbox);
    sandbox.wrap(&[STEPS, SAMPLER, DELAY]);
    assert_same_exports(&sandbox);
}

#[test]
fn a_session_saved_in_a_group_exports_the_same_samples_unwrapped() {
    let sandbox = studio();
    sandbox.wrap(&["--group", "song", STEPS, SAMPLER, DELAY]);
    sides::bridged(&sandbox, &mut compose(&sandbox, "song.lua"));
    finish_session(&sandbox);
    assert_same_exports(&sandbox);
}

/// Exports, at about the speed of the clock, a session whose plugins were wrapped with these flags.
#[track_caller]
fn assert_heavy_export_is_whole(plugins: &str, flags: &[&str]) {
    let sandbox = Sandbox::new();
    Fixture::install(&sandbox, "heavy", 64);
    let settings = sandbox.path("home/.config/ardour7");
    fs::create_dir_all(&settings).unwrap();
    fs::write(settings.join("config"), THREE_THREADS).unwrap();
    sandbox.wrap(&[flags, &[&format!("{FIXTURE}heavy")]].concat());
    sides::bridged(&sandbox, compose(&sandbox, "heavy.lua").arg(plugins));
    finish_session(&sandbox);
    let [native, bridged] = (0..TRIES)
        .find_map(|_| export_both(&sandbox))
        .expect("in each try, an export did not end");
    assert!(sound::is_audible(&native));
    sound::assert_same(&native, &bridged, "the export");
}

#[test]
fn a_pipelined_export_at_the_speed_of_the_clock_has_no_holes() {
    assert_heavy_export_is_whole("2", &["--mode", "pipelined"]);
}

#[test]
fn a_direct_export_at_the_speed_of_the_clock_has_no_deadline_with_a_free_wheeling_port() {
    assert_heavy_export_is_whole("1", &["--free-wheeling-port", "--deadline", "1ms"]);
}
