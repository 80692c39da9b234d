//! The plugin's signal output, from when it arrives until it is due.

use std::io;
use std::ops::Range;

use shm_protocol::sys::memory::Pages;

use crate::host::ports::Sample;

/// A length of time as a count of frames, or zero if it is negative.
#[inline]
pub fn frames(time: i64) -> usize {
    usize::try_from(time).unwrap_or(0)
}

/// It holds one unbroken stretch. That is moved back to the start now and then, rather than wrapped
/// around, so that short blocks touch only the first page of each channel.
pub struct OutputDelay {
    samples: Pages,
    channels: usize,
    stride: usize,
    /// The time of each channel's first sample.
    origin: i64,
    held: Range<i64>,
}

impl OutputDelay {
    /// A delay for output that is written at most `span` frames ahead of the present.
    pub fn new(channels: usize, span: usize) -> io::Result<Self> {
        let stride = 3 * span;
        Ok(Self {
            samples: Pages::new(channels * stride * size_of::<Sample>())?,
            channels,
            stride,
            origin: 0,
            held: 0..0,
        })
    }

    /// The part of `wanted` that it holds.
    #[inline]
    pub fn overlap(&self, wanted: &Range<i64>) -> Range<i64> {
        let start = self.held.start.clamp(wanted.start, wanted.end);
        start..self.held.end.clamp(start, wanted.end)
    }

    #[inline]
    fn place(&self, channel: usize, times: &Range<i64>) -> Range<usize> {
        let start = channel * self.stride + frames(times.start - self.origin);
        start..start + frames(times.end - times.start)
    }

    /// A channel's samples for times that it holds.
    #[inline]
    pub fn read(&self, channel: usize, times: &Range<i64>) -> &[Sample] {
        &self.samples.as_chunks().0[self.place(channel, times)]
    }

    /// Has `fill` write each channel for `times`, and holds them if it succeeds. What was due before
    /// `now` is dropped, and so is a stretch that `times` does not continue.
    #[inline(never)]
    pub fn write(
        &mut self,
        times: Range<i64>,
        now: i64,
        mut fill: impl FnMut(&mut [Sample]) -> Option<()>,
    ) -> Option<()> {
        self.held.start = self.held.start.max(now);
        if self.held.end != times.start || self.held.is_empty() {
            (self.origin, self.held) = (times.start, times.start..times.start);
        } else if self.held.start - self.origin >= self.held.end - self.held.start {
            for channel in 0..self.channels {
                let from = self.place(channel, &self.held);
                self.samples
                    .as_chunks_mut::<4>()
                    .0
                    .copy_within(from, channel * self.stride);
            }
            self.origin = self.held.start;
        }
        for channel in 0..self.channels {
            let place = self.place(channel, &times);
            fill(&mut self.samples.as_chunks_mut().0[place])?;
        }
        self.held.end = times.end;
        Some(())
    }

    /// Holds silence for `times`: the frames that latency puts before the plugin's first.
    pub fn pad(&mut self, times: Range<i64>, now: i64) {
        self.write(times, now, |samples| {
            samples.fill([0; 4]);
            Some(())
        });
    }

    pub fn clear(&mut self) {
        self.held.end = self.held.start;
    }
}
