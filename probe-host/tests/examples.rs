//! The host against the LV2 example plugins, whose behaviour is known.

use std::path::{Path, PathBuf};
use std::time::Duration;

use probe_host::{Atom, AudioWiring, Error, Host, Target, Worker};
use shm_protocol::formats::description::{DefaultProperty, DefaultValue, Port, PortKind};
use shm_protocol::lv2::uris;

const SAMPLE: &str = "http://lv2plug.in/plugins/eg-sampler#sample";

fn example(name: &str, ports: &[(&str, PortKind, bool)]) -> Target {
    let bundle = PathBuf::from(format!("/usr/lib/lv2/eg-{name}.lv2"));
    let port = |&(symbol, kind, output): &(&str, _, _)| Port {
        symbol: symbol.into(),
        kind,
        output,
        ..Port::default()
    };
    Target {
        uri: format!("http://lv2plug.in/plugins/eg-{name}"),
        binary: bundle.join(format!("{name}.so")),
        bundle,
        ports: ports.iter().map(port).collect(),
        default_state: Vec::new(),
    }
}

fn sampler() -> Target {
    let ports = [
        ("control", PortKind::Sequence, false),
        ("notify", PortKind::Sequence, true),
        ("out", PortKind::Audio, true),
    ];
    let mut sampler = example("sampler", &ports);
    let click = Atom::path(&sampler.bundle.join("click.wav"));
    let value = DefaultValue::Plain(uris::ATOM_PATH.to_string_lossy().into(), click.body);
    sampler.default_state.push(DefaultProperty {
        key: SAMPLE.into(),
        value,
    });
    sampler
}

#[test]
fn audio_passes_in_every_wiring() {
    let amp = example(
        "amp",
        &[
            ("gain", PortKind::Control, false),
            ("in", PortKind::Audio, false),
            ("out", PortKind::Audio, true),
        ],
    );
    for wiring in [
        AudioWiring::Separate,
        AudioWiring::InPlace,
        AudioWiring::Shared,
    ] {
        let mut amp = Host::bare().audio(wiring).instantiate(&amp).unwrap();
        amp.set_control("gain", 20.0);
        amp.activate();
        assert_eq!(
            amp.process(&[[1.0, 2.0, 3.0]], 4, &[0, 3]),
            [[10.0, 20.0, 30.0, 0.0]]
        );
        assert_eq!(
            amp.bytes("in").as_ptr() == amp.bytes("out").as_ptr(),
            wiring != AudioWiring::Separate
        );
        assert!(!amp.is_overrun());
        amp.connect_sized("out", 8);
        amp.run(3);
        assert!(amp.is_overrun());
    }
}

#[test]
fn events_go_in_and_come_out_once() {
    let fifths = example(
        "fifths",
        &[
            ("in", PortKind::Sequence, false),
            ("out", PortKind::Sequence, true),
        ],
    );
    let mut fifths = Host::jalv(64).instantiate(&fifths).unwrap();
    assert_eq!(fifths.bytes("in").as_ptr().addr() % 8, 4);
    fifths.activate();
    fifths.send("in", 5, &Atom::midi(&[0x90, 60, 100]));
    fifths.run(64);
    let notes: Vec<_> = fifths
        .events("out")
        .iter()
        .map(|event| (event.frame, event.atom.body[1]))
        .collect();
    assert_eq!(notes, [(5, 60), (5, 67)]);
    fifths.run(64);
    assert_eq!(fifths.events("out"), []);
}

#[test]
fn a_refusal_carries_the_log() {
    let Err(Error::Refused(log)) = Host::full().worker(Worker::None).instantiate(&sampler()) else {
        panic!("the sampler needs a worker");
    };
    assert_eq!(
        log,
        ["Missing feature <http://lv2plug.in/ns/ext/worker#schedule>\n"]
    );
}

#[test]
fn work_loads_a_file_that_state_then_finds_in_a_moved_folder() {
    for worker in [Worker::InLine, Worker::Threaded] {
        let [first, second] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        for folder in [&first, &second] {
            std::fs::copy(
                sampler().bundle.join("click.wav"),
                folder.path().join("copy.wav"),
            )
            .unwrap();
        }
        let mut sampler = Host::full().worker(worker).instantiate(&sampler()).unwrap();
        sampler.activate();
        let settle = |sampler: &mut probe_host::Instance| {
            for _ in 0..3 {
                sampler.run(64);
                assert!(sampler.wait_for_worker(Duration::from_secs(30)));
            }
        };
        sampler.send(
            "control",
            0,
            &Atom::patch_set(SAMPLE, Atom::path(&first.path().join("copy.wav"))),
        );
        settle(&mut sampler);
        let state = sampler.save_in(first.path()).unwrap();
        assert_eq!(
            state.get(SAMPLE).unwrap().value,
            Atom::path(Path::new("copy.wav")).body
        );
        sampler.restore_from(&state, second.path()).unwrap();
        settle(&mut sampler);
        let moved = Atom::path(&second.path().join("copy.wav"));
        assert_eq!(
            sampler.save().unwrap().get(SAMPLE).unwrap().value,
            moved.body
        );
    }
}
