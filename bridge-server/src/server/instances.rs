//! Who is in this server: it admits members, talks to each one's stub, and exits after the last.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError, RwLock};

use shm_protocol::rpc::channel::{Channel, Forever};
use shm_protocol::rpc::message::{self, Call, FromServer, Greeting, PROTOCOL, Reply};
use shm_protocol::shm::server_page::{Fate, LANE_MARKS};
use shm_protocol::{lock, narrow};

use crate::audio;
use crate::crash;
use crate::crash::context::{self, Route};
use crate::host::Host;
use crate::instance::Member;
use crate::server::main_thread;
use crate::server::memory_limit;
use crate::sys::stderr;
use crate::sys::threads;

/// What is known of a member from before its plugin is loaded.
#[derive(Default)]
struct Seat {
    memory_limit: Option<u64>,
    scratch: Option<PathBuf>,
    host: Option<&'static Host>,
}

/// A member's id is its index here, plus one.
static SEATS: Mutex<Vec<Option<Seat>>> = Mutex::new(Vec::new());
/// The members whose plugin is loaded, by id.
static MEMBERS: RwLock<Vec<Option<Arc<Member>>>> = RwLock::new(Vec::new());

/// Starts serving the stub at the other end of `channel`.
pub fn admit(channel: Channel, is_group: bool) -> io::Result<()> {
    let mut seats = lock(&SEATS);
    let index = seats
        .iter()
        .position(Option::is_none)
        .unwrap_or(seats.len());
    threads::spawn("calls", move || {
        if let Err(error) = converse(&Arc::new(channel), narrow(index + 1), is_group) {
            lose_link(&error);
        }
    })?;
    let count = seats.len().max(index + 1);
    seats.resize_with(count, || None);
    seats[index] = Some(Seat::default());
    Ok(())
}

/// The host of the member with this id.
pub fn host_of(id: u32) -> Option<&'static Host> {
    lock(&SEATS)
        .get((id as usize).checked_sub(1)?)?
        .as_ref()?
        .host
}

/// Visits the members that have this mark in a lane.
pub fn with_marked(mark: usize, mut visit: impl FnMut(&Member)) {
    for id in (mark..).step_by(LANE_MARKS) {
        let seat = MEMBERS
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .get(id)
            .cloned();
        match seat {
            Some(member) => member.iter().for_each(|member| visit(member)),
            None => break,
        }
    }
}

/// Ends the server because a socket failed. A stub closes its ends only by dying with its host.
pub fn lose_link(error: &io::Error) -> ! {
    use io::ErrorKind::{BrokenPipe, ConnectionReset, UnexpectedEof};
    if !matches!(error.kind(), UnexpectedEof | BrokenPipe | ConnectionReset) {
        crash::die(Fate::Descriptors, 0);
    }
    for folder in lock(&SEATS)
        .iter()
        .flatten()
        .filter_map(|seat| seat.scratch.as_ref())
    {
        let _ = std::fs::remove_dir_all(folder);
    }
    crash::exit(0)
}

fn converse(channel: &Arc<Channel>, id: u32, is_group: bool) -> io::Result<()> {
    let greeting = Greeting {
        protocol: PROTOCOL,
        pid: nix::unistd::getpid().as_raw(),
        member: id,
        lanes: audio::lanes(is_group),
    };
    channel.send(&greeting, Some(crash::board_fd().as_fd()), &mut Forever)?;
    let mut member = None;
    loop {
        let received = channel.receive(&mut Forever)?;
        let call: Call = message::decode(&received.bytes)?;
        let is_cleanup = matches!(call, Call::Cleanup);
        let (route, present) = (Arc::clone(channel), member.take());
        let reply;
        (member, reply) = main_thread::run(call.place(), move || {
            context::enter(id, Route::Channel(&route), || {
                context::at(call.place(), || {
                    dispatch(id, is_group, present, call, received.fd)
                })
            })
        });
        if is_cleanup {
            return leave(channel, id);
        }
        channel.send(&FromServer::Reply(reply), None, &mut Forever)?;
    }
}

fn dispatch(
    id: u32,
    is_group: bool,
    member: Option<Arc<Member>>,
    call: Call,
    fd: Option<OwnedFd>,
) -> (Option<Arc<Member>>, Reply) {
    match (member, call, fd) {
        (None, Call::Load(load), Some(notices)) => {
            let host = match Host::new(id, &load, notices.into()) {
                Ok(host) => host,
                Err(error) => return (None, Reply::Refused(error.to_string())),
            };
            let seat = Seat {
                memory_limit: load.plugin.settings.memory_limit,
                scratch: Some(load.scratch.clone()),
                host: Some(host),
            };
            reseat(&mut lock(&SEATS), id, Some(seat));
            match Member::load(host, is_group, *load) {
                Ok(member) => {
                    publish(id, Some(Arc::clone(&member)));
                    let reply = Reply::Loaded(member.plugin.interfaces());
                    (Some(member), reply)
                }
                Err(reason) => (None, Reply::Refused(reason)),
            }
        }
        (member, Call::Cleanup, _) => {
            publish(id, None);
            member.iter().for_each(|member| member.close());
            (None, Reply::Done)
        }
        (Some(member), call, fd) => {
            let reply = member
                .answer(call, fd)
                .unwrap_or_else(|error| Reply::Refused(error.to_string()));
            (Some(member), reply)
        }
        (None, ..) => (None, Reply::Refused("no plugin is loaded".into())),
    }
}

fn publish(id: u32, member: Option<Arc<Member>>) {
    let mut members = MEMBERS.write().unwrap_or_else(PoisonError::into_inner);
    let count = members.len().max(id as usize + 1);
    members.resize(count, None);
    members[id as usize] = member;
}

/// A group may hold the sum of its members' limits, and has none if one of them has none.
fn reseat(seats: &mut [Option<Seat>], id: u32, seat: Option<Seat>) {
    seats[id as usize - 1] = seat;
    let mut loading = seats
        .iter()
        .flatten()
        .filter(|seat| seat.host.is_some())
        .peekable();
    let any = loading.peek().is_some();
    memory_limit::set(
        loading
            .try_fold(0, |sum: u64, seat| {
                Some(sum.saturating_add(seat.memory_limit?))
            })
            .filter(|_| any),
    );
}

fn leave(channel: &Channel, id: u32) -> io::Result<()> {
    // Held to the end, so that nobody is admitted to a server that is about to exit.
    let mut seats = lock(&SEATS);
    let host = seats[id as usize - 1].as_ref().and_then(|seat| seat.host);
    host.iter().for_each(|host| host.close());
    reseat(&mut seats, id, None);
    let is_last = seats.iter().all(Option::is_none);
    if is_last {
        // SAFETY: a null stream means all of them.
        unsafe { libc::fflush(std::ptr::null_mut()) };
        stderr::flush();
    }
    let sent = channel.send(
        &FromServer::Reply(Reply::Closed(is_last)),
        None,
        &mut Forever,
    );
    if is_last {
        crash::exit(0);
    }
    sent
}
