//! Brings a new server to where the instance is: for its first start, and for each restart.

use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use shm_protocol::formats::description::Interface;
use shm_protocol::lock;
use shm_protocol::rpc::message::{Call, LIBRARY_REFUSAL, Load, Reply};
use shm_protocol::shm::layout::Layout;
use shm_protocol::shm::ring::Ring;
use shm_protocol::sys::futex;

use crate::audio::Conduit;
use crate::host::features;
use crate::instance::Instance;
use crate::instance::state;
use crate::server::connect;
use crate::server::link::{Down, Link, Manner, channel_pair};
use crate::supervisor::failure::{self, Failure};

/// Why a server is of no use.
pub enum Stop {
    Down,
    /// The server is unharmed. The reason follows "does not start:".
    Refused(String),
}

impl From<Down> for Stop {
    fn from(_: Down) -> Self {
        Self::Down
    }
}

impl From<std::io::Error> for Stop {
    fn from(error: std::io::Error) -> Self {
        Self::Refused(error.to_string())
    }
}

/// Starts a server, and gives it to the host's calls.
pub fn start(instance: &Instance) -> Result<(), Failure> {
    let outcome = attempt(instance);
    let lacks_library = outcome
        .as_ref()
        .is_err_and(|failure| failure.is_refusal && failure.summary.contains(LIBRARY_REFUSAL));
    if lacks_library
        && std::env::var_os("LD_LIBRARY_PATH").is_some()
        && !std::mem::replace(&mut instance.life().needs_library_path, true)
    {
        return attempt(instance);
    }
    outcome
}

fn attempt(instance: &Instance) -> Result<(), Failure> {
    let (notices, far) = channel_pair().map_err(|error| Failure::refusal(&error.to_string()))?;
    let greeted = connect::connect(instance).map_err(|reason| Failure::refusal(&reason))?;
    let link = Arc::new(Link::new(
        greeted,
        notices,
        Arc::clone(&instance.host),
        &instance.plugin.settings,
    ));
    let is_closing = {
        let mut life = instance.life();
        life.starting = Some(Arc::clone(&link));
        life.is_closing
    };
    let outcome = if is_closing {
        Err(closing())
    } else {
        set_up(instance, &link, far)
    };
    instance.life().starting = None;
    match outcome {
        Ok(()) => Ok(()),
        Err(Stop::Refused(reason)) if instance.close_link(&link).is_ok() => {
            Err(Failure::refusal(&reason))
        }
        Err(_) => Err(failure::examine(&link, &instance.plugin)),
    }
}

fn closing() -> Stop {
    Stop::Refused("the host is closing it".into())
}

fn set_up(instance: &Instance, link: &Arc<Link>, notices: OwnedFd) -> Result<(), Stop> {
    let (plugin, host) = (&instance.plugin, &instance.host);
    let setup = lock(&instance.setup).clone();
    let use_previous = instance.life().lifecycle.suspects_newest_checkpoint();
    let checkpoint = lock(&instance.checkpoints).choose(use_previous);
    let host_worker = instance.audio.uses_hosts_worker();
    let load = Call::Load(Box::new(Load {
        plugin: plugin.clone(),
        rate: instance.rate,
        features: features::for_plugin(plugin, &host.offered),
        options: setup.stated(plugin, host, instance.rate),
        urids: host.urids.pairs(),
        types: host.types,
        host_worker,
        locale: locale(),
        scratch: host.scratch.root.clone(),
    }));
    let Reply::Loaded(interfaces) = call_with_fd(link, &load, notices)? else {
        return Err(link.misbehaved(&load).into());
    };
    link.has_state
        .store(interfaces.contains(&Interface::State), SeqCst);
    if !setup.accepted.is_empty() {
        link.call(&Call::SetOptions(setup.accepted))?;
    }
    let conduit = configure(link, &setup.layout)?;
    if host_worker && interfaces.contains(&Interface::Worker) {
        let (near, far) = channel_pair()?;
        link.set_worker(near, start_thread(link, &Call::OpenWorker, far)?);
    }
    set_controls(link, instance.audio.ports.controls())?;
    let program = instance.audio.program.get();
    let select = |is_newer| {
        let program = program.filter(|program| program.is_newer_than_state == is_newer);
        program
            .map(|program| link.call(&Call::SelectProgram(program.bank, program.number)))
            .transpose()
    };
    select(false)?;
    checkpoint
        .map(|checkpoint| state::restore_checkpoint(instance, link, &checkpoint))
        .transpose()?;
    select(true)?;
    publish(instance, link, conduit, interfaces)
}

/// Hands the link over, once it is as active as the host believes: the host does not wait for a restart.
fn publish(
    instance: &Instance,
    link: &Arc<Link>,
    conduit: Conduit,
    interfaces: Vec<Interface>,
) -> Result<(), Stop> {
    let (mut is_active, mut conduit) = (false, Some(conduit));
    loop {
        let is_closing = instance.change_life(|life| {
            if life.is_active == is_active && !life.is_closing {
                link.is_up.store(true, SeqCst);
                life.link = Some(Arc::clone(link));
                life.interfaces = Some(interfaces.clone());
                life.lifecycle.started(futex::now());
                instance.audio.attach(conduit.take());
            }
            life.is_closing
        });
        if conduit.is_none() {
            return Ok(());
        } else if is_closing {
            return Err(closing());
        }
        is_active = !is_active;
        set_active(link, is_active)?;
    }
}

/// Gives the server a new ring.
pub fn configure(link: &Arc<Link>, layout: &Layout) -> Result<Conduit, Stop> {
    let (ring, fd) = Ring::create(layout)?;
    let thread = start_thread(link, &Call::Configure(layout.clone()), fd)?;
    link.set_ring(ring.clone());
    Ok(Conduit::new(Arc::clone(link), ring, thread)?)
}

pub fn set_controls(link: &Link, values: Vec<(u32, f32)>) -> Result<(), Down> {
    if values.is_empty() {
        Ok(())
    } else {
        link.call(&Call::SetControls(values)).map(drop)
    }
}

pub fn set_active(link: &Link, is_active: bool) -> Result<(), Down> {
    link.call(&if is_active {
        Call::Activate
    } else {
        Call::Deactivate
    })
    .map(drop)
}

fn call_with_fd(link: &Link, call: &Call, fd: OwnedFd) -> Result<Reply, Stop> {
    match link.call_with(
        call,
        Manner {
            fd: Some(fd.as_fd()),
            ..Manner::default()
        },
    )? {
        Reply::Refused(reason) => Err(Stop::Refused(reason)),
        reply => Ok(reply),
    }
}

/// The stub will move this thread and lend it priority, so it has to be the server's.
fn start_thread(link: &Link, call: &Call, fd: OwnedFd) -> Result<u32, Stop> {
    match call_with_fd(link, call, fd)? {
        Reply::Thread(thread) if thread == 0 || link.server.signal_thread(thread, 0) => Ok(thread),
        Reply::Thread(_) => Err(link.fail(failure::Trigger::Ended, None).into()),
        _ => Err(link.misbehaved(call).into()),
    }
}

fn locale() -> CString {
    // SAFETY: this only asks, and gives null or a terminated string.
    unsafe {
        let name = libc::setlocale(libc::LC_ALL, std::ptr::null());
        if name.is_null() {
            c"C"
        } else {
            CStr::from_ptr(name)
        }
        .into()
    }
}
