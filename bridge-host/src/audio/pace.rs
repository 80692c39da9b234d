//! Whether the host plays in real time. Only then do blocks have a deadline, so this takes evidence:
//! blocks that keep arriving just when the wall clock says that they are due, from a thread that sleeps
//! in between.

use std::time::Duration;

use shm_protocol::sys::clock::nanoseconds;

use super::idleness::Mark;

/// Times are signed nanoseconds here, since the audio may be ahead of the clock or behind it.
const MILLISECOND: i64 = 1_000_000;

#[inline(always)]
fn signed(time: Duration) -> i64 {
    nanoseconds(time).cast_signed()
}

/// Evidence is weighed in rounds of at least this long and this many blocks.
const ROUND: i64 = 50 * MILLISECOND;
const ROUND_BLOCKS: u32 = 3;
/// A host is live after this many rounds in a row that each had a punctual block.
const ROUNDS_TO_TRUST: u32 = 3;
/// An export can have the clock's speed by chance. So the host must also sleep this long in the last of
/// those rounds, which alone bears the system calls that it takes to tell.
const LEAST_IDLE: Duration = Duration::from_millis(2);
/// And this often, since any thread meets a lock now and then. Long cycles get further rounds for that.
const LEAST_NAPS: u32 = 3;
/// How far from the clock a punctual block may be.
const TOLERANCE: i64 = 2 * MILLISECOND;
/// Dropouts put every later block off the clock. So a round also counts if a third of it is made of
/// beats: stretches of about these lengths whose audio takes just as long as it lasts.
const BEAT: std::ops::Range<i64> = 4 * MILLISECOND..16 * MILLISECOND;
/// A live host stops being so after this many rounds in a row in which it fell well behind.
const ROUNDS_TO_DOUBT: u32 = 6;
/// Or when it is this far ahead, beyond two periods.
const HURRY: i64 = 40 * MILLISECOND;
/// Or when it calls nothing for this long, beyond two periods: it may come back with an export.
const PAUSE: i64 = 1000 * MILLISECOND;
/// How much of a delay a live host may make up for.
const CATCH_UP: i64 = 250 * MILLISECOND;

#[derive(Default)]
struct Round {
    wall: i64,
    audio: i64,
    blocks: u32,
    was_punctual: bool,
    /// The time spent in beats.
    on_beat: i64,
    /// How long the host has been seen to sleep.
    idle: Duration,
}

/// A stretch that may turn out to be a beat.
#[derive(Default)]
struct Beat {
    wall: i64,
    audio: i64,
}

impl Beat {
    /// Adds a block, and gives the length of the beat that it completes, or zero.
    #[inline(always)]
    fn add(&mut self, wall: i64, audio: i64) -> i64 {
        (self.wall, self.audio) = (self.wall + wall, self.audio + audio);
        let is_beat = self.audio >= BEAT.start && (self.audio - self.wall).abs() <= self.audio / 32;
        let has_dropped_out = self.wall - self.audio > self.audio / 4 && self.wall >= BEAT.start;
        let length = if is_beat { self.wall } else { 0 };
        if is_beat || has_dropped_out || self.audio >= BEAT.end {
            *self = Self::default();
        }
        length
    }
}

#[derive(Default)]
pub struct Pace {
    is_live: bool,
    /// When the last block began, and its length in nanoseconds.
    last: Option<(i64, i64)>,
    /// How far the audio is ahead of the wall clock.
    lead: i64,
    round: Round,
    beat: Beat,
    /// How many rounds in a row speak for a change of mind.
    streak: u32,
    /// Between how many calls the host has been seen to sleep.
    naps: u32,
    /// When the host got its thread back, if its sleep is being watched.
    left: Option<Mark>,
}

impl Pace {
    #[inline(always)]
    pub fn is_live(&self) -> bool {
        self.is_live
    }

    /// Takes the host for offline until it shows otherwise.
    #[cold]
    pub fn doubt(&mut self) {
        *self = Self::default();
    }

    /// Notes that the host calls the stub, which may sleep for reasons of its own.
    #[inline(always)]
    pub fn enter(&mut self) {
        if self.needs_sleep()
            && let Some(mark) = self.left.take()
        {
            self.note_sleep(mark.idle_since());
        }
    }

    #[cold]
    fn note_sleep(&mut self, idle: Duration) {
        self.round.idle += idle;
        self.naps += u32::from(!idle.is_zero());
    }

    /// Notes that the host gets its thread back.
    #[inline(always)]
    pub fn leave(&mut self) {
        if self.needs_sleep() {
            self.left = Some(Mark::now());
        }
    }

    /// Whether the host will only become live in this round if it sleeps some more.
    #[inline(always)]
    fn needs_sleep(&self) -> bool {
        !self.is_live
            && self.streak + 1 >= ROUNDS_TO_TRUST
            && (self.round.idle < LEAST_IDLE || self.naps < LEAST_NAPS)
    }

    /// Notes a block of `duration` that begins `now`, in a host with this `period`.
    #[inline(always)]
    pub fn observe(&mut self, now: Duration, duration: Duration, period: Duration) {
        let Some((then, audio)) = self.last.replace((signed(now), signed(duration))) else {
            return;
        };
        let wall = (signed(now) - then).max(0);
        let burst = 2 * audio.max(signed(period));
        self.lead += audio - wall;
        if self.lead > HURRY + burst || wall > PAUSE + burst {
            return self.start_over(false);
        }
        let round = &mut self.round;
        (round.wall, round.audio, round.blocks) =
            (round.wall + wall, round.audio + audio, round.blocks + 1);
        round.was_punctual |= self.lead.abs() <= TOLERANCE && round.wall >= ROUND / 2;
        round.on_beat += self.beat.add(wall, audio);
        if round.wall >= ROUND && round.blocks >= ROUND_BLOCKS {
            self.close_round();
        }
    }

    #[cold]
    fn close_round(&mut self) {
        let round = std::mem::take(&mut self.round);
        if self.is_live {
            // A sound card's clock drifts, and the time of a dropout is never made up for.
            self.lead =
                (self.lead - self.lead.clamp(-round.wall / 4, round.wall / 100)).max(-CATCH_UP);
            self.streak = if round.audio < round.wall / 10 * 8 {
                self.streak + 1
            } else {
                0
            };
            if self.streak >= ROUNDS_TO_DOUBT {
                self.start_over(false);
            }
        } else {
            self.streak += 1;
            let is_last = self.streak >= ROUNDS_TO_TRUST;
            let counts = (round.was_punctual || 3 * round.on_beat >= round.wall)
                && (!is_last || round.idle >= LEAST_IDLE);
            if !counts || (is_last && self.naps >= LEAST_NAPS) {
                self.start_over(counts);
            }
        }
    }

    #[cold]
    fn start_over(&mut self, is_live: bool) {
        *self = Self {
            is_live,
            last: self.last,
            ..Self::default()
        };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MILLISECOND: u64 = 1_000_000;
    const PERIOD: u64 = 5 * MILLISECOND;

    fn observe(pace: &mut Pace, nanoseconds: [u64; 3]) {
        let [now, duration, period] = nanoseconds.map(Duration::from_nanos);
        pace.observe(now, duration, period);
    }

    fn sleep(pace: &mut Pace, idle: u64) {
        if pace.needs_sleep() {
            pace.note_sleep(Duration::from_nanos(idle));
        }
    }

    /// Plays blocks of one period, each after the sleep that `gap` gives for its number. Gives how many
    /// were taken for live.
    fn play(pace: &mut Pace, blocks: u64, gap: impl Fn(u64) -> u64) -> usize {
        let mut now = pace.last.map_or(0, |(then, _)| then.unsigned_abs());
        let block = |&number: &u64| {
            now += gap(number);
            sleep(pace, gap(number));
            observe(pace, [now, PERIOD, PERIOD]);
            pace.is_live()
        };
        (0..blocks).filter(block).count()
    }

    fn live() -> Pace {
        let mut pace = Pace::default();
        play(&mut pace, 40, |_| PERIOD);
        assert!(pace.is_live());
        pace
    }

    #[test]
    fn no_export_is_live_at_any_speed_but_that_of_the_clock() {
        for percent in [1, 50, 80, 90, 110, 125, 200, 5000] {
            assert_eq!(
                play(&mut Pace::default(), 2000, |_| PERIOD * percent / 100),
                0,
                "{percent}"
            );
        }
    }

    #[test]
    fn export_at_the_speed_of_the_clock_is_not_live_if_it_sleeps_briefly_or_seldom() {
        for (every, idle) in [(1, 0), (1, PERIOD / 50), (23, PERIOD)] {
            let mut pace = Pace::default();
            for number in 0..2000 {
                sleep(&mut pace, if number % every == 0 { idle } else { 0 });
                observe(&mut pace, [number * PERIOD, PERIOD, PERIOD]);
                assert!(!pace.is_live(), "{idle} in every {every} blocks");
            }
        }
    }

    #[test]
    fn fast_export_that_stalls_now_and_then_is_not_live() {
        assert_eq!(
            play(&mut Pace::default(), 5000, |number| if number % 50 == 0 {
                50 * PERIOD
            } else {
                1000
            }),
            0
        );
    }

    #[test]
    fn jitter_drift_and_dropouts_leave_a_host_live() {
        assert_eq!(
            play(&mut live(), 9000, |number| if number % 2 == 0 {
                PERIOD / 10
            } else {
                PERIOD * 19 / 10
            }),
            9000
        );
        assert_eq!(play(&mut live(), 90_000, |_| PERIOD * 999 / 1000), 90_000);
        assert_eq!(
            play(&mut live(), 9000, |number| if number % 100 == 0 {
                700 * MILLISECOND
            } else {
                PERIOD
            }),
            9000
        );
    }

    #[test]
    fn host_that_drops_out_in_every_round_becomes_live() {
        let gap = |number| if number % 8 == 0 { 2 * PERIOD } else { PERIOD };
        assert!(play(&mut Pace::default(), 1000, gap) > 950);
    }

    #[test]
    fn host_that_hurries_dawdles_or_pauses_is_doubted() {
        assert!(play(&mut live(), 1000, |_| PERIOD / 10) <= 12);
        assert!(play(&mut live(), 1000, |_| PERIOD * 5) <= 20);
        assert_eq!(play(&mut live(), 1, |_| 2000 * MILLISECOND), 0);
    }

    #[test]
    fn host_that_splits_its_cycles_is_live() {
        for slices in [16, 43, 85] {
            let (mut pace, cycle) = (Pace::default(), slices * MILLISECOND);
            for slice in 0..10 * slices.max(20) {
                sleep(&mut pace, if slice % slices == 0 { cycle } else { 0 });
                let now = slice / slices * cycle + slice % slices * 1000;
                observe(&mut pace, [now, MILLISECOND, cycle]);
            }
            assert!(pace.is_live(), "{slices}");
        }
    }
}
