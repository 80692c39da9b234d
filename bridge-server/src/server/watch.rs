//! The thread that never runs plugin code, and so can always notice that the host has died.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixListener;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};
use shm_protocol::shm::server_page::Cause;

use crate::crash::{self, threads};
use crate::server::connections::{self, Purpose};
use crate::server::{instances, memory};
use crate::sys::{startup, stderr};

/// Watches the host and the standard error pipe, and admits a group's members from `listener`.
pub fn start(
    purpose: Purpose,
    stderr: BorrowedFd<'static>,
    listener: Option<UnixListener>,
) -> io::Result<()> {
    let host = purpose.host.as_raw();
    // Below a starter the host's end shows as that of its connection. Nothing ever writes to this event.
    let host_end = match startup::has_starter() {
        true => nix::sys::eventfd::EventFd::new()?.into(),
        false => shm_protocol::sys::process::pidfd(host)?,
    };
    let has_host = move || startup::has_starter() || nix::unistd::getppid().as_raw() == host;
    if !has_host() {
        return Err(io::Error::other("the host is gone"));
    }
    threads::spawn("watch", move || {
        memory::watch_from_this_thread();
        let mut stderr = Some(stderr);
        loop {
            let watched = [
                Some(host_end.as_fd()),
                stderr,
                listener.as_ref().map(AsFd::as_fd),
            ];
            let mut fds =
                watched.map(|fd| PollFd::new(fd.unwrap_or(host_end.as_fd()), PollFlags::POLLIN));
            let _ = poll(&mut fds, PollTimeout::NONE);
            let [host_ended, printed, knocked] =
                fds.map(|fd| fd.revents().unwrap_or(PollFlags::empty()));
            if (host_ended | printed | knocked).contains(PollFlags::POLLNVAL) && has_host() {
                crash::die(Cause::Descriptors, 0);
            } else if !host_ended.is_empty() {
                instances::exit_without_host();
            }
            if !printed.is_empty() && !stderr::forward() && printed.contains(PollFlags::POLLHUP) {
                stderr = None;
            }
            if let Some(listener) = listener.as_ref().filter(|_| !knocked.is_empty())
                && let Err(error) = admit(listener, purpose)
            {
                eprintln!("lv2bridge-server: cannot admit a plugin to the group: {error}");
                std::thread::sleep(std::time::Duration::from_millis(100));
            }
        }
    })
    .map(drop)
}

/// Anyone can connect to an abstract socket, so all but the host are turned away.
fn admit(listener: &UnixListener, purpose: Purpose) -> io::Result<()> {
    let (socket, _) = listener.accept()?;
    if getsockopt(&socket, PeerCredentials)?.pid() == purpose.host.as_raw() {
        connections::admit(OwnedFd::from(socket).into(), purpose)?;
    }
    Ok(())
}
