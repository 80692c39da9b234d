//! Reaches the stubs in sandboxed hosts, and turns their process ids into the caller's.

use std::collections::HashMap;
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use nix::unistd::geteuid;
use shm_protocol::rpc::status::{FILE_PREFIX, Instance};

/// This user's processes.
fn processes() -> impl Iterator<Item = u32> {
    let entries = fs::read_dir("/proc").into_iter().flatten().flatten();
    entries.filter_map(|entry| {
        let pid = entry.file_name().to_str()?.parse().ok()?;
        (entry.metadata().ok()?.uid() == geteuid().as_raw()).then_some(pid)
    })
}

/// The id and the path of each status socket in a process whose abstract sockets the caller does
/// not see, or would not know for its user's.
pub fn socket_files() -> Vec<(String, PathBuf)> {
    let namespaces = |process: &str| {
        ["net", "user"].map(|kind| fs::read_link(format!("/proc/{process}/ns/{kind}")).ok())
    };
    let own = namespaces("self");
    let socket = |descriptor: fs::DirEntry| {
        let file = fs::read_link(descriptor.path()).ok()?;
        let name = file.file_name()?.to_str()?.strip_prefix(FILE_PREFIX)?;
        Some((name.strip_suffix(" (deleted)")?.into(), descriptor.path()))
    };
    (processes().filter(|pid| namespaces(&pid.to_string()) != own))
        .filter_map(|pid| fs::read_dir(format!("/proc/{pid}/fd")).ok())
        .flat_map(|descriptors| descriptors.flatten().filter_map(socket))
        .collect()
}

/// A process's parent, and its ids from the caller's namespace down to its own.
fn ids(pid: u32) -> Option<(u32, Vec<u32>)> {
    let status = fs::read(format!("/proc/{pid}/status")).ok()?;
    let status = String::from_utf8_lossy(&status);
    let numbers = |field| -> Option<Vec<u32>> {
        let line = status.lines().find_map(|line| line.strip_prefix(field))?;
        line.split_whitespace().map(|id| id.parse().ok()).collect()
    };
    Some((*numbers("PPid:")?.first()?, numbers("NSpid:")?))
}

/// Gives a host's instances the ids that the caller knows. `host` is the host's, or zero if the caller
/// cannot see it.
pub fn translate(host: u32, instances: &mut [Instance]) {
    if host == std::process::id() || ids(host).is_some_and(|(_, ids)| ids.len() == 1) {
        return;
    }
    let children: HashMap<_, _> = processes()
        .filter_map(|pid| {
            let (parent, ids) = ids(pid)?;
            (host != 0 && parent == host).then_some((*ids.last()?, pid))
        })
        .collect();
    for instance in instances {
        instance.host_pid = host;
        instance.server_pid = (instance.server_pid).and_then(|own| children.get(&own).copied());
    }
}
