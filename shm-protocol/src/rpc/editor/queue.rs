//! Messages over a socket without ever waiting: what does not fit now is kept for later.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{self, MsgFlags};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::lv2::atom;
use crate::narrow;
use crate::rpc::message;

/// The longest message. The largest atom ports hold 50 MB.
const MAX_MESSAGE_SIZE: usize = 64 << 20;
/// With this many bytes unsent, the other side is taken not to be listening.
const MAX_BACKLOG: usize = 4 << 20;
/// How many bytes are read at a time, and gathered before they are sent unasked.
const BATCH: usize = 32 << 10;
const FLAGS: MsgFlags = MsgFlags::MSG_DONTWAIT.union(MsgFlags::MSG_NOSIGNAL);

/// Bytes that are added at the end and taken from the start.
#[derive(Default)]
struct Bytes {
    all: Vec<u8>,
    taken: usize,
}

impl Bytes {
    fn rest(&self) -> &[u8] {
        &self.all[self.taken..]
    }

    fn take(&mut self, count: usize) {
        self.taken += count;
        if self.taken >= self.rest().len() {
            self.all.drain(..std::mem::take(&mut self.taken));
        }
    }
}

/// One end of an editor's socket.
pub struct Queue {
    socket: UnixStream,
    outgoing: Bytes,
    incoming: Bytes,
}

impl From<OwnedFd> for Queue {
    fn from(fd: OwnedFd) -> Self {
        // Best effort: more room lets more meter data cross in each of the host's idle calls.
        let _ = socket::setsockopt(&fd, socket::sockopt::SndBuf, &MAX_BACKLOG);
        Self {
            socket: fd.into(),
            outgoing: Bytes::default(),
            incoming: Bytes::default(),
        }
    }
}

impl AsFd for Queue {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Queue {
    /// A queue, and the descriptor of its other end.
    pub fn pair() -> io::Result<(Self, OwnedFd)> {
        UnixStream::pair().map(|(near, far)| (OwnedFd::from(near).into(), far.into()))
    }

    /// Whether so much is unsent that nothing more should be added.
    pub fn is_backed_up(&self) -> bool {
        self.outgoing.rest().len() >= MAX_BACKLOG
    }

    /// Adds a message for the next [`Self::flush`]. One that is too long to be received is left out.
    pub fn push<T: Serialize>(&mut self, message: &T) {
        let bytes = postcard::to_allocvec(message).ok();
        if let Some(bytes) = bytes.filter(|bytes| bytes.len() <= MAX_MESSAGE_SIZE) {
            let before = self.outgoing.rest().len();
            self.outgoing.all.extend(narrow(bytes.len()).to_ne_bytes());
            self.outgoing.all.extend(bytes);
            if self.outgoing.rest().len() / BATCH > before / BATCH {
                self.flush();
            }
        }
    }

    /// Sends as much as the socket takes now. If the other side is gone, [`Self::pop`] will tell.
    pub fn flush(&mut self) {
        while !self.outgoing.rest().is_empty() {
            match socket::send(self.socket.as_raw_fd(), self.outgoing.rest(), FLAGS) {
                Ok(sent) => self.outgoing.take(sent),
                Err(Errno::EAGAIN | Errno::EINTR) => break,
                Err(_) => self.outgoing = Bytes::default(),
            }
        }
    }

    /// Ends the stream that this side sends, after as much as the socket takes now.
    pub fn finish(&mut self) {
        self.flush();
        let _ = self.socket.shutdown(Shutdown::Write);
    }

    /// The next message, if all of it has arrived. The end of the stream is an error.
    pub fn pop<T: DeserializeOwned>(&mut self) -> io::Result<Option<T>> {
        loop {
            let size = atom::word(self.incoming.rest(), 0).map(|size| size as usize);
            if size.is_some_and(|size| size > MAX_MESSAGE_SIZE) {
                return Err(io::ErrorKind::InvalidData.into());
            }
            if let Some(bytes) = size.and_then(|size| self.incoming.rest().get(4..4 + size)) {
                let (message, size) = (message::decode(bytes)?, bytes.len());
                self.incoming.take(4 + size);
                return Ok(Some(message));
            }
            let mut batch = [0; BATCH];
            match socket::recv(self.socket.as_raw_fd(), &mut batch, MsgFlags::MSG_DONTWAIT) {
                Ok(0) => return Err(io::ErrorKind::UnexpectedEof.into()),
                Ok(size) => self.incoming.all.extend(&batch[..size]),
                Err(Errno::EAGAIN | Errno::EINTR) => return Ok(None),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Waits, no longer than `limit`, for more bytes to arrive.
    pub fn wait(&self, limit: Duration) {
        let limit = PollTimeout::try_from(limit).unwrap_or(PollTimeout::MAX);
        let _ = poll(&mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)], limit);
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use serde_bytes::ByteBuf;

    use super::*;
    use crate::rpc::editor::FromEditor;

    #[test]
    fn side_that_is_not_heard_backs_up_and_loses_nothing() {
        let (mut near, far) = Queue::pair().unwrap();
        let mut far = Queue::from(far);
        let message = |number: usize| (number, ByteBuf::from(vec![7; number * 997 % 90_000]));
        let mut count = 0;
        while !near.is_backed_up() {
            near.push(&message(count));
            count += 1;
        }
        for number in 0..count {
            let arrived = std::iter::repeat_with(|| {
                near.flush();
                far.pop::<(usize, ByteBuf)>().unwrap()
            });
            assert_eq!(arrived.take(100).flatten().next(), Some(message(number)));
        }
        assert!(!near.is_backed_up());
        near.finish();
        let end = far.pop::<()>().unwrap_err();
        assert_eq!(end.kind(), io::ErrorKind::UnexpectedEof);
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(7), ..Default::default() })]

        #[test]
        fn any_bytes_end_in_an_error_after_what_was_sound(size: u8, noise: Vec<u8>) {
            let (mut near, far) = Queue::pair().unwrap();
            let mut far = Queue::from(far);
            far.push(&FromEditor::Closed);
            far.flush();
            far.socket.write_all(&u32::from(size % 16).to_ne_bytes()).unwrap();
            far.socket.write_all(&noise).unwrap();
            drop(far);
            prop_assert_eq!(near.pop().unwrap(), Some(FromEditor::Closed));
            prop_assert!((0..=noise.len() + 1).any(|_| near.pop::<FromEditor>().is_err()));
        }
    }
}
