//! A client for the stubs' status sockets, which [`shm_protocol::rpc::status`] describes.

mod namespaces;

use std::collections::{BTreeSet, HashSet};
use std::io::{self, Read, Write};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixStream};
use std::path::PathBuf;
use std::time::Duration;
use std::{fs, process};

use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use shm_protocol::rpc::status::{Instance, Request, socket_prefix};

/// How long a stopped or overloaded host may keep a client waiting.
const PATIENCE: Duration = Duration::from_secs(5);
const LONGEST_ANSWER: u64 = 64 << 20;

/// The status socket of one stub library in one host.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Socket {
    name: String,
    /// The way to it, if its name is not one in the caller's network namespace.
    file: Option<PathBuf>,
}

impl Socket {
    /// Sends one request and returns the answer, with process ids as the caller sees them.
    pub fn ask(&self, request: &Request) -> io::Result<Vec<Instance>> {
        let mut stream = match &self.file {
            // Its descriptor is gone once the host has closed its last instance.
            Some(file) if !file.exists() => return Err(io::ErrorKind::ConnectionRefused.into()),
            Some(file) => UnixStream::connect(file)?,
            None => UnixStream::connect_addr(&SocketAddr::from_abstract_name(&self.name)?)?,
        };
        let host = getsockopt(&stream, PeerCredentials)?;
        if host.uid() != geteuid().as_raw() {
            let cause = format!("{} belongs to another user", self.name);
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, cause));
        }
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        stream.write_all((serde_json::to_string(request)? + "\n").as_bytes())?;
        let mut answer = Vec::new();
        stream.take(LONGEST_ANSWER).read_to_end(&mut answer)?;
        let mut instances: Vec<_> = serde_json::from_slice(&answer)?;
        namespaces::translate(host.pid().unsigned_abs(), &mut instances);
        Ok(instances)
    }
}

/// The sockets of all this user's hosts.
pub fn sockets() -> io::Result<Vec<Socket>> {
    let (mut sockets, prefix) = (listed(|_| true)?, socket_prefix(geteuid().as_raw()));
    for (id, file) in namespaces::socket_files() {
        let name = format!("{prefix}{id}");
        if sockets.iter().all(|known| known.name != name) {
            let file = Some(file);
            sockets.push(Socket { name, file });
        }
    }
    Ok(sockets)
}

/// The sockets of one host.
pub fn sockets_of(host_pid: u32) -> io::Result<Vec<Socket>> {
    let descriptors = fs::read_dir(format!("/proc/{host_pid}/fd"))?;
    let open: HashSet<_> = descriptors
        .filter_map(|entry| entry.ok()?.path().read_link().ok())
        .collect();
    listed(|inode| open.contains(&PathBuf::from(format!("socket:[{inode}]"))))
}

fn listed(wanted: impl Fn(&str) -> bool) -> io::Result<Vec<Socket>> {
    let prefix = socket_prefix(geteuid().as_raw());
    // Other programs' socket names need not be UTF-8.
    let table = fs::read("/proc/net/unix")?;
    let socket = |line: &str| {
        let mut columns = line.split_whitespace().skip(6);
        let (inode, name) = (columns.next()?, columns.next()?.strip_prefix('@')?);
        (name.starts_with(&prefix) && wanted(inode)).then(|| Socket {
            name: name.to_owned(),
            file: None,
        })
    };
    // A connection is listed under its listener's name.
    let sockets: BTreeSet<_> = String::from_utf8_lossy(&table)
        .lines()
        .filter_map(socket)
        .collect();
    Ok(sockets.into_iter().collect())
}

/// The wrapped instances in one host, without those that vanish while they are asked.
pub fn of_host(host_pid: u32) -> io::Result<Vec<Instance>> {
    let sockets = sockets_of(host_pid)?;
    Ok(sockets
        .iter()
        .filter_map(|socket| socket.ask(&Request::List).ok())
        .flatten()
        .collect())
}

/// The wrapped instances in this process.
pub fn own() -> io::Result<Vec<Instance>> {
    of_host(process::id())
}

/// The wrapped instances in this process that come from the stub bundle `bundle`, while they have a
/// server. This tells apart the instances of tests that share a process.
pub fn own_in(bundle: &std::path::Path) -> io::Result<Vec<Instance>> {
    let started_there = |pid: u32| {
        let command = fs::read(format!("/proc/{pid}/cmdline")).unwrap_or_default();
        command.starts_with(bundle.as_os_str().as_encoded_bytes())
    };
    let mut instances = own()?;
    instances.retain(|instance| instance.server_pid.is_some_and(started_there));
    Ok(instances)
}
