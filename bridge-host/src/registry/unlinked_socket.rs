//! A status socket that can be reached from outside the host's network namespace.
//!
//! A socket with a file does not belong to a namespace. The file is removed at once, so that no
//! killed host leaves one behind, and a client connects through the descriptor that is kept of it.

use std::fs::{self, OpenOptions};
use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixListener;
use std::path::Path;

use shm_protocol::rpc::status::FILE_PREFIX;

use crate::sys::process::lift;

/// The socket for the listener with this id, and the descriptor of its file.
pub fn bind(id: &str) -> Option<(UnixListener, OwnedFd)> {
    let runtime = format!("/run/user/{}", nix::unistd::geteuid());
    let mut folders = ["/dev/shm", "/tmp", &runtime].into_iter();
    folders.find_map(|folder| bind_at(&Path::new(folder).join([FILE_PREFIX, id].concat())).ok())
}

fn bind_at(path: &Path) -> io::Result<(UnixListener, OwnedFd)> {
    let socket = UnixListener::bind(path)?;
    let file = (OpenOptions::new().read(true))
        .custom_flags(libc::O_PATH | libc::O_NOFOLLOW)
        .open(path);
    fs::remove_file(path)?;
    Ok((lift(socket.into())?.into(), lift(file?.into())?))
}
