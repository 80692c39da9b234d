//! Makes those system calls for a confined server that depend on what its host has handed it.
//!
//! Landlock's rules cannot grow, and a user chooses a sample long after the start. So the seccomp filter
//! holds each call that opens, makes or removes a file, and each `connect`, until the broker has looked.
//!
//! The server can change a call's arguments in memory at any time. So the broker acts only on its own
//! copy, and makes an allowed call itself. Any other call on a file proceeds, to be judged by Landlock.
//! Any other call on a socket fails.

mod caller;
mod files;
mod grants;
mod sockets;

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use nix::errno::Errno;
use shm_protocol::rpc::launch::Rights;
use shm_protocol::shm::handed::Handed;

use self::caller::Caller;
use self::grants::Grants;
use crate::sys::notification::{self, Outcome};

/// Answers the calls that arrive on `listener`, from a thread of its own.
pub fn start(listener: OwnedFd, rights: Rights, handed: Option<Handed>) -> io::Result<()> {
    let (listener, mut grants) = (Arc::new(listener), Grants::new(rights, handed));
    let serve = move || loop {
        let caller = match notification::receive(listener.as_fd()) {
            Ok(call) => Caller::new(Arc::clone(&listener), call),
            // With that the caller is gone, and soon the starter too if it was the last.
            Err(Errno::ENOENT) => {
                std::thread::sleep(std::time::Duration::from_micros(200));
                continue;
            }
            Err(Errno::EINTR) => continue,
            Err(_) => return,
        };
        grants.update();
        match caller.name() {
            "connect" | "socketcall" => sockets::serve(caller, &grants),
            _ => caller.answer(files::serve(&caller, &grants).unwrap_or(Outcome::Proceeds)),
        }
    };
    std::thread::Builder::new()
        .name("broker".into())
        .spawn(serve)
        .map(drop)
}
