//! Headless Ardour, with a session whose sound depends on controls, state, a file, the worker, MIDI
//! between plugins and the transport, and with one that is too heavy to export faster than it plays.

use std::fs;
use std::process::{Command, ExitStatus};
use std::time::Duration;

use end_to_end::{Background, FIXTURE, Fixture, Run, Sandbox, debian_root, workspace};
use shm_protocol::formats::description::STUB_FILE;

use crate::{DELAY, SAMPLER, sides, sound};

const STEPS: &str = "http://gareus.org/oss/lv2/stepseq#s8n8";

const BRIDGED_TRIES: usize = 5;
const NATIVE_TRIES: usize = 10;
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

/// How an export that gave no file ended.
#[derive(Debug, PartialEq)]
enum Mishap {
    /// It waits for its butler thread for ever, and none of its threads is inside a stub.
    Deadlocked,
    Hung,
    Ended(ExitStatus),
}

type Export = Result<Vec<f32>, Mishap>;

/// Tells Ardour's own deadlock from any other hang by its stacks, where a debugger may see them.
fn diagnose_hang(host: &Background) -> Mishap {
    let mut gdb = Command::new("gdb");
    gdb.args([
        "--batch",
        "--nx",
        "--ex",
        "thread apply all backtrace",
        "--pid",
    ]);
    let stacks = gdb.arg(host.pid().to_string()).start().finish().stdout;
    let is_in_stub = |stack: &str| stack.contains("ARDOUR::") && stack.contains(STUB_FILE);
    if stacks.contains("Butler::wait_until_finished") && !stacks.split("\nThread ").any(is_in_stub)
    {
        return Mishap::Deadlocked;
    }
    eprintln!("{stacks}");
    Mishap::Hung
}

/// Waits for a host, and returns it if it has succeeded.
fn await_success(mut host: Background) -> Result<Background, Mishap> {
    let ended = host.ends_within(EXPORT_LIMIT).then(|| host.status());
    match ended.flatten() {
        Some(status) if status.success() => Ok(host),
        status => {
            eprintln!("Ardour failed with {status:?}: {}", host.stderr());
            Err(status.map_or_else(|| diagnose_hang(&host), Mishap::Ended))
        }
    }
}

fn export_natively(sandbox: &Sandbox) -> Export {
    let mut ardour = export(sandbox, "native.wav");
    await_success(sides::start_native(sandbox, &mut ardour))?;
    Ok(sound::read(&sandbox.path("native.wav")))
}

fn export_bridged(sandbox: &Sandbox) -> Export {
    let mut ardour = export(sandbox, "bridged.wav");
    let host = await_success(sides::start_bridged(sandbox, &mut ardour))?;
    sides::finish_bridged(sandbox, host);
    Ok(sound::read(&sandbox.path("bridged.wav")))
}

/// The samples of a native and of a bridged export.
///
/// On a busy machine Ardour 7 fails with no bridge too: some exports wait for its butler thread for
/// ever, some abort, and in some the sequencer's note comes three frames later. So a bridged export
/// is compared with several native ones, and is tried again only if it has that deadlock, or if one
/// of those fails as it did.
#[track_caller]
fn exports(
    mut native: impl FnMut() -> Export,
    mut bridged: impl FnMut() -> Export,
) -> [Vec<f32>; 2] {
    let mut natives = Vec::new();
    for _ in 0..BRIDGED_TRIES {
        let result = bridged();
        if result == Err(Mishap::Deadlocked) {
            continue;
        }
        while !natives.contains(&result) && natives.len() < NATIVE_TRIES {
            natives.push(native());
        }
        match result {
            Ok(samples) => {
                let ended = natives.into_iter().flatten();
                let closest = ended.max_by_key(|native| *native == samples);
                return [closest.expect("no native export succeeded"), samples];
            }
            Err(_) if natives.contains(&result) => {}
            Err(mishap) => panic!("only the bridged export failed: {mishap:?}"),
        }
    }
    panic!("each bridged export failed, as Ardour does natively");
}

#[track_caller]
fn export_both(sandbox: &Sandbox) -> [Vec<f32>; 2] {
    exports(|| export_natively(sandbox), || export_bridged(sandbox))
}

#[track_caller]
fn assert_same_exports(sandbox: &Sandbox) {
    let [native, bridged] = export_both(sandbox);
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

#[test]
fn a_session_saved_with_confined_plugins_exports_the_same_samples_unwrapped() {
    let sandbox = studio();
    sandbox.wrap(&["--confine", STEPS, SAMPLER, DELAY]);
    sides::bridged(&sandbox, &mut compose(&sandbox, "song.lua"));
    finish_session(&sandbox);
    assert_same_exports(&sandbox);
}

#[test]
fn a_session_exports_with_the_arm64_build_of_its_delay() {
    let sandbox = studio();
    sides::native(&sandbox, &mut compose(&sandbox, "song.lua")).success();
    finish_session(&sandbox);
    sandbox.wrap(&[
        STEPS,
        SAMPLER,
        debian_root("arm64")
            .join("usr/lib/lv2/mda.lv2")
            .to_str()
            .unwrap(),
    ]);
    // The ARM build fuses multiplications with additions, and so rounds in another way.
    let is_close = |[native, bridged]: [Vec<f32>; 2]| {
        sound::is_audible(&bridged)
            && native.len() == bridged.len()
            && native
                .iter()
                .zip(bridged)
                .all(|(a, b)| (a - b).abs() < 1e-4)
    };
    assert!((0..BRIDGED_TRIES).any(|_| {
        export_natively(&sandbox)
            .ok()
            .zip(export_bridged(&sandbox).ok())
            .is_some_and(|pair| is_close(pair.into()))
    }));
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
    let [native, bridged] = export_both(&sandbox);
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
