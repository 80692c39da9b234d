//! Runs calls on the process's first thread, where hosts make them and toolkits expect them.
//!
//! Editors and inline displays draw on that thread too, and one may be slow, freeze or sit in a dialog.
//! A call that is kept waiting by such drawing is taken back, and runs on the thread that brought it.
//! Calls still never overlap each other, and no drawing starts during one.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Mutex, OnceLock, mpsc};
use std::time::{Duration, Instant};

use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::eventfd::{EfdFlags, EventFd};
use shm_protocol::lock;
use shm_protocol::shm::server_page::Place;

/// How long one turn of an editor may keep a call waiting.
const PATIENCE: Duration = Duration::from_millis(200);
/// The same for the inline display, which the host's interface waits for many times a second.
const RENDER_PATIENCE: Duration = Duration::from_millis(10);

/// Whichever thread takes the job out runs it.
type Job = Arc<Mutex<Option<(Place, Box<dyn FnOnce() + Send>)>>>;

static QUEUE: OnceLock<mpsc::Sender<Job>> = OnceLock::new();
/// Wakes the main thread from waiting for editors. It is made for the first of them.
static WAKEUP: OnceLock<Option<EventFd>> = OnceLock::new();
/// Held while a job runs.
static RUNNING: Mutex<()> = Mutex::new(());
/// When the main thread began the drawing that it is in.
static DRAWING_SINCE: Mutex<Option<Instant>> = Mutex::new(None);

/// The main thread's end of the queue.
pub struct Jobs(mpsc::Receiver<Job>);

pub fn open() -> Jobs {
    let (sender, receiver) = mpsc::channel();
    QUEUE.get_or_init(|| sender);
    Jobs(receiver)
}

impl Jobs {
    /// `has_editors` says whether `serve_editors` has anything to do. That ends with a [`sleep`].
    pub fn serve(self, has_editors: fn() -> bool, serve_editors: fn()) -> ! {
        loop {
            if has_editors() {
                WAKEUP.get_or_init(|| {
                    EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).ok()
                });
                // A stream of calls must not keep the editors from their turns.
                let waiting: Vec<_> = self.0.try_iter().collect();
                waiting.iter().for_each(|job| attempt(job, true));
                serve_editors();
            } else {
                attempt(&self.0.recv().expect("the queue is never dropped"), true);
            }
        }
    }
}

fn attempt(job: &Job, is_main_thread: bool) {
    let job = lock(job).take();
    match job {
        Some((Place::Render, job)) if is_main_thread => draw(job),
        Some((Place::Render, job)) => job(),
        Some((_, job)) => {
            let _only_job = lock(&RUNNING);
            job();
        }
        None => {}
    }
}

fn wakeup() -> Option<&'static EventFd> {
    WAKEUP.get()?.as_ref()
}

fn enqueue(job: Job) {
    let _ = QUEUE.wait().send(job);
    let _ = wakeup().map(|wakeup| wakeup.write(1));
}

/// Makes the main thread look for new editors.
pub fn wake() {
    enqueue(Job::default());
}

/// Runs `job`, which calls a plugin at `place`, and waits for it.
pub fn run<T: Send + 'static>(place: Place, job: impl FnOnce() -> T + Send + 'static) -> T {
    let patience = match place {
        Place::Render | Place::Editor => RENDER_PATIENCE,
        _ => PATIENCE,
    };
    let time_left = || {
        let since = *lock(&DRAWING_SINCE);
        patience.saturating_sub(since.map_or(Duration::ZERO, |since| since.elapsed()))
    };
    let (sender, result) = mpsc::sync_channel(1);
    let job: Job = Arc::new(Mutex::new(Some((
        place,
        Box::new(move || drop(sender.send(job()))),
    ))));
    let mut is_queued = false;
    while lock(&job).is_some() {
        let time_left = time_left();
        if time_left.is_zero() {
            attempt(&job, false);
            break;
        }
        if !std::mem::replace(&mut is_queued, true) {
            enqueue(Arc::clone(&job));
        }
        if let Ok(result) = result.recv_timeout(time_left) {
            return result;
        }
    }
    result.recv().expect("a job that is taken is run")
}

/// Main thread: gives an editor or an inline display a turn.
pub fn draw<T>(turn: impl FnOnce() -> T) -> T {
    {
        let _no_job = lock(&RUNNING);
        *lock(&DRAWING_SINCE) = Some(Instant::now());
    }
    let result = turn();
    *lock(&DRAWING_SINCE) = None;
    result
}

/// Main thread: sleeps until a socket has something to read, a job comes, or it is time.
pub fn sleep<'a>(sockets: impl Iterator<Item = BorrowedFd<'a>>, until: Instant) {
    let watched = sockets.chain(wakeup().map(|wakeup| wakeup.as_fd()));
    let mut fds: Vec<_> = watched
        .map(|fd| PollFd::new(fd, PollFlags::POLLIN))
        .collect();
    let limit = until.saturating_duration_since(Instant::now());
    let _ = ppoll(&mut fds, Some(limit.into()), None);
    let _ = wakeup().map(EventFd::read);
}
