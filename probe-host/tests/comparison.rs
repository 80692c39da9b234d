//! What counts as a difference between two runs.

use probe_host::trial::{Reference, Stray, Trace, Track};
use probe_host::{Atom, Event, Property};

/// Four blocks of two frames.
fn trace(tracks: impl IntoIterator<Item = Track>) -> Trace {
    let named = ["a", "b"].into_iter().map(String::from).zip(tracks);
    Trace {
        block_ends: vec![2, 4, 6, 8],
        tracks: named.collect(),
        ..Trace::default()
    }
}

fn samples(values: [u8; 8]) -> Track {
    Track::Samples(
        values
            .into_iter()
            .flat_map(|value| f32::from(value).to_ne_bytes())
            .collect(),
    )
}

fn bits(values: [u8; 4]) -> Vec<u32> {
    values.map(|value| f32::from(value).to_bits()).into()
}

fn notes(frames: &[i64]) -> Track {
    Track::Events(
        frames
            .iter()
            .map(|&frame| Event {
                frame,
                atom: Atom::midi(&[0x90, 60, 1]),
            })
            .collect(),
    )
}

fn state(values: [i32; 2]) -> Track {
    let properties = ["urn:a", "urn:b"].into_iter().zip(values);
    Track::Properties(
        8,
        properties
            .map(|(key, value)| Property::new(key, Atom::int(value)))
            .collect(),
    )
}

fn place(reference: &Reference, bridged: &Trace, delay: u32) -> Option<(String, i64)> {
    reference
        .first_difference(bridged, delay)
        .map(|found| (found.port, found.frame))
}

const RAMP: [u8; 8] = [1, 2, 3, 4, 5, 6, 7, 8];

#[test]
fn each_kind_of_output_shows_its_first_wrong_frame() {
    for (native, bridged, frame) in [
        (samples(RAMP), samples([1, 2, 3, 4, 5, 0, 7, 0]), 5),
        (
            Track::Control(bits([1, 2, 3, 4])),
            Track::Control(bits([1, 2, 2, 4])),
            4,
        ),
        (notes(&[1, 3]), notes(&[1, 4]), 3),
        (notes(&[1, 3]), notes(&[1]), 3),
        (notes(&[1]), notes(&[1, 7]), 7),
        (state([1, 2]), state([1, 3]), 8),
    ] {
        let native = trace([samples(RAMP), native]);
        let reference = Reference::new(native.clone());
        assert_eq!(place(&reference, &native, 0), None);
        assert_eq!(
            place(&reference, &trace([samples(RAMP), bridged]), 0),
            Some(("b".into(), frame))
        );
        assert_eq!(
            place(&reference, &trace([samples(RAMP)]), 0),
            Some(("b".into(), 0))
        );
    }
}

#[test]
fn a_delay_must_be_exact_silent_and_reported() {
    let reference = Reference::new(trace([samples(RAMP)]));
    let delayed = || samples([0, 0, 1, 2, 3, 4, 5, 6]);
    let latency = |frames| Track::Latency(bits([frames; 4]));
    assert_eq!(place(&reference, &trace([delayed(), latency(2)]), 2), None);
    assert_eq!(
        place(&reference, &trace([delayed(), latency(3)]), 2),
        Some(("b".into(), 0))
    );
    assert_eq!(
        place(&reference, &trace([delayed()]), 2),
        Some(("[latency]".into(), 0))
    );
    let noisy = samples([0, 9, 1, 2, 3, 4, 5, 6]);
    assert_eq!(
        place(&reference, &trace([noisy, latency(2)]), 2),
        Some(("a".into(), -1))
    );

    let reference = Reference::new(trace([notes(&[1, 7]), latency(1)]));
    assert_eq!(
        place(&reference, &trace([notes(&[3]), latency(3)]), 2),
        None
    );
    assert_eq!(
        place(&reference, &trace([notes(&[2]), latency(3)]), 2),
        Some(("a".into(), 0))
    );
    assert!(place(&reference, &trace([notes(&[3]), latency(1)]), 2).is_some());
}

#[test]
fn what_native_runs_agree_on_is_still_compared() {
    let mut reference = Reference::new(trace([samples(RAMP), state([1, 2])]));
    let unsteady = trace([samples([1, 2, 3, 4, 0, 0, 0, 0]), state([9, 2])]);
    assert!(reference.admit(&unsteady));
    assert!(!reference.admit(&unsteady));
    assert_eq!(reference.unsteady(), ["a", "b"]);
    assert_eq!(reference.trusted_share(), 0.5);
    assert_eq!(
        place(
            &reference,
            &trace([samples([1, 2, 3, 4, 9, 9, 9, 9]), state([7, 2])]),
            0
        ),
        None
    );
    let early = trace([samples([1, 2, 3, 9, 9, 9, 9, 9]), state([7, 2])]);
    assert_eq!(place(&reference, &early, 0), Some(("a".into(), 3)));
    assert_eq!(
        place(&reference, &trace([samples(RAMP), state([1, 7])]), 0),
        Some(("b".into(), 8))
    );
}

#[test]
fn only_events_that_break_the_rules_are_repaired() {
    let repaired = |frames: &[i64], strays: &[Stray], delay| {
        let mut trace = Trace {
            strays: strays.into(),
            ..trace([notes(frames)])
        };
        let first = trace
            .repair(delay)
            .map(|repair| (repair.stamp, repair.frame));
        (first, trace.tracks.remove(0).1)
    };
    assert_eq!(
        repaired(&[0, 1, 1, 6], &[], 1),
        (None, notes(&[0, 1, 1, 6]))
    );
    // Out of order, but still in one block.
    assert_eq!(repaired(&[3, 2], &[], 0), (None, notes(&[3, 2])));
    assert_eq!(repaired(&[3, 2], &[], 2), (None, notes(&[3, 2])));
    assert_eq!(repaired(&[3, 2], &[], 1), (Some((2, 3)), notes(&[3, 3])));
    let stray = Stray {
        track: 0,
        event: 1,
        nearest: 1,
    };
    assert_eq!(
        repaired(&[0, 99, 4], &[stray], 0),
        (Some((99, 1)), notes(&[0, 1, 4]))
    );
}
