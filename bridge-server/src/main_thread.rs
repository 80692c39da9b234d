//! Runs calls on the process's first thread, where hosts make them and toolkits expect them.

use std::sync::{OnceLock, mpsc};

type Job = Box<dyn FnOnce() + Send>;

static QUEUE: OnceLock<mpsc::Sender<Job>> = OnceLock::new();

/// The main thread's end of the queue.
pub struct Jobs(mpsc::Receiver<Job>);

pub fn open() -> Jobs {
    let (sender, receiver) = mpsc::channel();
    QUEUE.get_or_init(|| sender);
    Jobs(receiver)
}

impl Jobs {
    pub fn serve(self) -> ! {
        loop {
            self.0.recv().expect("the queue is never dropped")();
        }
    }
}

/// Runs `job` on the main thread and waits for it.
pub fn run<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> T {
    let (sender, result) = mpsc::sync_channel(1);
    let _ = QUEUE
        .wait()
        .send(Box::new(move || drop(sender.send(job()))));
    result.recv().expect("the main thread runs every job")
}
