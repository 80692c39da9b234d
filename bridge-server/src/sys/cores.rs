//! The cores that the server may use.

use std::sync::OnceLock;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

const THIS_THREAD: Pid = Pid::from_raw(0);

/// The cores, and how many of them a quota on processor time lets the server keep busy.
static CORES: OnceLock<(CpuSet, usize)> = OnceLock::new();

/// Takes the cores of the host's main thread. The thread that started the server may have had fewer.
pub fn adopt_those_of(host: Pid) {
    if let Ok(cores) = sched_getaffinity(host) {
        let _ = sched_setaffinity(THIS_THREAD, &cores);
        let usable = std::thread::available_parallelism().map_or(1, usize::from);
        CORES.get_or_init(|| (cores, usable));
    }
}

/// How many cores the server can keep busy at once.
pub fn count() -> usize {
    CORES.get().map_or(1, |&(_, usable)| usable)
}

/// Lets a thread run on every core but the `taken` ones, and says whether any is left.
pub fn avoid(thread: u32, taken: impl Iterator<Item = u32>) -> bool {
    CORES.get().is_some_and(|&(mut cores, _)| {
        for core in taken {
            let _ = cores.unset(core as usize);
        }
        sched_setaffinity(Pid::from_raw(thread.cast_signed()), &cores).is_ok()
    })
}

/// Runs `body` with the calling thread free to use every core, so that a thread it starts is too.
pub fn with_all<T>(body: impl FnOnce() -> T) -> T {
    let held = CORES.get().and_then(|(cores, _)| {
        let held = sched_getaffinity(THIS_THREAD).ok()?;
        sched_setaffinity(THIS_THREAD, cores).ok().map(|()| held)
    });
    let result = body();
    let _ = held.map(|held| sched_setaffinity(THIS_THREAD, &held));
    result
}
