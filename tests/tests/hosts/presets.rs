//! Presets and states of real plugins, on their way between native and bridged.

use std::fs;
use std::path::Path;

use end_to_end::{Sandbox, in_child};
use probe_host::{Atom, Host, Instance, Random, State, Target};
use shm_protocol::formats::description::PortKind;

use crate::{SAMPLER, sound};

const BLOCK: usize = 256;

fn start(target: &Target) -> Instance {
    let host = Host::jalv(BLOCK.try_into().unwrap()).worker(probe_host::Worker::InLine);
    let mut instance = host.instantiate(target).unwrap();
    instance.activate();
    instance
}

fn send(instance: &mut Instance, atom: &Atom) {
    let port = instance.ports_of(PortKind::Sequence, false)[0];
    instance.send(port, 0, atom);
}

/// Runs enough silence for a plugin to load a file in several steps, and to fade it in.
fn settle(instance: &mut Instance) {
    instance.process(&[[0.0]], 100 * BLOCK, &[BLOCK]);
}

fn listen(mut instance: Instance) -> Vec<f32> {
    settle(&mut instance);
    send(&mut instance, &Atom::midi(&[0x90, 57, 100]));
    let noise = Random::new(3).noise(BLOCK);
    instance.process(&[noise], 20 * BLOCK, &[BLOCK]).concat()
}

/// Has a plugin load a file from a new folder, saves it there, and moves the folder to `moved`.
fn save_and_move(target: &Target, parameter: &str, moved: &Path) -> State {
    let folder = moved.with_extension("before");
    fs::create_dir(&folder).unwrap();
    let file = folder.join("größer als.wav");
    sound::write_noise(&file, 1);
    let mut instance = start(target);
    settle(&mut instance);
    send(
        &mut instance,
        &Atom::patch_set(parameter, Atom::path(&file)),
    );
    settle(&mut instance);
    let state = instance.save_in(&folder).unwrap();
    fs::rename(folder, moved).unwrap();
    state
}

fn assert_file_travels(sandbox: &Sandbox, bundle: &str, uri: &str, parameter: &str) {
    sandbox.add_bundle(&Path::new(end_to_end::SYSTEM_PLUGINS).join(bundle));
    sandbox.wrap(&[uri]);
    let bridged = Target::stub_in(&sandbox.stubs(), uri).unwrap();
    let native = Target::behind_stub(&bridged.bundle, uri).unwrap();
    let heard = |saver, loader, folder| {
        let folder = sandbox.path(folder);
        let state = save_and_move(saver, parameter, &folder);
        let instance = start(loader);
        instance.restore_from(&state, &folder).unwrap();
        listen(instance)
    };
    let expected = heard(&native, &native, "native");
    assert!(sound::is_audible(&expected));
    assert!(expected != listen(start(&native)), "the file has no effect");
    sound::assert_same(
        &expected,
        &heard(&native, &bridged, "there"),
        "opened bridged",
    );
    sound::assert_same(
        &expected,
        &heard(&bridged, &native, "back"),
        "saved bridged",
    );
}

#[test]
fn eg_sampler_finds_its_sample_in_a_moved_folder() {
    let parameter = format!("{SAMPLER}#sample");
    in_child(|sandbox| assert_file_travels(sandbox, "eg-sampler.lv2", SAMPLER, &parameter));
}

#[test]
fn x42s_convolver_finds_its_impulse_in_a_moved_folder() {
    let [uri, parameter] =
        ["Mono", "impulse"].map(|name| format!("http://gareus.org/oss/lv2/convoLV2#{name}"));
    in_child(|sandbox| assert_file_travels(sandbox, "convo.lv2", &uri, &parameter));
}
