//! Comparing a bridged run with what native runs agree on.

use serde::Serialize;

use super::{Trace, Track};
use crate::{Event, Property, urid};

/// Where two runs first part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Difference {
    /// The port's symbol, or a name in brackets such as `[state at the end]`.
    pub port: String,
    /// The frame, counted in the native run.
    pub frame: i64,
    /// What the native run gave there.
    pub native: String,
    /// What the other run gave.
    pub bridged: String,
}

/// A native run, and how much of it other native runs have confirmed.
///
/// A port counts up to the first frame at which any two runs disagree. A property counts unless any
/// two disagree on it.
pub struct Reference {
    trace: Trace,
    trust: Vec<Trust>,
}

#[derive(Clone)]
struct Trust {
    until: i64,
    unsteady_keys: Vec<String>,
}

/// A frame, and what the native and the other run gave there.
type Mismatch = (i64, String, String);

impl Reference {
    /// Trusts all of `trace`.
    pub fn new(trace: Trace) -> Self {
        let whole = Trust {
            until: i64::MAX,
            unsteady_keys: Vec::new(),
        };
        Self {
            trust: vec![whole; trace.tracks.len()],
            trace,
        }
    }

    /// Stops trusting whatever `native` contradicts. Returns whether it contradicted anything new.
    pub fn admit(&mut self, native: &Trace) -> bool {
        let mut contradicted = false;
        for index in 0..self.trust.len() {
            while let Some((frame, key)) = self.contradiction(index, native) {
                contradicted = true;
                match key {
                    Some(key) => self.trust[index].unsteady_keys.push(key),
                    None => self.trust[index].until = frame,
                }
            }
        }
        contradicted
    }

    fn contradiction(&self, index: usize, native: &Trace) -> Option<(i64, Option<String>)> {
        let (frame, ..) = self.mismatch(index, native, 0)?;
        let (name, track) = &self.trace.tracks[index];
        let key = match (track, find(native, name)) {
            (Track::Properties(_, ours), Some(Track::Properties(_, theirs))) => {
                unequal_key(ours, theirs, &self.trust[index].unsteady_keys)
            }
            _ => None,
        };
        Some((frame, key.map(str::to_owned)))
    }

    /// The tracks that are not trusted in full.
    pub fn unsteady(&self) -> Vec<String> {
        let tracks = self.trace.tracks.iter().zip(&self.trust);
        let doubted =
            tracks.filter(|(_, trust)| trust.until < i64::MAX || !trust.unsteady_keys.is_empty());
        doubted.map(|((name, _), _)| name.clone()).collect()
    }

    /// The trusted share of a track, on average.
    pub fn trusted_share(&self) -> f64 {
        let frames = self.trace.block_ends.last().copied().unwrap_or(1);
        let share = |((_, track), trust): (&(String, Track), &Trust)| match track {
            Track::Properties(_, all) if trust.until == i64::MAX => {
                1.0 - trust.unsteady_keys.len() as f64 / all.len().max(1) as f64
            }
            Track::Properties(..) => 0.0,
            _ => trust.until as f64 / f64::from(frames),
        };
        let shares = self.trace.tracks.iter().zip(&self.trust).map(share);
        shares.map(|share| share.clamp(0.0, 1.0)).sum::<f64>() / self.trust.len().max(1) as f64
    }

    /// The earliest place where `bridged` is not the trusted output delayed by `delay` frames, or
    /// does not report that delay.
    pub fn first_difference(&self, bridged: &Trace, delay: u32) -> Option<Difference> {
        let tracks = self.trace.tracks.iter().enumerate();
        let known = tracks
            .filter_map(|(index, (name, _))| Some((name, self.mismatch(index, bridged, delay)?)));
        let added = bridged
            .tracks
            .iter()
            .filter(|(name, _)| find(&self.trace, name).is_none());
        let added = added.filter_map(|(name, track)| Some((name, self.added(track, delay)?)));
        let has_latency = bridged
            .tracks
            .iter()
            .any(|(_, track)| matches!(track, Track::Latency(_)));
        let latency = "[latency]".to_owned();
        let unreported = (delay > 0 && !has_latency)
            .then(|| (&latency, (0, delay.to_string(), "no port".into())));
        let first = known
            .chain(added)
            .chain(unreported)
            .min_by_key(|(_, (frame, ..))| *frame);
        first.map(|(port, (frame, native, bridged))| Difference {
            port: port.clone(),
            frame,
            native,
            bridged,
        })
    }

    /// A stub may add a latency port, and nothing else.
    fn added(&self, track: &Track, delay: u32) -> Option<Mismatch> {
        let Track::Latency(values) = track else {
            return Some((0, "nothing".into(), "output".into()));
        };
        let block = values
            .iter()
            .position(|&bits| f32::from_bits(bits) != delay as f32)?;
        Some((
            self.block_start(block),
            delay.to_string(),
            show_float(values[block]),
        ))
    }

    fn block_start(&self, block: usize) -> i64 {
        block
            .checked_sub(1)
            .map_or(0, |before| self.trace.block_ends[before].into())
    }

    fn mismatch(&self, index: usize, other: &Trace, delay: u32) -> Option<Mismatch> {
        let (name, track) = &self.trace.tracks[index];
        let trust = &self.trust[index];
        let mismatch = match (track, find(other, name)) {
            (Track::Samples(ours), Some(Track::Samples(theirs))) => samples(ours, theirs, delay),
            (Track::Control(ours), Some(Track::Control(theirs))) => {
                self.controls(ours, theirs, delay, 0)
            }
            (Track::Latency(ours), Some(Track::Latency(theirs))) => {
                self.controls(ours, theirs, delay, delay)
            }
            (Track::Events(ours), Some(Track::Events(theirs))) => self.events(ours, theirs, delay),
            (Track::Properties(frame, ours), Some(Track::Properties(_, theirs))) => {
                unequal_key(ours, theirs, &trust.unsteady_keys).map(|key| {
                    (
                        (*frame).into(),
                        show_property(ours, key),
                        show_property(theirs, key),
                    )
                })
            }
            _ => Some((0, "output".into(), "nothing".into())),
        };
        mismatch.filter(|(frame, ..)| *frame < trust.until)
    }

    /// A control has one value a block, and a delay need not be whole blocks. So a delayed value
    /// may be that of any block that ended within the delay, or of the last one before.
    fn controls(&self, ours: &[u32], theirs: &[u32], delay: u32, added: u32) -> Option<Mismatch> {
        let ends = &self.trace.block_ends;
        let expected = |bits: u32| {
            if added == 0 {
                bits
            } else {
                (f32::from_bits(bits) + added as f32).to_bits()
            }
        };
        let wrong = |&block: &usize| {
            let oldest = match ends[block].checked_sub(delay) {
                _ if delay == 0 => Some(block),
                due => due.and_then(|due| ends.partition_point(|&end| end < due).checked_sub(1)),
            };
            oldest.is_some_and(|oldest| {
                !ours[oldest..=block]
                    .iter()
                    .any(|&bits| expected(bits) == theirs[block])
            })
        };
        let block = (0..ours.len()).find(wrong)?;
        Some((
            self.block_start(block),
            show_float(expected(ours[block])),
            show_float(theirs[block]),
        ))
    }

    fn events(&self, ours: &[Event], theirs: &[Event], delay: u32) -> Option<Mismatch> {
        let delay = i64::from(delay);
        let end = self.block_start(self.trace.block_ends.len());
        let mut ours = ours
            .iter()
            .filter(|event| delay == 0 || event.frame < end - delay)
            .map(|event| (event.frame, &event.atom));
        let mut theirs = theirs
            .iter()
            .filter(|event| delay == 0 || event.frame < end)
            .map(|event| (event.frame.wrapping_sub(delay), &event.atom));
        let pairs = std::iter::repeat_with(|| [ours.next(), theirs.next()]);
        let pair = pairs
            .take_while(|pair| *pair != [None, None])
            .find(|[a, b]| a != b)?;
        let frame = pair.iter().flatten().map(|(frame, _)| *frame).min()?;
        let [native, other] = pair.map(|event| match event {
            Some((frame, atom)) => {
                let kind = self
                    .trace
                    .urids
                    .get((atom.kind as usize).wrapping_sub(1))
                    .cloned()
                    .or_else(|| urid::unmap(atom.kind));
                format!(
                    "{} at {frame}",
                    show_value(&kind.unwrap_or_default(), &atom.body)
                )
            }
            None => "no event".into(),
        });
        Some((frame, native, other))
    }
}

fn find<'a>(trace: &'a Trace, name: &str) -> Option<&'a Track> {
    trace
        .tracks
        .iter()
        .find(|(known, _)| known == name)
        .map(|(_, track)| track)
}

/// The delay itself must be silent. Its frames count as negative.
fn samples(ours: &[u8], theirs: &[u8], delay: u32) -> Option<Mismatch> {
    let delayed = [&vec![0; 4 * delay as usize], ours].concat();
    if delayed.starts_with(theirs) {
        return None;
    }
    let pairs = delayed.as_chunks().0.iter().zip(theirs.as_chunks().0);
    let (frame, (ours, theirs)) = (-i64::from(delay)..)
        .zip(pairs)
        .find(|(_, (a, b))| a != b)?;
    Some((
        frame,
        show_float(u32::from_ne_bytes(*ours)),
        show_float(u32::from_ne_bytes(*theirs)),
    ))
}

fn with_key<'a>(properties: &'a [Property], key: &str) -> &'a [Property] {
    let start = properties.partition_point(|property| property.key.as_str() < key);
    &properties[start..properties.partition_point(|property| property.key.as_str() <= key)]
}

fn unequal_key<'a>(
    ours: &'a [Property],
    theirs: &'a [Property],
    ignored: &[String],
) -> Option<&'a str> {
    let mut keys = ours.iter().chain(theirs).map(|property| &property.key);
    keys.find(|key| with_key(ours, key) != with_key(theirs, key) && !ignored.contains(key))
        .map(String::as_str)
}

fn show_float(bits: u32) -> String {
    match f32::from_bits(bits) {
        value if value.is_nan() => format!("NaN ({bits:#x})"),
        value => format!("{value:?}"),
    }
}

fn show_property(properties: &[Property], key: &str) -> String {
    match with_key(properties, key).last() {
        Some(found) => format!(
            "{key} = {} with flags {}",
            show_value(&found.kind, &found.value),
            found.flags
        ),
        None => format!("no {key}"),
    }
}

fn show_value(kind: &str, bytes: &[u8]) -> String {
    const SHOWN: usize = 48;
    let kind = kind.rsplit('#').next().unwrap_or_default();
    let start = &bytes[..bytes.len().min(SHOWN)];
    let text = match std::str::from_utf8(start.strip_suffix(&[0]).unwrap_or(start)) {
        Ok(text) if text.len() > 4 && !text.contains(char::is_control) => text.to_owned(),
        _ => start.iter().map(|byte| format!("{byte:02x}")).collect(),
    };
    let rest = if bytes.len() > SHOWN {
        format!("… ({} bytes)", bytes.len())
    } else {
        String::new()
    };
    format!("{kind} {text}{rest}").trim_start().to_owned()
}
