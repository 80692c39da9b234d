//! Gets an instance admitted to a server: one of its own, or its group's.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use shm_protocol::formats::description::Plugin;
use shm_protocol::lock;
use shm_protocol::rpc::channel::Channel;
use shm_protocol::rpc::message::{self, Greeting, PROTOCOL, SERVER_FD};
use shm_protocol::shm::server_page::MAX_LANES;
use shm_protocol::sys::clock;

use super::command::Command;
use super::connection::{Connection, PROMPT_LIMIT};
use super::group::{self, Meeting};
use super::process::{Server, WhileAlive};
use super::start_failure;
use crate::sys::environment::Environment;
use crate::sys::process::lift;

/// How often a member looks for a group that is being founded, or whose server is ending.
const MEETINGS: u32 = 5000;

/// This library's connections to groups, by the name at which each group meets.
static GROUPS: Mutex<Vec<(String, Weak<Connection>)>> = Mutex::new(Vec::new());

/// A connection, and an instance's id in its server.
pub type Admission = (Arc<Connection>, u32);

/// Which server an instance needs.
pub struct Wanted<'a> {
    pub command: &'a Command,
    pub plugin: &'a Plugin,
    pub group: Option<&'a str>,
    pub environment: &'a Environment,
    pub keeps_library_path: bool,
    /// Ends the wait for a launcher, which may itself be waiting for a debugger.
    pub is_given_up: &'a dyn Fn() -> bool,
}

impl Wanted<'_> {
    /// The error follows "does not start:".
    pub fn connect(&self) -> Result<Admission, String> {
        let in_group = self.group.map(|name| self.join(name)).transpose();
        in_group
            .and_then(|admission| admission.flatten().map_or_else(|| self.start_alone(), Ok))
            .map_err(|error| start_failure::explain(self.command, self.environment, &error))
    }

    fn start_alone(&self) -> io::Result<Admission> {
        let (near, far) = Channel::pair()?;
        self.greet(
            lift(near.into())?,
            Some(self.launch("--plugin", &self.plugin.name, far)?),
            false,
        )
    }

    /// It gives nothing if the group cannot be had, as when another process has taken its name.
    fn join(&self, name: &str) -> io::Result<Option<Admission>> {
        let place = group::place(name, self.plugin);
        for _ in 0..MEETINGS {
            let mut groups = lock(&GROUPS);
            groups.retain(|(_, connection)| connection.strong_count() > 0);
            let mut known = groups
                .iter()
                .filter(|(known, _)| *known == place)
                .filter_map(|(_, connection)| connection.upgrade());
            if let Some(connection) = known.find(|connection| connection.is_alive()) {
                drop(groups);
                if let Some(member) = connection.join()? {
                    return Ok(Some((connection, member)));
                }
            } else {
                let admission = match group::meet(&place)? {
                    Meeting::Founded(near, listener) => Some(self.greet(
                        lift(near)?,
                        Some(self.launch("--group", name, listener)?),
                        true,
                    )?),
                    Meeting::Joined(near) => match self.greet(lift(near)?, None, true) {
                        Err(error)
                            if error.kind() == io::ErrorKind::TimedOut
                                || error.raw_os_error() == Some(libc::EMFILE) =>
                        {
                            return Err(error);
                        }
                        greeted => greeted.ok(),
                    },
                    Meeting::Busy => None,
                    Meeting::Foreign => break,
                };
                if let Some(admission) = admission {
                    groups.push((place, Arc::downgrade(&admission.0)));
                    return Ok(Some(admission));
                }
                drop(groups);
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(None)
    }

    /// Starts a server on `socket`. `name` is for the process list.
    fn launch(&self, mode: &str, name: &str, socket: OwnedFd) -> io::Result<Arc<Server>> {
        let (socket, host) = (lift(socket)?, std::process::id().to_string());
        let name = name.replace('\0', " ");
        let pid = self.command.start(
            &[mode.as_ref(), host.as_ref(), name.as_ref()],
            &[(socket.as_fd(), SERVER_FD)],
            self.environment,
            self.keeps_library_path,
        )?;
        Server::find(pid).map_err(|error| {
            if matches!(error.raw_os_error(), Some(libc::ESRCH | libc::ECHILD)) {
                // It has ended, and the host has reaped it.
                return io::ErrorKind::UnexpectedEof.into();
            }
            let pid = nix::unistd::Pid::from_raw(pid);
            let _ = nix::sys::signal::kill(pid, nix::sys::signal::SIGKILL)
                .and_then(|()| nix::sys::wait::waitpid(pid, None));
            error
        })
    }

    /// Receives the greeting. A server that was `launched` for it is ended if there is none.
    fn greet(
        &self,
        socket: OwnedFd,
        launched: Option<Arc<Server>>,
        is_grouped: bool,
    ) -> io::Result<Admission> {
        let has_starter = self
            .command
            .launch()
            .is_some_and(|launch| launch.starter_stays());
        let has_launcher = self.command.launcher().is_some();
        let receive = || {
            let socket = Channel::from(socket);
            let call_limit = clock::milliseconds(self.plugin.settings.call_timeout_ms);
            let mut wait = match has_launcher {
                true => WhileAlive::new(
                    launched.as_deref(),
                    call_limit.max(PROMPT_LIMIT),
                    self.is_given_up,
                ),
                false => WhileAlive::new(launched.as_deref(), PROMPT_LIMIT, &|| false),
            };
            let received = socket.receive(&mut wait)?;
            let greeting: Greeting = message::decode(&received.bytes)?;
            if greeting.protocol != PROTOCOL
                || !(1..=MAX_LANES).contains(&(greeting.lanes as usize))
            {
                return Err(io::Error::other(
                    "it belongs to another version of lv2bridge",
                ));
            }
            let server = match launched.clone() {
                Some(starter) if has_starter => Server::below(starter, greeting.pid, has_launcher)?,
                Some(server) => server,
                None => Server::find(greeting.pid)?,
            };
            let page = server.page(received.fd.ok_or(io::ErrorKind::InvalidData)?)?;
            Ok((
                Arc::new(Connection::new(server, page, greeting, socket, is_grouped)?),
                greeting.member,
            ))
        };
        receive().inspect_err(|_| {
            if let Some(server) = &launched {
                match has_starter {
                    true => server.end_starter(Duration::ZERO),
                    false => server.end(Duration::ZERO),
                };
            }
        })
    }
}
