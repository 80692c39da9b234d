//! What the signal outputs carry where the plugin's output is missing, and the fades on both edges.

use std::io;
use std::ops::Range;

use shm_protocol::formats::description::{OnFailure, Plugin, PortKind, Role};
use shm_protocol::shm::layout::Layout;
use shm_protocol::sys::finiteness::read_and_check;
use shm_protocol::sys::memory::{Cursor, Pages};
use shm_protocol::sys::prefetch::Part;
use shm_protocol::whole;

use super::output_delay::{OutputDelay, frames};
use crate::host::ports::{Buffers, Sample};

const FADE_SECONDS: f64 = 0.005;
/// The longest latency that a bypass matches.
const LONGEST_DELAY_SECONDS: f64 = 1.0;

/// The recent input, which a bypass plays as late as the plugin would.
struct Dry {
    /// The indices of the main audio inputs.
    inputs: Vec<u32>,
    /// For each signal output, the place in `inputs` that feeds it.
    sources: Vec<Option<usize>>,
    samples: Pages,
    length: usize,
    longest_delay: u32,
    /// The plugin's `lv2:enabled` port, if only that calls for a bypass.
    switch: Option<u32>,
    /// The time from which on the input has been kept, while a bypass is called for.
    since: Option<i64>,
}

impl Dry {
    fn new(plugin: &Plugin, layout: &Layout, rate: f64) -> io::Result<Option<Self>> {
        let is_main = |index: &u32| {
            plugin.ports[*index as usize].kind == PortKind::Audio
                && !plugin.ports[*index as usize].side_chain
        };
        let inputs: Vec<_> = layout
            .input_signals()
            .iter()
            .copied()
            .filter(is_main)
            .collect();
        let always = plugin.settings.on_failure == OnFailure::Bypass;
        let mut controls = layout.control_inputs.iter().copied();
        let switch = controls
            .find(|&index| !always && plugin.ports[index as usize].role == Some(Role::Enabled));
        if inputs.is_empty() || !(always || switch.is_some()) {
            return Ok(None);
        }
        let mut next = (0..inputs.len()).cycle();
        let sources = layout
            .output_signals()
            .iter()
            .map(|index| is_main(index).then(|| next.next()).flatten())
            .collect();
        let longest_delay = whole(rate * LONGEST_DELAY_SECONDS).min(1 << 20);
        let length = (longest_delay + layout.max_frames) as usize;
        Ok(Some(Self {
            samples: Pages::new(inputs.len() * length * size_of::<Sample>())?,
            inputs,
            sources,
            length,
            longest_delay,
            switch,
            since: always.then_some(i64::MIN),
        }))
    }

    /// Where in `samples` a channel has the frames from `time` on, as it wraps around.
    fn places(&self, channel: usize, time: i64, count: usize) -> [Range<usize>; 2] {
        let (base, start) = (
            channel * self.length,
            frames(time.rem_euclid(self.length.try_into().unwrap_or(1))),
        );
        let head = count.min(self.length - start);
        [base + start..base + start + head, base..base + count - head]
    }

    #[inline(never)]
    fn record(&mut self, buffers: &Buffers, range: &Range<usize>, time: i64) {
        self.since.get_or_insert(time);
        for (channel, &index) in self.inputs.iter().enumerate() {
            let mut offset = range.start;
            for place in self.places(channel, time, range.len()) {
                let kept = &mut self.samples.as_chunks_mut().0[place];
                if buffers
                    .signal(index, offset..offset + kept.len(), |input| {
                        kept.copy_from_slice(input)
                    })
                    .is_none()
                {
                    kept.fill([0; 4]);
                }
                offset += kept.len();
            }
        }
    }

    fn play(&self, output: usize, time: i64, delay: u32, samples: &mut [Sample]) -> Option<()> {
        let time = time - i64::from(delay.min(self.longest_delay));
        let (silence, samples) =
            samples.split_at_mut_checked(frames(self.since?.saturating_sub(time)))?;
        silence.fill([0; 4]);
        let [head, tail] = self.places(self.sources[output]?, time.max(self.since?), samples.len());
        let (first, second) = samples.split_at_mut(head.len());
        first.copy_from_slice(&self.samples.as_chunks().0[head]);
        second.copy_from_slice(&self.samples.as_chunks().0[tail]);
        Some(())
    }
}

#[derive(Clone, Copy, Default)]
struct Channel {
    last: f32,
    /// The sample before the last edge, which the fade starts from.
    held: f32,
}

/// A stretch of the host's block.
pub struct Stretch {
    /// Where in the host's buffers it starts.
    pub offset: usize,
    pub times: Range<i64>,
}

pub struct Outage {
    /// Each signal output, with its index.
    channels: Box<[(u32, Channel)]>,
    dry: Option<Box<Dry>>,
    is_wet: bool,
    fade_length: u32,
    fade_left: u32,
    is_guarded: bool,
    /// Whether the block's output so far has been seen to be finite.
    pub is_finite: bool,
}

impl Outage {
    pub fn new(plugin: &Plugin, layout: &Layout, rate: f64) -> io::Result<Self> {
        Ok(Self {
            channels: layout
                .output_signals()
                .iter()
                .map(|&index| (index, Channel::default()))
                .collect(),
            dry: Dry::new(plugin, layout, rate)?.map(Box::new),
            is_wet: true,
            fade_length: whole(rate * FADE_SECONDS).max(1),
            fade_left: 0,
            is_guarded: plugin.settings.guards_output(),
            is_finite: false,
        })
    }

    pub fn reset(&mut self) {
        self.channels
            .iter_mut()
            .for_each(|(_, channel)| *channel = Channel::default());
        (self.is_wet, self.fade_left) = (true, 0);
    }

    /// The memory that a clean block uses of it.
    pub fn part(&self) -> Part {
        Part::of_list(&self.channels)
    }

    /// Whether the last output was the plugin's own, unaltered.
    #[inline(always)]
    pub fn is_clean(&self) -> bool {
        self.is_wet && self.fade_left == 0
    }

    /// Notes that the host's block begins.
    #[inline(always)]
    pub fn begin(&mut self) {
        self.is_finite = self.is_guarded;
    }

    /// Keeps the input that a bypass may need. It comes before any output is written over it.
    #[inline(always)]
    pub fn record(&mut self, buffers: &Buffers, range: &Range<usize>, time: i64) {
        if let Some(dry) = &mut self.dry {
            if dry
                .switch
                .is_some_and(|index| f32::from_bits(buffers.control(index)) > 0.0)
            {
                dry.since = None;
            } else {
                dry.record(buffers, range, time);
            }
        }
    }

    /// Writes a range of the outputs from `signals`, while the output [is clean](Self::is_clean).
    #[inline(always)]
    pub fn pass(&mut self, buffers: &Buffers, range: &Range<usize>, mut signals: Cursor) {
        let length = range.len();
        for (index, channel) in &mut self.channels {
            let Some(mut signal) = signals.part(length * size_of::<Sample>()) else {
                return;
            };
            buffers.signal_mut(
                *index,
                range.clone(),
                #[inline(always)]
                |samples| {
                    if self.is_finite {
                        self.is_finite = read_and_check(&mut signal, samples) == Some(true);
                    } else {
                        signal.read(samples.as_flattened_mut());
                    }
                    channel.last = samples.last().copied().map_or(0.0, f32::from_ne_bytes);
                },
            );
        }
    }

    /// Writes the outputs from the `delayed` output, or without that from the input of `delay` frames ago.
    #[inline(never)]
    pub fn emit(
        &mut self,
        buffers: &Buffers,
        stretch: Stretch,
        delayed: Option<&OutputDelay>,
        delay: u32,
    ) {
        let Stretch { offset, times } = stretch;
        let length = frames(times.end - times.start);
        if length == 0 {
            return;
        }
        self.is_finite = false;
        if std::mem::replace(&mut self.is_wet, delayed.is_some()) != delayed.is_some() {
            self.fade_left = self.fade_length;
            for (_, channel) in &mut self.channels {
                channel.held = if channel.last.is_finite() {
                    channel.last
                } else {
                    0.0
                };
            }
        }
        for (place, (index, channel)) in self.channels.iter_mut().enumerate() {
            buffers.signal_mut(*index, offset..offset + length, |samples| {
                if let Some(delayed) = delayed {
                    samples.copy_from_slice(delayed.read(place, &times));
                } else if self
                    .dry
                    .as_ref()
                    .and_then(|dry| dry.play(place, times.start, delay, samples))
                    .is_none()
                {
                    samples.fill([0; 4]);
                }
                for (sample, left) in samples.iter_mut().zip((0..self.fade_left).rev()) {
                    let target = f32::from_ne_bytes(*sample);
                    *sample = (target
                        + (channel.held - target) * (left as f32 / self.fade_length as f32))
                        .to_ne_bytes();
                }
                channel.last = f32::from_ne_bytes(samples[length - 1]);
            });
        }
        self.fade_left = self.fade_left.saturating_sub(shm_protocol::narrow(length));
    }
}
