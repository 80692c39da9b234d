//! What the kernel tells and grants about the measuring process and its descendants.

use std::{fs, process};

use nix::unistd::Pid;

/// The priority that JACK's clients commonly get.
const PRIORITY: i32 = 80;

/// Makes a thread `SCHED_FIFO`, but not those that it starts. Zero is the calling thread.
pub fn make_realtime(thread: Pid) -> bool {
    let parameters = libc::sched_param {
        sched_priority: PRIORITY,
    };
    let policy = libc::SCHED_FIFO | libc::SCHED_RESET_ON_FORK;
    // SAFETY: the parameters are valid for the length of the call.
    unsafe { libc::sched_setscheduler(thread.as_raw(), policy, &raw const parameters) == 0 }
}

/// Whether this user may run real-time threads.
pub fn may_be_realtime() -> bool {
    std::thread::spawn(|| make_realtime(Pid::from_raw(0)))
        .join()
        .unwrap_or(false)
}

fn numbered(folder: &str) -> impl Iterator<Item = u32> + use<> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok())
}

/// The number after `name` in a file of lines such as `Pss:  12 kB`, or zero if it is gone.
fn field(path: &str, name: &str) -> u32 {
    let text = fs::read_to_string(path).unwrap_or_default();
    let value = |line: &str| {
        line.strip_prefix(name)?
            .strip_prefix(':')?
            .split_whitespace()
            .next()?
            .parse()
            .ok()
    };
    text.lines().find_map(value).unwrap_or(0)
}

/// This process, its children, and theirs.
fn family() -> Vec<u32> {
    let all: Vec<_> = numbered("/proc")
        .map(|pid| (pid, field(&format!("/proc/{pid}/status"), "PPid")))
        .collect();
    let mut family = vec![process::id()];
    let mut next = 0;
    while let Some(&member) = family.get(next) {
        family.extend(
            all.iter()
                .filter(|(_, parent)| *parent == member)
                .map(|(pid, _)| pid),
        );
        next += 1;
    }
    family
}

/// How many processes the family has besides this one.
pub fn descendants() -> usize {
    family().len() - 1
}

/// The sum of these parts of the whole family's proportional set size, in kilobytes of 1,000 bytes.
pub fn memory_kb(parts: &[&str]) -> f64 {
    let kibibytes = |pid| {
        let path = format!("/proc/{pid}/smaps_rollup");
        parts
            .iter()
            .map(|part| f64::from(field(&path, part)))
            .sum::<f64>()
    };
    family().into_iter().map(kibibytes).sum::<f64>() * 1.024
}

/// How often the family's threads have gone to sleep, but for this process's main thread.
pub fn sleeps() -> f64 {
    let threads = family()
        .into_iter()
        .flat_map(|pid| numbered(&format!("/proc/{pid}/task")));
    let others = threads.filter(|&thread| thread != process::id());
    others
        .map(|thread| {
            f64::from(field(
                &format!("/proc/{thread}/status"),
                "voluntary_ctxt_switches",
            ))
        })
        .sum()
}

/// The processor time that the family's threads have had.
pub fn processor_time() -> std::time::Duration {
    let threads =
        (family().into_iter()).filter_map(|pid| fs::read_dir(format!("/proc/{pid}/task")).ok());
    let nanoseconds = threads.flatten().flatten().filter_map(|thread| {
        let times = fs::read_to_string(thread.path().join("schedstat")).ok()?;
        times.split(' ').next()?.parse::<u64>().ok()
    });
    std::time::Duration::from_nanos(nanoseconds.sum())
}
