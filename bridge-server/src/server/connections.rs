//! Talks to the stubs: a thread for each connection, and one for each of its channels.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;

use nix::unistd::Pid;
use shm_protocol::rpc::channel::{Channel, Forever};
use shm_protocol::rpc::message::{
    self, Call, Envelope, FromServer, Greeting, PROTOCOL, Reply, ToServer,
};

use crate::audio;
use crate::crash::{self, threads};
use crate::host::connection::Connection;
use crate::server::member::Source;
use crate::server::{instances, memory};

/// What a server is there for.
#[derive(Clone, Copy)]
pub struct Purpose {
    pub host: Pid,
    pub is_group: bool,
}

/// Starts serving the stub at the other end of `socket`.
pub fn admit(socket: Channel, purpose: Purpose) -> io::Result<()> {
    let (connection, answers) = Connection::new(socket);
    let connection = Arc::new(connection);
    let serve = move || {
        let Some(member) = instances::admit(&connection) else {
            return;
        };
        let greeting = Greeting {
            protocol: PROTOCOL,
            pid: nix::unistd::getpid().as_raw(),
            member,
            lanes: audio::lane_count(purpose.is_group),
            has_spinners: audio::spinner_count() > 0,
        };
        let mut outcome = connection.greet(&greeting, crash::page_fd().as_fd());
        while outcome.is_ok() {
            outcome = connection.receive().map(|received| match received {
                (ToServer::OpenChannel, Some(channel)) => {
                    open_channel(channel.into(), &connection, purpose)
                }
                (ToServer::OpenChannel, None) => {}
                (ToServer::Answer(answer), _) => drop(answers.send(answer)),
                (ToServer::Exit, _) => drop(threads::spawn("exit", instances::exit_in_order)),
            });
        }
        let _ = outcome.inspect_err(crash::check_socket);
        instances::remove_all_of(&connection);
    };
    threads::spawn("connection", serve).map(drop)
}

/// Without a thread for it, the channel closes, and the stub uses another.
fn open_channel(channel: Channel, connection: &Arc<Connection>, purpose: Purpose) {
    let (channel, connection) = (Arc::new(channel), Arc::clone(connection));
    let _ = threads::spawn("calls", move || {
        let mut reply = Ok(Reply::Thread(crash::context::thread()));
        let error = loop {
            let is_last = matches!(reply, Ok(Reply::Closed(true)));
            let sent =
                reply.and_then(|reply| channel.send(&FromServer::Reply(reply), None, &mut Forever));
            if is_last {
                instances::exit_in_order();
            }
            match sent {
                Ok(()) => reply = answer_next(&channel, &connection, purpose),
                Err(error) => break error,
            }
        };
        crash::check_socket(&error);
    });
}

fn answer_next(
    channel: &Arc<Channel>,
    connection: &Arc<Connection>,
    purpose: Purpose,
) -> io::Result<Reply> {
    let received = channel.receive(&mut Forever)?;
    let (member, caller, call): Envelope = message::decode(&received.bytes)?;
    let source = Source {
        member,
        caller,
        channel: Some(Arc::clone(channel)),
    };
    // Hosts lock their memory at any point before they play.
    if matches!(call, Call::Load(_) | Call::Activate) {
        memory::lock_like(purpose.host);
    }
    Ok(match (call, instances::find(member)) {
        (Call::Join, _) => instances::admit(connection).map_or(Reply::Done, Reply::Joined),
        (Call::Load(load), None) => {
            instances::load(&source, *load, purpose.is_group).unwrap_or_else(Reply::Refused)
        }
        (Call::Cleanup, loaded) => {
            loaded.map(|loaded| loaded.answer(&source, Call::Cleanup, None));
            Reply::Closed(instances::remove(member))
        }
        (call, Some(loaded)) => loaded.answer(&source, call, received.fd),
        (_, None) => Reply::Refused("no plugin is loaded".into()),
    })
}
