//! Whether a host that is not live may be playing all the same. It needs no thread and no clock.
//!
//! A player with a large buffer (mpv, Audacity) runs blocks in bursts and rests in between, so it keeps to
//! the clock only on average. A real-time thread may be playing until it has run well ahead of the clock.

use std::time::Duration;

use shm_protocol::sys::clock::nanoseconds;

/// Times are nanoseconds here. Each block of an export comes by, and sums of `Duration`s are slow.
const MILLISECOND: u64 = 1_000_000;

/// A time between two calls that counts as a rest.
const REST: u64 = 2 * MILLISECOND;
/// The average is taken from one rest to another, over at least this long.
const WINDOW: u64 = 300 * MILLISECOND;
/// A window that has had no rest ends after this long.
const LONGEST_WINDOW: u64 = 1000 * MILLISECOND;
/// A player stops being one after this many windows in a row without enough rest.
const RESTLESS_WINDOWS: u32 = 3;
/// Or when it runs more than this ahead within a window, which is more than any player's buffer.
const LARGEST_BUFFER: u64 = 10_000 * MILLISECOND;
/// A real-time thread that is this far ahead of the clock exports.
const WELL_AHEAD: u64 = 500 * MILLISECOND;
/// A host may make up for a call that has held it this long.
const NOTABLE_HOLD: u64 = 50 * MILLISECOND;

#[derive(Default)]
struct Window {
    wall: u64,
    audio: u64,
    rest: u64,
}

#[derive(Default)]
pub struct AveragePace {
    /// When the last block began, and its length.
    last: Option<(u64, u64)>,
    /// When the host last got its thread back.
    left: u64,
    window: Window,
    restless: u32,
    pub keeps_to_clock: bool,
    /// How far the audio is ahead of the wall clock, up to twice [`WELL_AHEAD`].
    lead: u64,
    pub has_run_ahead: bool,
    /// The time that the host has been held for and has not made up for. That is no running ahead.
    arrears: u64,
}

impl AveragePace {
    #[inline(always)]
    pub fn leave(&mut self, now: Duration) {
        self.left = nanoseconds(now);
    }

    /// Notes a block of `duration` that begins `now`.
    #[inline(always)]
    pub fn observe(&mut self, now: Duration, duration: Duration) {
        let (now, duration) = (nanoseconds(now), nanoseconds(duration));
        let Some((then, audio)) = self.last.replace((now, duration)) else {
            return;
        };
        let (wall, away) = (now.saturating_sub(then), now.saturating_sub(self.left));
        // One slow block does not undo an export's lead.
        let spent = if self.has_run_ahead { away } else { wall };
        let gain = audio.saturating_sub(spent);
        let made_up = gain.min(self.arrears);
        self.arrears -= made_up;
        if !self.has_run_ahead && wall > away + NOTABLE_HOLD {
            self.arrears += (wall - away).saturating_sub(audio);
        }
        self.lead = (self.lead + audio - made_up)
            .saturating_sub(spent)
            .min(2 * WELL_AHEAD);
        self.has_run_ahead = self.lead > WELL_AHEAD || (self.has_run_ahead && self.lead > 0);

        let window = &mut self.window;
        (window.wall, window.audio) = (window.wall + wall, window.audio + audio);
        if away >= REST {
            window.rest += away;
        }
        if window.audio > window.wall + LARGEST_BUFFER {
            (self.keeps_to_clock, self.window) = (false, Window::default());
        } else if window.wall >= if away >= REST { WINDOW } else { LONGEST_WINDOW } {
            self.close_window();
        }
    }

    #[cold]
    fn close_window(&mut self) {
        let Window { wall, audio, rest } = std::mem::take(&mut self.window);
        self.restless = if rest >= wall / 10 {
            0
        } else {
            self.restless + 1
        };
        self.keeps_to_clock |= self.restless == 0 && audio.abs_diff(wall) <= wall / 5;
        self.keeps_to_clock &= self.restless < RESTLESS_WINDOWS;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BLOCK: Duration = Duration::from_millis(10);

    /// Runs `bursts` of `blocks`, each of which takes `busy_us`, with `rest_ms` after each burst.
    fn play(
        pace: &mut AveragePace,
        bursts: u32,
        blocks: u32,
        busy_us: u64,
        rest_ms: u64,
    ) -> (bool, bool) {
        let mut now = Duration::from_nanos(pace.left);
        for _ in 0..bursts {
            for _ in 0..blocks {
                pace.observe(now, BLOCK);
                now += Duration::from_micros(busy_us);
                pace.leave(now);
            }
            now += Duration::from_millis(rest_ms);
        }
        (pace.keeps_to_clock, pace.has_run_ahead)
    }

    #[test]
    fn player_that_fills_its_buffer_and_then_tops_it_up_keeps_to_the_clock() {
        for (blocks, rest_ms) in [(5, 50), (10, 99), (50, 495)] {
            let mut pace = AveragePace::default();
            assert!(!play(&mut pace, 1, 400, 100, 0).0);
            assert!(play(&mut pace, 20, blocks, 100, rest_ms).0, "{blocks}");
            // It makes up for having been held.
            play(&mut pace, 1, 1, 2_000_000, 0);
            assert!(play(&mut pace, 1, 200, 100, 0).0);
            assert_eq!(play(&mut pace, 1, 2000, 100, 0), (false, true));
        }
    }

    #[test]
    fn export_does_not_keep_to_the_clock_at_any_speed() {
        for (busy_us, is_ahead) in [(100, true), (9000, true), (10_000, false), (50_000, false)] {
            assert_eq!(
                play(&mut AveragePace::default(), 1, 3000, busy_us, 0),
                (false, is_ahead)
            );
        }
    }

    #[test]
    fn making_up_for_a_hang_is_not_running_ahead() {
        let mut pace = AveragePace::default();
        play(&mut pace, 1, 1, 2_000_000, 0);
        assert!(!play(&mut pace, 1, 200, 100, 0).1);
        assert!(play(&mut pace, 1, 100, 100, 0).1);
    }

    #[test]
    fn lead_outlasts_a_slow_block_but_not_a_rest() {
        let mut pace = AveragePace::default();
        play(&mut pace, 1, 200, 100, 0);
        assert!(play(&mut pace, 1, 3, 9_000_000, 0).1);
        assert!(!play(&mut pace, 2, 1, 100, 2000).1);
    }
}
