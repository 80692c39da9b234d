//! The wrapped instances in this user's running hosts.

use std::collections::{HashMap, HashSet};
use std::io::ErrorKind;
use std::{fs, thread};

use anyhow::Context;
use probe_host::status::{self, Socket};
use shm_protocol::rpc::status::{Instance, Request};

/// What the running hosts answered.
#[derive(Default)]
pub struct Running {
    /// Each instance, and the socket that it is reached by. One host's instances are adjacent.
    pub instances: Vec<(Socket, Instance)>,
    /// A message for each stub that is there but gave no answer.
    pub silent: Vec<String>,
}

impl Running {
    /// Asks every stub. A stopped host keeps the others waiting only once.
    pub fn ask() -> anyhow::Result<Self> {
        let sockets = status::sockets().context("cannot read /proc/net/unix. Mount /proc")?;
        let answers: Vec<_> = thread::scope(|scope| {
            let asking: Vec<_> = (sockets.iter())
                .map(|socket| scope.spawn(|| socket.ask(&Request::List)))
                .collect();
            let answers = asking.into_iter().map(|thread| thread.join());
            answers
                .map(|answer| answer.expect("asking does not panic"))
                .collect()
        });
        let mut running = Self::default();
        for (socket, answer) in sockets.into_iter().zip(answers) {
            match answer {
                Ok(found) => {
                    (running.instances).extend(found.into_iter().map(|one| (socket.clone(), one)))
                }
                Err(error) => running.silent.extend(silence(&error)),
            }
        }
        (running.instances).sort_by_key(|(socket, one)| (one.host_pid, socket.clone(), one.id));
        Ok(running)
    }
}

fn silence(error: &std::io::Error) -> Option<String> {
    match error.kind() {
        // It closed its last instance meanwhile.
        ErrorKind::ConnectionRefused
        | ErrorKind::ConnectionReset
        | ErrorKind::BrokenPipe
        | ErrorKind::UnexpectedEof => None,
        ErrorKind::WouldBlock | ErrorKind::TimedOut => Some(
            "a host does not answer, so its plugins are left out. It may be stopped.".to_owned(),
        ),
        _ => Some(format!("a host's plugins are left out: {error}.")),
    }
}

/// The [`memory`] of each of these servers. The kernel walks all of a process's pages for it, so each
/// is read once, and on every core.
pub fn memory_of(server_pids: impl Iterator<Item = u32>) -> HashMap<u32, u64> {
    let pids = Vec::from_iter(server_pids.collect::<HashSet<_>>());
    let cores = thread::available_parallelism().map_or(1, usize::from);
    let read =
        |pids: &[u32]| Vec::from_iter(pids.iter().filter_map(|&pid| Some((pid, memory(pid)?))));
    thread::scope(|scope| {
        let shares = pids.chunks(pids.len().div_ceil(cores).max(1));
        let readers: Vec<_> = shares.map(|pids| scope.spawn(move || read(pids))).collect();
        (readers.into_iter())
            .flat_map(|reader| reader.join().expect("reading does not panic"))
            .collect()
    })
}

/// A server's memory in bytes, with what it shares divided among the sharers (PSS).
pub fn memory(server_pid: u32) -> Option<u64> {
    let text = fs::read_to_string(format!("/proc/{server_pid}/smaps_rollup")).ok()?;
    let amount = text.lines().find_map(|line| line.strip_prefix("Pss:"))?;
    let kibibytes: u64 = amount.split_whitespace().next()?.parse().ok()?;
    Some(kibibytes * 1024)
}
