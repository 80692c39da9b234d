//! What the host seems to be doing, which decides how long a block may hold it.
//!
//! | The host | Evidence |
//! |---|---|
//! | Is live | [`Pace`] |
//! | May be playing | A real-time thread that has not run ahead, or [`AveragePace`] |
//! | Exports | `lv2:freeWheeling`, or none of the above |

use std::time::Duration;

use shm_protocol::formats::description::{Plugin, Role};
use shm_protocol::rpc::status::Wait;
use shm_protocol::sys::clock;
use shm_protocol::sys::prefetch::Part;
use shm_protocol::sys::scheduling::{self, Priority};
use shm_protocol::whole;

use super::average_pace::AveragePace;
use super::pace::Pace;
use super::plan::Format;
use crate::host::ports::Buffers;

/// The deadline where two periods are shorter.
const LEAST_DEADLINE: Duration = Duration::from_millis(20);

pub struct HostActivity {
    pace: Pace,
    /// The priority of the host's thread, and which thread that was. It takes system calls to learn, so it
    /// is looked at only when the pace changes, and when a host that is not live changes threads.
    pub priority: Priority,
    thread: Option<u32>,
    is_free_wheeling: bool,
    free_wheeling_port: Option<u32>,
    /// A frame's length in nanoseconds, times 2^16.
    frame_time: u64,
    period: Duration,
    /// The length of the last block, and the time that a live host gives it.
    frames: u32,
    patience: Duration,
    /// The deadline that the user has set.
    setting: Option<Duration>,
    /// It is apart, like all that a live block does not use, so that such a block fetches less.
    average: Box<AveragePace>,
}

impl HostActivity {
    pub fn new(plugin: &Plugin, format: &Format) -> Self {
        let own = format
            .layout
            .control_inputs
            .iter()
            .map(|&index| (index, plugin.ports[index as usize].role));
        let mut ports = own.chain(
            plugin
                .appended_ports()
                .map(|(index, port)| (index, port.role)),
        );
        let mut activity = Self {
            pace: Pace::default(),
            priority: Priority::default(),
            thread: None,
            is_free_wheeling: false,
            free_wheeling_port: ports
                .find_map(|(index, role)| (role == Some(Role::FreeWheeling)).then_some(index)),
            frame_time: u64::from(whole(1e9 / format.rate.max(1000.0) * 256.0)) << 8,
            period: Duration::ZERO,
            frames: 0,
            patience: Duration::ZERO,
            setting: plugin.settings.deadline_ms.map(clock::milliseconds),
            average: Box::default(),
        };
        activity.period = activity.duration(format.plan.period);
        activity.set_frames(0);
        activity
    }

    /// Goes on after a change of format. A host that was live may be playing until it shows otherwise.
    pub fn take_over(&mut self, old: &Self) {
        self.average.keeps_to_clock = old.pace.is_live() || old.average.keeps_to_clock;
    }

    /// Lists the memory that a block uses of it, beyond its own.
    pub fn list_parts(&self, add: &mut dyn FnMut(Part)) {
        if !self.pace.is_live() {
            add(Part::of(&*self.average));
        }
    }

    /// Starts anew, with no evidence.
    #[cold]
    pub fn forget(&mut self) {
        self.pace.doubt();
        (*self.average, self.priority, self.thread) =
            (AveragePace::default(), Priority::default(), None);
    }

    #[inline(always)]
    fn duration(&self, frames: u32) -> Duration {
        Duration::from_nanos(u64::from(frames).saturating_mul(self.frame_time) >> 16)
    }

    #[inline(never)]
    fn set_frames(&mut self, frames: u32) {
        let patience = self
            .setting
            .unwrap_or_else(|| LEAST_DEADLINE.max(2 * self.duration(frames).max(self.period)));
        // Waking up takes time too.
        (self.frames, self.patience) = (frames, patience - patience / 20);
    }

    #[inline(always)]
    pub fn wait(&self) -> Wait {
        match () {
            () if self.pace.is_live() => Wait::Live,
            () if self.is_free_wheeling => Wait::Export,
            () if self.average.keeps_to_clock
                || (self.priority.is_real_time() && !self.average.has_run_ahead) =>
            {
                Wait::MayBePlaying
            }
            () => Wait::Export,
        }
    }

    /// Whether nothing but its thread's priority suggests that the host plays.
    #[inline(always)]
    pub fn rests_on_priority(&self) -> bool {
        !self.pace.is_live() && !self.average.keeps_to_clock
    }

    /// When a live host's call that begins `now` must have ended.
    #[inline(always)]
    pub fn deadline(&self, now: Duration) -> Duration {
        now + self.patience
    }

    /// Notes that the host makes a call which is no block.
    #[inline(always)]
    pub fn enter(&mut self) {
        self.pace.enter();
    }

    /// Notes a block that begins `now`.
    #[inline(always)]
    pub fn observe(&mut self, buffers: &Buffers, now: Duration) {
        self.enter();
        if buffers.frames() != self.frames {
            self.set_frames(buffers.frames());
        }
        let (was_live, duration) = (self.pace.is_live(), self.duration(self.frames));
        let is_free_wheeling = self
            .free_wheeling_port
            .is_some_and(|index| f32::from_bits(buffers.control(index)) > 0.0);
        if std::mem::replace(&mut self.is_free_wheeling, is_free_wheeling) != is_free_wheeling {
            self.forget();
        }
        if !is_free_wheeling {
            self.pace.observe(now, duration, self.period);
        }
        if self.pace.is_live() != was_live {
            (*self.average, self.thread) = (AveragePace::default(), None);
        } else if was_live {
            return;
        }
        self.average.observe(now, duration);
        if self.thread.replace(scheduling::thread_token()) != self.thread {
            self.priority = Priority::current();
        }
    }

    /// Notes that the host gets its thread back.
    #[inline(always)]
    pub fn leave(&mut self) {
        if !self.pace.is_live() {
            self.pace.leave();
            self.average.leave(clock::now());
        }
    }
}
