//! How the instances of one group find their server.
//!
//! They may belong to different copies of the stub, which share no memory. So they meet at an abstract
//! socket: whoever can bind it starts the server on it, and the others connect. The name is free again
//! the moment that the server ends.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::os::unix::fs::MetadataExt;

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, Backlog, SockFlag, SockType, UnixAddr, sockopt::PeerCredentials,
};
use shm_protocol::formats::description::Plugin;
use shm_protocol::rpc::message::PROTOCOL;

pub enum Meeting {
    /// The group has a server, at the other end of this socket.
    Joined(OwnedFd),
    /// It has none yet. This is the socket, and the listener to start a server on.
    Founded(OwnedFd, OwnedFd),
    /// Another member is founding it just now.
    Busy,
    /// Another process has taken the name.
    Foreign,
}

/// The name of the socket at which this host's instances of `plugin` meet `group`.
pub fn place(group: &str, plugin: &Plugin) -> String {
    let (user, host) = (nix::unistd::geteuid(), nix::unistd::getpid());
    // Members need the same processor and libraries too.
    let sysroot = plugin.settings.sysroot.clone().unwrap_or_default();
    let needs = [
        group.as_bytes(),
        plugin.machine().names().short.as_bytes(),
        sysroot.as_os_str().as_encoded_bytes(),
    ];
    // Hosts in two sandboxes may have the same id, and share their network namespace.
    let sandbox = std::fs::metadata("/proc/self/ns/pid").map_or(0, |namespace| namespace.ino());
    format!(
        "lv2bridge/{user}/group/{host}/{}/{PROTOCOL}/{}/{sandbox:x}/{:x}",
        env!("CARGO_PKG_VERSION"),
        plugin.bits,
        shm_protocol::digest(&needs.join(&0))
    )
}

pub fn meet(name: &str) -> io::Result<Meeting> {
    let host = nix::unistd::getpid();
    let address = UnixAddr::new_abstract(name.as_bytes())?;
    let open = |flags| {
        socket::socket(
            AddressFamily::Unix,
            SockType::Stream,
            SockFlag::SOCK_CLOEXEC | flags,
            None,
        )
    };
    let listener = open(SockFlag::empty())?;
    let listener = match socket::bind(listener.as_raw_fd(), &address) {
        Ok(()) => socket::listen(&listener, Backlog::MAXCONN).map(|()| Some(listener))?,
        Err(Errno::EADDRINUSE) => None,
        Err(error) => return Err(error.into()),
    };
    let near = open(SockFlag::SOCK_NONBLOCK)?;
    match (socket::connect(near.as_raw_fd(), &address), listener) {
        (Ok(()), Some(listener)) => Ok(Meeting::Founded(near, listener)),
        // The peer of a connection is whoever called `listen`.
        (Ok(()), None) if socket::getsockopt(&near, PeerCredentials)?.pid() == host.as_raw() => {
            Ok(Meeting::Joined(near))
        }
        (Ok(()), None) => Ok(Meeting::Foreign),
        (Err(Errno::ECONNREFUSED | Errno::EAGAIN | Errno::EINTR), _) => Ok(Meeting::Busy),
        (Err(error), _) => Err(error.into()),
    }
}
