//! Answers `lv2bridge status` and `lv2bridge restart`.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::AsRawFd;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::sys::socket::{Shutdown, getsockopt, shutdown, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use shm_protocol::rpc::status::{self, Request};
use shm_protocol::sys::futex;

use crate::instance::Instance;
use crate::registry;
use crate::sys::launch::lift;
use crate::sys::thread::Thread;

/// A client that says nothing holds the others up for this long.
const CLIENT_LIMIT: Duration = Duration::from_secs(1);
const MAX_REQUEST_SIZE: u64 = 1 << 16;

pub struct Listener {
    socket: Arc<UnixListener>,
    thread: Option<Thread>,
}

impl Listener {
    pub fn start() -> io::Result<Self> {
        let name = format!(
            "{}{}-{:x}",
            status::socket_prefix(geteuid().as_raw()),
            std::process::id(),
            futex::now()
        );
        let socket = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let socket = Arc::new(UnixListener::from(lift(socket.into())?));
        let listening = Arc::clone(&socket);
        let thread = Thread::spawn(c"lv2bridge-status", move || {
            loop {
                match listening.accept() {
                    Ok((client, _)) => drop(answer(&client)),
                    // The host is short of descriptors or memory just now.
                    Err(error)
                        if matches!(
                            error.raw_os_error(),
                            Some(
                                libc::EMFILE
                                    | libc::ENFILE
                                    | libc::ENOMEM
                                    | libc::ENOBUFS
                                    | libc::ECONNABORTED
                            )
                        ) =>
                    {
                        let mut fds = [nix::poll::PollFd::new(
                            std::os::fd::AsFd::as_fd(&*listening),
                            nix::poll::PollFlags::empty(),
                        )];
                        if nix::poll::poll(&mut fds, 100_u8) != Ok(0) {
                            break;
                        }
                    }
                    Err(_) => break,
                }
            }
        })?;
        Ok(Self {
            socket,
            thread: Some(thread),
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        let _ = shutdown(self.socket.as_raw_fd(), Shutdown::Both);
        self.thread.take().into_iter().for_each(Thread::join);
    }
}

fn answer(mut client: &UnixStream) -> io::Result<()> {
    if getsockopt(&client, PeerCredentials)?.uid() != geteuid().as_raw() {
        return Ok(());
    }
    client.set_read_timeout(Some(CLIENT_LIMIT))?;
    client.set_write_timeout(Some(CLIENT_LIMIT))?;
    let mut line = String::new();
    BufReader::new(client.take(MAX_REQUEST_SIZE)).read_line(&mut line)?;
    let mut instances = registry::instances();
    if let Request::Restart(ids) = serde_json::from_str(&line)? {
        instances.retain(|instance| {
            ids.contains(&instance.id)
                && instance.change_life(|life| {
                    life.lifecycle.revive(futex::now())
                        | instance.editors.revive(life.link.as_deref())
                })
        });
    }
    let host = host_name();
    let described: Vec<_> = instances
        .iter()
        .map(|instance| describe(instance, &host))
        .collect();
    // A slow client must not keep an instance from being freed.
    drop(instances);
    client.write_all(&serde_json::to_vec(&described)?)
}

fn describe(instance: &Instance, host: &str) -> status::Instance {
    let (life, gauges, settings) = (
        instance.life(),
        &instance.audio.gauges,
        &instance.plugin.settings,
    );
    let link = life.link.as_ref().or(life.starting.as_ref());
    let is_grouped = link.map_or(!life.lifecycle.is_isolated(), |link| link.is_grouped);
    status::Instance {
        id: instance.id,
        uri: instance.uri.clone(),
        name: instance.plugin.name.clone(),
        host: host.into(),
        host_pid: std::process::id(),
        server_pid: link.map(|link| link.server.pid.unsigned_abs()),
        state: life.lifecycle.state(gauges.is_late.load(Relaxed)),
        mode: settings.mode,
        group: settings.group.clone().filter(|_| is_grouped),
        live: gauges.is_live.load(Relaxed),
        restarts: life.lifecycle.restarts,
        blocks: gauges.blocks.load(Relaxed),
        missed_blocks: gauges.missed_blocks.load(Relaxed),
        load: f32::from_bits(gauges.load.load(Relaxed)),
        added_latency: gauges.added_latency.load(Relaxed),
        checkpoints: instance.kept.load(Relaxed),
        editor: instance.editors.state(),
        last_failure: life.last_failure.clone(),
    }
}

/// The host's program name.
pub fn host_name() -> String {
    let program = std::env::args_os().next().unwrap_or_default();
    std::path::Path::new(&program)
        .file_name()
        .unwrap_or_default()
        .to_string_lossy()
        .into()
}
