//! The broker's calls on sockets.
//!
//! Local services such as the session bus or a key agent would undo the confinement. So a server
//! connects only to the X server once it has an editor, to sockets that `--allow` names, and with
//! `--allow-network` to the network.

use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::ffi::OsStrExt;

use nix::errno::Errno;
use nix::fcntl::{OFlag, open};
use nix::sys::stat::Mode;
use shm_protocol::rpc::launch::real_path;

use super::caller::{Caller, int};
use super::grants::Grants;
use crate::confinement::calls::socketcall;
use crate::confinement::filter::families;
use crate::sys;
use crate::sys::notification::Outcome;

const LONGEST_ADDRESS: usize = 128;

/// Answers the call. Connecting may take long, so a thread of its own does that.
pub fn serve(caller: Caller, grants: &Grants) {
    let refusal = Outcome::Returns(Err(Errno::EPERM));
    let Some((call, [first, second, third])) = arguments(&caller) else {
        return caller.answer(refusal);
    };
    if call == socketcall::SOCKET {
        return caller.answer(make([first, second, third].map(int), grants).unwrap_or(refusal));
    }
    let size = usize::try_from(int(third))
        .ok()
        .filter(|&size| size <= LONGEST_ADDRESS);
    let address = size.and_then(|size| caller.read(second, size));
    let target = address.and_then(|address| allowed(address, &caller, grants));
    let Some(((address, held), socket)) = target.zip(caller.descriptor(int(first))) else {
        return caller.answer(refusal);
    };
    let connect = move || {
        caller.answer(Outcome::Returns(sys::connect(socket.as_fd(), &address)));
        drop(held);
    };
    // Without a thread the call waits on, until the stub takes the server for hung.
    let _ = std::thread::Builder::new().spawn(connect);
}

/// Which call it is, and its arguments. Those of `socketcall` are in memory.
fn arguments(caller: &Caller) -> Option<(u32, [u64; 3])> {
    let [first, second, third, ..] = caller.arguments();
    if caller.name() == "connect" {
        return Some((socketcall::CONNECT, [first, second, third]));
    }
    let bytes = caller.read(second, 12)?;
    let words: [[u8; 4]; 3] = bytes.as_chunks().0.try_into().ok()?;
    Some((
        int(first).cast_unsigned(),
        words.map(|word| u32::from_ne_bytes(word).into()),
    ))
}

/// The same rules as the filter has for `socket`.
fn make(arguments @ [family, kind, _]: [i32; 3], grants: &Grants) -> Option<Outcome> {
    let is_local_datagram = family == libc::AF_UNIX && kind & 0xe == libc::SOCK_DGRAM;
    (families(grants.rights.has_network).contains(&family) && !is_local_datagram).then(|| {
        match sys::socket(arguments) {
            Ok(socket) => Outcome::Opens(socket, kind & libc::SOCK_CLOEXEC != 0),
            Err(error) => Outcome::Returns(Err(error)),
        }
    })
}

/// The address to connect to in the place of this one, with the descriptor that it refers to.
fn allowed(
    address: Vec<u8>,
    caller: &Caller,
    grants: &Grants,
) -> Option<(Vec<u8>, Option<std::os::fd::OwnedFd>)> {
    let (family, name) = address.split_first_chunk()?;
    if i32::from(u16::from_ne_bytes(*family)) != libc::AF_UNIX {
        return grants.rights.has_network.then_some((address, None));
    }
    let path = name.split(|&byte| byte == 0).next()?;
    let number = name
        .strip_prefix(b"\0")
        .unwrap_or(path)
        .strip_prefix(b"/tmp/.X11-unix/X");
    if grants.has_display && number.is_some_and(|number| number.iter().all(u8::is_ascii_digit)) {
        return Some((address, None));
    }
    // The socket is held while it is checked, so that it cannot be exchanged for another.
    let path = caller.absolute(libc::AT_FDCWD, path.to_vec())?;
    let held = open(&path, OFlag::O_PATH | OFlag::O_CLOEXEC, Mode::empty()).ok()?;
    let link = std::path::PathBuf::from(format!("/proc/self/fd/{}", held.as_raw_fd()));
    let real = link.read_link().ok()?;
    let mut roots = grants
        .rights
        .write
        .iter()
        .filter_map(|root| real_path(root));
    roots
        .any(|root| real.starts_with(root))
        .then(|| ([family, link.as_os_str().as_bytes()].concat(), Some(held)))
}
