//! Gets an instance a server that has greeted: one of its own, or its group's.

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, poll};
use shm_protocol::rpc::channel::{Channel, Wait};
use shm_protocol::rpc::message::{self, Greeting, PROTOCOL};
use shm_protocol::shm::server_page::MAX_LANES;
use shm_protocol::sys::futex::{self, SECOND};

use crate::instance::Instance;
use crate::server::Server;
use crate::server::group::{self, Meeting};
use crate::server::link::{Greeted, channel_pair};
use crate::sys::launch::lift;
use crate::sys::stopwatch::Stopwatch;

/// A server greets before it runs any plugin's code, so only a stopped one takes this long.
const GREETING_LIMIT: u64 = 10 * SECOND;
/// How often a member looks for a group that is being founded, or whose server is ending.
const MEETINGS: u32 = 2000;

/// The error follows "does not start:".
pub fn connect(instance: &Instance) -> Result<Greeted, String> {
    let (keeps_library_path, is_isolated) = {
        let life = instance.life();
        (life.needs_library_path, life.lifecycle.is_isolated())
    };
    let launch =
        |mode, name: &str, socket| launch(instance, mode, name, socket, keeps_library_path);
    let group = instance
        .plugin
        .settings
        .group
        .as_deref()
        .filter(|_| !is_isolated && !keeps_library_path);
    let connect = || {
        for name in std::iter::repeat_n(group, MEETINGS as usize).flatten() {
            match group::meet(name, instance.plugin.bits)? {
                Meeting::Founded(near, listener) => {
                    return greet(
                        lift(near)?.into(),
                        Some(launch("--group", name, listener)?),
                        true,
                    );
                }
                Meeting::Joined(near) => match greet(lift(near)?.into(), None, true) {
                    Err(error) if error.kind() != io::ErrorKind::TimedOut => {}
                    greeted => return greeted,
                },
                Meeting::Busy => {}
                Meeting::Foreign => break,
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        let (near, far) = channel_pair()?;
        greet(
            near,
            Some(launch("--plugin", &instance.plugin.name, far)?),
            false,
        )
    };
    connect().map_err(|error| {
        let (server, bits) = (instance.program.path().display(), instance.plugin.bits);
        let cause = match error.kind() {
            // The file is held open, so what is missing is the loader that it names.
            io::ErrorKind::NotFound => format!("the {bits}-bit C runtime is not installed"),
            io::ErrorKind::PermissionDenied => {
                format!("{server} may not be run, as on a noexec mount")
            }
            io::ErrorKind::UnexpectedEof | io::ErrorKind::ConnectionReset => {
                format!("{server} ended at once")
            }
            _ => format!("cannot run {server}: {error}"),
        };
        cause + ". Run 'lv2bridge doctor'"
    })
}

fn launch(
    instance: &Instance,
    mode: &str,
    name: &str,
    socket: OwnedFd,
    keeps_library_path: bool,
) -> io::Result<Arc<Server>> {
    let pid = instance
        .program
        .launch(mode, name, socket, keeps_library_path)?;
    Server::find(pid).inspect_err(|error| {
        // Unless the host has reaped it, the id is still our child's.
        if !matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ECHILD)) {
            let pid = nix::unistd::Pid::from_raw(pid);
            let _ = nix::sys::signal::kill(pid, nix::sys::signal::SIGKILL)
                .and_then(|()| nix::sys::wait::waitpid(pid, None));
        }
    })
}

/// Receives the greeting. A server that was `launched` for it is ended if there is none.
fn greet(control: Channel, launched: Option<Arc<Server>>, is_grouped: bool) -> io::Result<Greeted> {
    let receive = || {
        let received = control.receive(&mut Briefly(Stopwatch::start(futex::now())))?;
        let greeting: Greeting = message::decode(&received.bytes)?;
        if greeting.protocol != PROTOCOL || !(1..=MAX_LANES).contains(&(greeting.lanes as usize)) {
            return Err(io::Error::other(
                "it belongs to another version of lv2bridge",
            ));
        }
        let server = launched
            .clone()
            .map_or_else(|| Server::find(greeting.pid), Ok)?;
        let board = server.board(received.fd.ok_or(io::ErrorKind::InvalidData)?)?;
        Ok((greeting, server, board))
    };
    let (greeting, server, board) = receive().inspect_err(|_| {
        if let Some(server) = &launched {
            server.bury(0);
        }
    })?;
    Ok(Greeted {
        server,
        board,
        greeting,
        control,
        is_grouped,
    })
}

struct Briefly(Stopwatch);

impl Wait for Briefly {
    fn until_ready(&mut self, socket: BorrowedFd, events: PollFlags) -> io::Result<()> {
        while poll(&mut [PollFd::new(socket, events)], 100_u8) != Ok(1) {
            if self.0.lap(futex::now()) > GREETING_LIMIT {
                return Err(io::ErrorKind::TimedOut.into());
            }
        }
        Ok(())
    }
}
