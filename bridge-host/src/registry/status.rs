//! Answers `lv2bridge status` and `lv2bridge restart`.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixListener, UnixStream};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::sys::socket::{Shutdown, getsockopt, shutdown, sockopt::PeerCredentials};
use nix::unistd::geteuid;
use shm_protocol::formats::sharing::Placement;
use shm_protocol::rpc::status::{self, Handoffs, Request, Wait};
use shm_protocol::sys::clock;

use super::unlinked_socket;
use crate::instance::Instance;
use crate::server::inbox::Trigger;
use crate::sys::process::lift;
use crate::sys::thread::{self, Thread};

/// A client that says nothing holds the others up for this long.
const CLIENT_LIMIT: Duration = Duration::from_secs(1);
const MAX_REQUEST_SIZE: u64 = 1 << 16;

pub struct Listener {
    /// The abstract socket, and then the one with a file if that could be made.
    sockets: Arc<[UnixListener]>,
    _file: Option<OwnedFd>,
    thread: Option<Thread>,
}

impl Listener {
    /// `instances` gives those to tell of.
    pub fn start(instances: fn() -> Vec<Arc<Instance>>) -> io::Result<Self> {
        let id = format!("{}-{:x}", std::process::id(), clock::now().as_nanos());
        let name = status::socket_prefix(geteuid().as_raw()) + &id;
        let socket = UnixListener::bind_addr(&SocketAddr::from_abstract_name(name)?)?;
        let socket = UnixListener::from(lift(socket.into())?);
        let (second, file) = unlinked_socket::bind(&id).unzip();
        let sockets: Arc<[_]> = [socket].into_iter().chain(second).collect();
        let listening = Arc::clone(&sockets);
        let thread = Thread::spawn(c"lv2bridge-status", move || listen(&listening, instances))?;
        Ok(Self {
            sockets,
            _file: file,
            thread: Some(thread),
        })
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        for socket in self.sockets.iter() {
            let _ = shutdown(socket.as_raw_fd(), Shutdown::Both);
        }
        self.thread.take().into_iter().for_each(Thread::join);
    }
}

fn listen(sockets: &[UnixListener], instances: fn() -> Vec<Arc<Instance>>) {
    const PASSING: [i32; 5] = [
        libc::EMFILE,
        libc::ENFILE,
        libc::ENOMEM,
        libc::ENOBUFS,
        libc::ECONNABORTED,
    ];
    let watch = |socket| PollFd::new(UnixListener::as_fd(socket), PollFlags::POLLIN);
    let mut watched: Vec<_> = sockets.iter().map(watch).collect();
    loop {
        let ready = poll(&mut watched, PollTimeout::NONE);
        if ready == Err(nix::Error::EINTR) {
            continue;
        }
        let ready = ready
            .ok()
            .and_then(|_| watched.iter().position(|it| it.any() != Some(false)));
        // A host that has lowered its limit of descriptors makes `poll` fail.
        let socket = &sockets[ready.unwrap_or(0)];
        match socket.accept() {
            Ok((client, _)) => {
                if let Err(panic) = thread::catch(|| drop(answer(&client, instances))) {
                    instances().first().inspect(|instance| {
                        instance.host.complain(&format!(
                            "A status request met a fault in lv2bridge itself: {panic}."
                        ))
                    });
                }
            }
            // The host is short of descriptors or memory just now. The wait ends if the socket is shut down.
            Err(error)
                if error
                    .raw_os_error()
                    .is_some_and(|code| PASSING.contains(&code))
                    && poll(
                        &mut [PollFd::new(socket.as_fd(), PollFlags::empty())],
                        100_u8,
                    ) == Ok(0) => {}
            Err(_) => return,
        }
    }
}

fn answer(mut client: &UnixStream, instances: fn() -> Vec<Arc<Instance>>) -> io::Result<()> {
    if getsockopt(&client, PeerCredentials)?.uid() != geteuid().as_raw() {
        return Ok(());
    }
    client.set_read_timeout(Some(CLIENT_LIMIT))?;
    client.set_write_timeout(Some(CLIENT_LIMIT))?;
    let mut line = String::new();
    BufReader::new(client.take(MAX_REQUEST_SIZE)).read_line(&mut line)?;
    let mut instances = instances();
    match serde_json::from_str(&line)? {
        Request::List => {}
        Request::Restart(ids) => {
            instances.retain(|instance| ids.contains(&instance.id) && restart(instance, false));
        }
        Request::ForceRestart(ids) => {
            instances.retain(|instance| ids.contains(&instance.id) && restart(instance, true));
        }
    }
    let described: Vec<_> = instances
        .iter()
        .map(|instance| describe(instance))
        .collect();
    // A slow client must not keep an instance from being freed.
    drop(instances);
    client.write_all(&serde_json::to_vec(&described)?)
}

/// Says whether the instance is restarting.
fn restart(instance: &Instance, is_forced: bool) -> bool {
    instance.life.change(|life| {
        if let Some(link) = life.link.as_ref().filter(|_| is_forced) {
            link.fail(Trigger::Restarted, None);
        }
        is_forced
            | life.lifecycle.revive(clock::now())
            | instance.editors.revive(life.link.as_deref())
    })
}

fn describe(instance: &Instance) -> status::Instance {
    let (life, gauges, settings) = (
        instance.life.lock(),
        &instance.audio.gauges,
        &instance.plugin.settings,
    );
    let link = life.link.as_ref().or(life.starting.as_ref());
    let may_share = life.alone_because.is_none() && !life.lifecycle.is_isolated();
    let is_grouped = link.map_or(may_share, |link| link.connection.is_grouped);
    let placement = match () {
        () if is_grouped && settings.group.is_some() => Placement::Group,
        () if is_grouped && settings.shares_automatically() => Placement::Shared,
        () => Placement::Own,
    };
    status::Instance {
        id: instance.id,
        uri: instance.uri.clone(),
        name: instance.plugin.name.clone(),
        host: instance.host.environment.program.clone(),
        host_pid: std::process::id(),
        server_pid: link.map(|link| link.server().pid.unsigned_abs()),
        state: life.lifecycle.state(gauges.is_late.load(Relaxed)),
        mode: settings.mode,
        group: settings.group.clone().filter(|_| is_grouped),
        placement,
        placement_reason: life.alone_because.filter(|_| placement == Placement::Own),
        live: gauges.wait() == Wait::Live,
        wait: gauges.wait(),
        handoffs: Handoffs {
            spin: gauges.spun_blocks.get(),
            lend: gauges.lent_blocks.get(),
        },
        restarts: life.lifecycle.restarts,
        blocks: gauges.blocks.get(),
        missed_blocks: gauges.missed_blocks.get(),
        load: f32::from_bits(gauges.load.load(Relaxed)),
        added_latency: gauges.added_latency.load(Relaxed),
        checkpoints: instance.extensions.state.kept(),
        editor: instance.editors.state(),
        last_failure: life.last_failure.clone(),
    }
}
