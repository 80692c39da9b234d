//! The engine on its own, with a plugin that has no server and will get none.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use proptest::prelude::*;
use shm_protocol::formats::description::{Mode, OnFailure, Plugin, Port, PortKind};

use super::Audio;
use super::plan::{Claims, Format};
use crate::host::Host;
use crate::host::ports::OwnBuffers;

const PERIOD: u32 = 64;
/// No fade is longer.
const FADE: usize = 480;

/// Plays a ramp in blocks of these lengths. Gives what is heard, and the latency that is added.
fn play(mode: Mode, on_failure: OnFailure, blocks: &[u16]) -> (Vec<f32>, usize) {
    let port = |output| Port {
        kind: PortKind::Audio,
        output,
        ..Port::default()
    };
    let mut plugin = Plugin {
        ports: vec![port(false), port(true)],
        ..Plugin::default()
    };
    (plugin.settings.mode, plugin.settings.on_failure) = (mode, on_failure);
    let folder = tempfile::tempdir().unwrap();
    let claims = Claims {
        max: Some(PERIOD),
        nominal: Some(PERIOD),
        ..Claims::default()
    };
    let format = Format::new(&plugin, 48_000.0, claims).unwrap();
    let audio = Audio::new(&plugin, &Arc::new(Host::quiet(folder.path())), &format).unwrap();
    audio.outlook.announce(true, 0);
    let (mut own, mut heard) = (OwnBuffers::new(2, 4096), Vec::new());
    for &frames in blocks {
        own.with(&audio.ports, frames.into(), |buffers| {
            let (all, start) = (0..frames.into(), heard.len());
            buffers.signal_mut(0, all.clone(), |input| {
                (input.iter_mut().zip(start..))
                    .for_each(|(sample, time)| *sample = (time as f32).to_ne_bytes());
            });
            buffers.signal_mut(1, all.clone(), |output| output.fill(f32::NAN.to_ne_bytes()));
            audio.run(buffers);
            buffers.signal(1, all, |output| {
                heard.extend(output.iter().copied().map(f32::from_ne_bytes))
            });
        });
    }
    assert_eq!(audio.gauges.blocks.get(), blocks.len() as u64);
    (heard, audio.gauges.added_latency.load(Relaxed) as usize)
}

fn blocks() -> impl Strategy<Value = Vec<u16>> {
    // Some are empty, and many are longer than the host has promised.
    proptest::collection::vec(prop_oneof![Just(0), 1..300_u16], 0..20)
        .prop_map(|blocks| [blocks, vec![1000]].concat())
}

proptest! {
    #![proptest_config(shm_protocol::seeded!(50))]

    #[test]
    fn every_frame_of_every_block_is_silenced(blocks in blocks(), is_direct: bool) {
        let mode = if is_direct { Mode::Direct } else { Mode::Pipelined };
        let frames = blocks.iter().copied().map(usize::from).sum();
        prop_assert_eq!(play(mode, OnFailure::Silence, &blocks).0, vec![0.0; frames]);
    }

    #[test]
    fn bypass_has_the_latency_of_its_mode_however_blocks_are_cut(blocks in blocks(), is_direct: bool) {
        let (mode, expected) = if is_direct { (Mode::Direct, 0) } else { (Mode::Pipelined, PERIOD as usize) };
        let (heard, latency) = play(mode, OnFailure::Bypass, &blocks);
        prop_assert_eq!(latency, expected);
        for (time, &sample) in heard.iter().enumerate().skip(FADE + latency) {
            prop_assert_eq!(sample, (time - latency) as f32);
        }
    }
}
