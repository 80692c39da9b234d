//! Threads that spin on a free core while direct blocks follow each other closely, so that the stub can
//! hand those over through shared memory alone.
//!
//! Nothing waits for a spinner to wake. A lent block wakes one if [`Bursts`] expects that to pay. It then
//! offers itself on the server's page, and goes back to sleep when no block has come for a moment, when
//! it burns more than it saves, or when it finds that its core is wanted.

use std::sync::atomic::{AtomicBool, AtomicU16, Ordering::SeqCst};
use std::sync::{LazyLock, Mutex, OnceLock, mpsc};
use std::time::Duration;

use shm_protocol::shm::block::{Flags, Request};
use shm_protocol::shm::handoff::{Spinner, Wakeup};
use shm_protocol::shm::server_page::MAX_SPINNERS;
use shm_protocol::sys::{clock, prefetch, scheduling};
use shm_protocol::{lock, try_lock};

use super::bursts::{self, Bursts, Gain};
use super::{runner, watchdog};
use crate::crash::{self, context, threads};
use crate::sys::cores;

/// A spinner sleeps at least this often, so that it stays within `RLIMIT_RTTIME` if the host hardly pauses.
const LONGEST_SPELL: Duration = Duration::from_millis(50);
/// A spinner that takes this long to wake, or between two looks at the clock, has not got its core.
const DISTURBANCE: Duration = Duration::from_micros(400);
/// A core counts as the host's for this long after a block was lent on it.
const CALLER_MEMORY: Duration = Duration::from_micros(300);
/// For a host that plays in real time, a spinner has the lowest real-time priority where the user may.
/// It gives way to every audio thread, but not to whatever else runs.
const LIVE_PRIORITY: u16 = 1;

#[derive(Default)]
struct Sleeper {
    wakeup: Wakeup,
    is_awake: AtomicBool,
    priority: AtomicU16,
    is_short_of_time: AtomicBool,
    /// Whether a stub may have moved the thread since it was last given its cores.
    is_displaced: AtomicBool,
    thread: OnceLock<u32>,
}

/// A thread of the host's that has lately lent its core.
struct Caller {
    thread: u32,
    core: u32,
    lent_at: Duration,
}

#[derive(Default)]
struct Shared {
    bursts: Bursts,
    callers: Vec<Caller>,
    /// For each spinner, the cores that it was last told to avoid, and when it was last woken.
    avoided: [(Vec<u32>, Duration); MAX_SPINNERS],
    /// When [`free_stranded`] last ran.
    freed_at: Duration,
}

static SHARED: LazyLock<Mutex<Shared>> = LazyLock::new(Mutex::default);
static SLEEPERS: OnceLock<&[Sleeper]> = OnceLock::new();

/// The server has a spinner for every two cores that it may use.
pub fn count() -> usize {
    (cores::count() / 2).min(MAX_SPINNERS)
}

/// Starts the spinners, asleep. Blocks are lent without them.
pub fn start() {
    SLEEPERS.get_or_init(|| {
        let sleepers: &[Sleeper] = (0..count())
            .map(|_| Sleeper::default())
            .collect::<Vec<_>>()
            .leak();
        for (index, sleeper) in sleepers.iter().enumerate() {
            let (started, has_started) = mpsc::sync_channel(1);
            // Under this policy a thread that wakes does not preempt another.
            let _ = threads::spawn("spinner", move || {
                watchdog::guard(libc::SCHED_BATCH, || {
                    let _ = started.send(*sleeper.thread.get_or_init(context::thread));
                    serve(index, sleeper);
                })
            });
            let _ = has_started.recv();
        }
        sleepers
    });
}

/// An instance's own thread: notes a block that the host's `thread` lends, and wakes a spinner if that should pay.
#[inline(always)]
pub fn note_lent_block(request: &Request, thread: u32) {
    let (Some(sleepers @ [_, ..]), Some(mut shared)) = (SLEEPERS.get(), try_lock(&SHARED)) else {
        return;
    };
    let (now, here) = (clock::now(), scheduling::core());
    // A thread that has moved has left its core free.
    let is_another = |caller: &Caller| caller.core != here && caller.thread != thread;
    shared
        .callers
        .retain(|caller| is_another(caller) && now < caller.lent_at + CALLER_MEMORY);
    shared.callers.push(Caller {
        thread,
        core: here,
        lent_at: now,
    });
    let awake = sleepers
        .iter()
        .filter(|sleeper| sleeper.is_awake.load(SeqCst))
        .count();
    if awake > 0 && now > shared.freed_at + DISTURBANCE {
        free_stranded(sleepers, &mut shared, now);
    }
    let is_wanted = shared.bursts.note_lent(now, request, awake > 0);
    // One for each of the host's threads, and only on cores that those leave free.
    if is_wanted && awake < shared.callers.len() && shared.callers.len() + awake < cores::count() {
        wake_one(sleepers, &mut shared, request, now);
    }
}

/// Moves the spinners that are awake off the callers' cores. One that was left there would not run again
/// while the host is overloaded, and that is when it is needed most.
#[inline(never)]
fn free_stranded(sleepers: &[Sleeper], shared: &mut Shared, now: Duration) {
    shared.freed_at = now;
    for ((sleeper, offer), (avoided, woken)) in
        (sleepers.iter().zip(&crash::page().spinners)).zip(&mut shared.avoided)
    {
        if let Some(&thread) = sleeper.thread.get()
            && sleeper.is_awake.load(SeqCst)
            && now > *woken + DISTURBANCE
            && !offer.is_claimed()
        {
            cores::avoid(thread, shared.callers.iter().map(|caller| caller.core));
            avoided.clear();
        }
    }
}

#[inline(never)]
fn wake_one(
    sleepers: &[Sleeper],
    shared: &mut Shared,
    request: &Request,
    now: Duration,
) -> Option<()> {
    let index = sleepers
        .iter()
        .position(|sleeper| !sleeper.is_awake.load(SeqCst))?;
    let (sleeper, (avoided, woken)) = (&sleepers[index], &mut shared.avoided[index]);
    let taken = || shared.callers.iter().map(|caller| caller.core);
    if sleeper.is_displaced.swap(false, SeqCst) || !taken().eq(avoided.iter().copied()) {
        avoided.clear();
        cores::avoid(*sleeper.thread.get()?, taken()).then(|| avoided.extend(taken()))?;
    }
    *woken = now;
    let is_live = request.has(Flags::LIVE) && request.priority.level > LIVE_PRIORITY;
    sleeper
        .priority
        .store(if is_live { LIVE_PRIORITY } else { 0 }, SeqCst);
    let is_short_of_time = shared.bursts.is_short_of_time();
    sleeper.is_short_of_time.store(is_short_of_time, SeqCst);
    sleeper.is_awake.store(true, SeqCst);
    sleeper.wakeup.wake();
    Some(())
}

fn serve(index: usize, sleeper: &Sleeper) {
    loop {
        while !sleeper.is_awake.load(SeqCst) {
            sleeper.wakeup.wait(None, || sleeper.is_awake.load(SeqCst));
        }
        let mut spell = Spell {
            offer: &crash::page().spinners[index],
            priority: sleeper.priority.load(SeqCst),
            core: scheduling::core(),
            last_start: clock::now(),
            gain: Gain::default(),
            time_if_lent: Duration::ZERO,
            is_short_of_time: sleeper.is_short_of_time.load(SeqCst),
            is_disturbed: false,
        };
        let began = spell.last_start;
        spell.spin();
        let mut shared = lock(&SHARED);
        let (avoided, woken) = &shared.avoided[index];
        let was_late = began > *woken + DISTURBANCE;
        sleeper.is_displaced.store(
            spell.is_disturbed || was_late || avoided.contains(&scheduling::core()),
            SeqCst,
        );
        shared
            .bursts
            .note_spun(spell.gain, spell.time_if_lent, spell.last_start);
        if spell.is_disturbed {
            shared.bursts.note_disturbance(clock::now());
        } else if was_late {
            shared.bursts.note_late_start(clock::now());
        }
        sleeper.is_awake.store(false, SeqCst);
    }
}

/// One stretch of spinning.
struct Spell {
    offer: &'static Spinner,
    priority: u16,
    core: u32,
    last_start: Duration,
    gain: Gain,
    time_if_lent: Duration,
    is_short_of_time: bool,
    is_disturbed: bool,
}

impl Spell {
    fn spin(&mut self) {
        watchdog::begin_block(self.priority);
        self.offer.offer(context::thread(), self.core);
        let first_linger = bursts::first_linger(self.is_short_of_time);
        let end = self.last_start + LONGEST_SPELL;
        let (mut looked, mut until) = (self.last_start, self.last_start + first_linger);
        loop {
            let is_over = self.is_disturbed || looked > until || self.gain.is_a_loss();
            let claimant = if is_over {
                self.offer.withdraw()
            } else {
                self.watch()
            };
            let lending_cost = match claimant {
                Some(member) => self.run(member),
                None if is_over => return,
                None => None,
            };
            // The clock is read only once the caller has its reply.
            let now = clock::now();
            if let Some(cost) = lending_cost {
                let interval = now - std::mem::replace(&mut self.last_start, now);
                self.gain.add(cost, interval, self.is_short_of_time);
                self.time_if_lent += interval + bursts::saved(cost);
                until = end.min(now + bursts::linger(cost, self.is_short_of_time));
            } else {
                self.is_disturbed |= claimant.is_some() || now > looked + DISTURBANCE;
            }
            looked = now;
        }
    }

    #[inline(always)]
    fn watch(&self) -> Option<u32> {
        (0..16).find_map(|_| {
            self.offer.claimant().or_else(|| {
                std::hint::spin_loop();
                None
            })
        })
    }

    /// Serves a claim and offers itself again. Gives what lending the block would have cost.
    #[inline(always)]
    fn run(&mut self, member: u32) -> Option<u32> {
        let offer_again = || self.offer.offer(context::thread(), scheduling::core());
        let Some(runner) = runner::find(member) else {
            offer_again();
            return None;
        };
        let mut lending_cost = 0;
        let begin = |request: &Request| {
            lending_cost = request.lending_cost;
            // The next offer then need not wait for the line that the claim took.
            prefetch::whole(self.offer);
            watchdog::begin_block(self.priority);
        };
        // The caller's next block finds the offer there.
        runner.serve_one(begin, offer_again);
        runner.ring.header().reply.release(context::thread());
        runner.look_ahead();
        // A caller that has waited too long has moved this thread to its own core.
        self.is_disturbed |= scheduling::core() != self.core;
        Some(lending_cost)
    }
}
