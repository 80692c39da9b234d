//! Messages over a Unix stream socket: a 32-bit length, then postcard, with at most one descriptor.

use std::io::{self, IoSlice, IoSliceMut};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::net::UnixStream;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, ControlMessage, ControlMessageOwned, MsgFlags};
use serde::Serialize;

use crate::rpc::message::{self, MAX_STATE_SIZE};

/// The longest message: the largest state, and room for its keys.
pub const MAX_MESSAGE_SIZE: usize = MAX_STATE_SIZE + (1 << 20);
/// The longest message that [`Channel::offer`] sends.
pub const MAX_OFFER_SIZE: usize = 4096;
/// A buffer grows by this much at a time, so that a false length reserves little.
const STEP: usize = 1 << 20;
const FLAGS: MsgFlags = MsgFlags::MSG_DONTWAIT.union(MsgFlags::MSG_NOSIGNAL);

/// How a side waits for its socket, and when it gives up.
pub trait Wait {
    /// Returns when `socket` may be ready for `events`.
    fn until_ready(&mut self, socket: BorrowedFd, events: PollFlags) -> io::Result<()>;
}

/// Waits without a limit.
pub struct Forever;

impl Wait for Forever {
    fn until_ready(&mut self, socket: BorrowedFd, events: PollFlags) -> io::Result<()> {
        match poll(&mut [PollFd::new(socket, events)], PollTimeout::NONE) {
            Ok(_) | Err(Errno::EINTR) => Ok(()),
            Err(error) => Err(error.into()),
        }
    }
}

/// One message as it arrived.
#[derive(Default)]
pub struct Received {
    /// For [`message::decode`].
    pub bytes: Vec<u8>,
    /// The descriptor that came with it.
    pub fd: Option<OwnedFd>,
}

/// One end of a socket. At most one thread may send at a time, and one receive.
pub struct Channel(UnixStream);

impl From<OwnedFd> for Channel {
    fn from(fd: OwnedFd) -> Self {
        Self(fd.into())
    }
}

impl AsFd for Channel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl From<Channel> for OwnedFd {
    fn from(channel: Channel) -> Self {
        channel.0.into()
    }
}

impl Channel {
    /// A channel, and the descriptor of its other end.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        UnixStream::pair().map(|(near, far)| (Self(near), far.into()))
    }

    /// Ends the stream for whoever receives at this end, after what has arrived already.
    pub fn stop_receiving(&self) {
        let _ = self.0.shutdown(std::net::Shutdown::Read);
    }

    /// Sends a message. It never raises SIGPIPE.
    pub fn send<T: Serialize>(
        &self,
        message: &T,
        fd: Option<BorrowedFd>,
        wait: &mut impl Wait,
    ) -> io::Result<()> {
        let mut frame = postcard::to_extend(message, vec![0_u8; 4]).map_err(io::Error::other)?;
        let size = frame.len() - 4;
        if size > MAX_MESSAGE_SIZE {
            return Err(io::ErrorKind::FileTooLarge.into());
        }
        frame[..4].copy_from_slice(&crate::narrow(size).to_le_bytes());
        let fds = fd.map(|fd| [fd.as_raw_fd()]);
        let mut rights = fds.as_ref().map(|fds| ControlMessage::ScmRights(fds));
        let mut rest = frame.as_slice();
        while !rest.is_empty() {
            match socket::sendmsg::<()>(
                self.0.as_raw_fd(),
                &[IoSlice::new(rest)],
                rights.as_slice(),
                FLAGS,
                None,
            ) {
                Ok(sent) => (rest, rights) = (&rest[sent..], None),
                Err(Errno::EAGAIN | Errno::EINTR) => {
                    wait.until_ready(self.as_fd(), PollFlags::POLLOUT)?
                }
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }

    /// Sends a short message if that needs no wait, without allocating. The kernel takes one this
    /// short whole or not at all.
    pub fn offer<T: Serialize>(&self, message: &T) -> bool {
        let mut frame = [0; 4 + MAX_OFFER_SIZE];
        let Some(size) = message::encode(message, &mut frame[4..]).map(|bytes| bytes.len()) else {
            return false;
        };
        frame[..4].copy_from_slice(&crate::narrow(size).to_le_bytes());
        socket::send(self.0.as_raw_fd(), &frame[..4 + size], FLAGS).is_ok()
    }

    /// Receives a message.
    pub fn receive(&self, wait: &mut impl Wait) -> io::Result<Received> {
        let mut received = Received::default();
        let mut size = [0; 4];
        // Waiting first also lets `wait` end a flood of messages.
        wait.until_ready(self.as_fd(), PollFlags::POLLIN)?;
        self.fill(&mut size, &mut received.fd, wait)?;
        let size = u32::from_le_bytes(size) as usize;
        if size > MAX_MESSAGE_SIZE {
            return Err(io::ErrorKind::InvalidData.into());
        }
        while received.bytes.len() < size {
            let start = received.bytes.len();
            let step = STEP.min(size - start);
            received.bytes.try_reserve(step)?;
            received.bytes.resize(start + step, 0);
            self.fill(&mut received.bytes[start..], &mut received.fd, wait)?;
        }
        Ok(received)
    }

    fn fill(
        &self,
        mut room: &mut [u8],
        fd: &mut Option<OwnedFd>,
        wait: &mut impl Wait,
    ) -> io::Result<()> {
        let mut rights = nix::cmsg_space!([RawFd; 1]);
        while !room.is_empty() {
            let mut parts = [IoSliceMut::new(room)];
            let flags = MsgFlags::MSG_DONTWAIT | MsgFlags::MSG_CMSG_CLOEXEC;
            let size = match socket::recvmsg::<()>(
                self.0.as_raw_fd(),
                &mut parts,
                Some(&mut rights),
                flags,
            ) {
                Ok(part) if part.bytes == 0 => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(part) => {
                    // The kernel cuts the descriptors off when the process has too many.
                    for control in part.cmsgs().map_err(|_| Errno::EMFILE)? {
                        if let ControlMessageOwned::ScmRights(fds) = control {
                            for raw in fds {
                                // SAFETY: the kernel has just made this descriptor for us.
                                *fd = Some(unsafe { OwnedFd::from_raw_fd(raw) });
                            }
                        }
                    }
                    part.bytes
                }
                Err(Errno::EAGAIN | Errno::EINTR) => wait
                    .until_ready(self.as_fd(), PollFlags::POLLIN)
                    .map(|()| 0)?,
                Err(error) => return Err(error.into()),
            };
            room = &mut room[size..];
        }
        Ok(())
    }
}
