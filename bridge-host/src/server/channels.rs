//! The channels of one connection. A call borrows one, and one more is opened whenever all are in use, so
//! that calls of different threading classes never wait for each other.

use std::io;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use shm_protocol::lock;
use shm_protocol::rpc::channel::Channel;

/// Past this many, a call waits for a channel. The host's descriptors are not the stub's to use up.
const MOST_OPEN: usize = 16;
const SLICE: Duration = Duration::from_millis(20);

/// A channel, and the server's thread at its other end.
pub type Served = (Channel, u32);

#[derive(Default)]
struct Stock {
    idle: Vec<Served>,
    open: usize,
}

pub struct Channels {
    stock: Mutex<Stock>,
    returned: Condvar,
    most_idle: usize,
}

impl Channels {
    pub fn new(first: Served, most_idle: usize) -> Self {
        Self {
            stock: Mutex::new(Stock {
                idle: vec![first],
                open: 1,
            }),
            returned: Condvar::new(),
            most_idle,
        }
    }

    /// Takes an idle channel, or one from `open`, or else waits for either while `goes_on`.
    pub fn take(
        &self,
        open: impl Fn() -> io::Result<Served>,
        goes_on: impl Fn() -> bool,
    ) -> Option<Served> {
        let mut stock = lock(&self.stock);
        while goes_on() {
            if let Some(idle) = stock.idle.pop() {
                return Some(idle);
            }
            if stock.open < MOST_OPEN {
                stock.open += 1;
                drop(stock);
                if let Ok(opened) = open() {
                    return Some(opened);
                }
                stock = lock(&self.stock);
                stock.open -= 1;
            }
            let waited = self
                .returned
                .wait_timeout_while(stock, SLICE, |stock| stock.idle.is_empty());
            stock = waited.unwrap_or_else(PoisonError::into_inner).0;
        }
        None
    }

    /// Takes a channel back, or with `None` notes that it is of no further use.
    pub fn put_back(&self, channel: Option<Served>) {
        let mut stock = lock(&self.stock);
        match channel.filter(|_| stock.idle.len() < self.most_idle) {
            Some(channel) => stock.idle.push(channel),
            None => stock.open -= 1,
        }
        self.returned.notify_one();
    }
}

/// Lets a few threads at a time do something.
pub struct Permits(Mutex<usize>, Condvar);

impl Permits {
    pub const fn new(count: usize) -> Self {
        Self(Mutex::new(count), Condvar::new())
    }

    pub fn with<T>(&self, body: impl FnOnce() -> T) -> T {
        struct Permit<'a>(&'a Permits);
        impl Drop for Permit<'_> {
            fn drop(&mut self) {
                *lock(&self.0.0) += 1;
                self.0.1.notify_one();
            }
        }
        let free = self.1.wait_while(lock(&self.0), |free| *free == 0);
        *free.unwrap_or_else(PoisonError::into_inner) -= 1;
        let _permit = Permit(self);
        body()
    }
}
