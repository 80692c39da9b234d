//! The server's end of a stub library's connection, for callbacks that no host thread waits for.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::{Mutex, mpsc};

use shm_protocol::rpc::channel::{Channel, Forever};
use shm_protocol::rpc::message::{self, Answer, Greeting, ToServer, Unattended};
use shm_protocol::{lock, try_lock};

pub struct Connection {
    socket: Channel,
    sending: Mutex<()>,
    /// Held from a question to its answer.
    answers: Mutex<mpsc::Receiver<Answer>>,
}

impl Connection {
    /// Also gives the way in for the answers that [`Self::receive`] finds.
    pub fn new(socket: Channel) -> (Self, mpsc::Sender<Answer>) {
        let (sender, answers) = mpsc::channel();
        let (sending, answers) = (Mutex::new(()), Mutex::new(answers));
        (
            Self {
                socket,
                sending,
                answers,
            },
            sender,
        )
    }

    pub fn greet(&self, greeting: &Greeting, page: BorrowedFd) -> io::Result<()> {
        self.socket.send(greeting, Some(page), &mut Forever)
    }

    /// Only one thread may call this.
    pub fn receive(&self) -> io::Result<(ToServer, Option<OwnedFd>)> {
        let received = self.socket.receive(&mut Forever)?;
        Ok((message::decode(&received.bytes)?, received.fd))
    }

    pub fn ask(&self, question: Unattended) -> Answer {
        let answers = lock(&self.answers);
        let answer = self.send(question).then(|| answers.recv().ok());
        answer.flatten().unwrap_or(Answer::Nothing)
    }

    pub fn send(&self, callback: Unattended) -> bool {
        let _sending = lock(&self.sending);
        self.socket.send(&callback, None, &mut Forever).is_ok()
    }

    /// Sends if that needs no wait.
    pub fn offer(&self, callback: Unattended) -> bool {
        try_lock(&self.sending).is_some_and(|_sending| self.socket.offer(&callback))
    }
}
