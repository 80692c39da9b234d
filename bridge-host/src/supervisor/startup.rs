//! Brings a new server to where the instance is: for its first start, and for each restart.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;

use shm_protocol::formats::description::Interface;
use shm_protocol::lock;
use shm_protocol::rpc::message::{Call, LIBRARY_REFUSAL, Load, Reply};
use shm_protocol::sys::clock;

use super::failure::{self, Failure};
use super::{closing, placement};
use crate::audio::ring_client::RingClient;
use crate::host::offer;
use crate::instance::Instance;
use crate::server::connect::Wanted;
use crate::server::link::{CallOptions, Link, Stop};

/// Starts a server, and gives it to the host's calls.
pub fn start(instance: &Instance) -> Result<(), Failure> {
    let outcome = attempt(instance);
    let lacks_library = outcome
        .as_ref()
        .is_err_and(|failure| failure.is_refusal() && failure.summary.contains(LIBRARY_REFUSAL));
    if lacks_library
        && instance.host.environment.get("LD_LIBRARY_PATH").is_some()
        && !std::mem::replace(&mut instance.life.lock().needs_library_path, true)
    {
        return attempt(instance);
    }
    outcome
}

fn attempt(instance: &Instance) -> Result<(), Failure> {
    let (plugin, host) = (&instance.plugin, &instance.host);
    let group = placement::choose(instance);
    let keeps_library_path = instance.life.lock().needs_library_path;
    let wanted = Wanted {
        command: &instance.command,
        plugin,
        group,
        environment: &host.environment,
        keeps_library_path,
        is_given_up: &|| instance.life.lock().is_closing,
    };
    let admission = wanted
        .connect()
        .map_err(|reason| Failure::refusal(&reason))?;
    let link = Arc::new(Link::new(admission, Arc::clone(host), &plugin.settings));
    lock(&link.connection.members)
        .entry((plugin.uri.clone(), plugin.binary.clone()))
        .or_default()
        .push(link.member);
    let is_closing = {
        let mut life = instance.life.lock();
        life.starting = Some(Arc::clone(&link));
        life.is_closing
    };
    let outcome = if is_closing {
        Err(closing_refusal())
    } else {
        link.connection.starts.with(|| set_up(instance, &link))
    };
    instance.life.lock().starting = None;
    match outcome {
        Ok(()) => Ok(()),
        Err(Stop::Refused(reason)) if closing::close_link(instance, &link).is_ok() => {
            Err(Failure::refusal(&reason))
        }
        Err(_) => Err(failure::examine(&link, &instance.plugin)),
    }
}

fn closing_refusal() -> Stop {
    Stop::Refused("the host is closing it".into())
}

fn set_up(instance: &Instance, link: &Arc<Link>) -> Result<(), Stop> {
    let (plugin, host, extensions) = (&instance.plugin, &instance.host, &instance.extensions);
    let setup = extensions.options.setup();
    let prefers_previous = instance.life.lock().lifecycle.suspects_newest_checkpoint();
    let state = extensions.state.choose(prefers_previous);
    let load = Call::Load(Box::new(Load {
        plugin: plugin.clone(),
        rate: instance.rate,
        features: offer::for_plugin(plugin, &host.offered),
        options: setup.stated(plugin, host, instance.rate),
        urids: host.urids.pairs(),
        types: host.types,
        host_worker: instance.audio.uses_hosts_worker(),
        locale: instance.caller.locale.clone(),
        scratch: host.files.checkpoint_root().into(),
    }));
    let interfaces = match link.call_with(
        &load,
        CallOptions {
            caller: Some(instance.caller.clone()),
            ..CallOptions::default()
        },
    )? {
        Reply::Loaded(interfaces) => interfaces,
        Reply::Refused(reason) => return Err(Stop::Refused(reason)),
        _ => return Err(link.misbehaved(&load).into()),
    };
    link.has_state
        .store(interfaces.contains(&Interface::State), SeqCst);
    for options in setup.history {
        link.call(&Call::SetOptions(options))?;
    }
    let client = RingClient::open(link, &setup.format.layout)?;
    link.set_controls(instance.audio.ports.controls())?;
    // Of a program and a state, the later overrides the earlier.
    let mut program = extensions.programs.selection();
    if let Some(state) = state {
        program
            .take_if(|(_, time)| *time < state.kept_at)
            .map(|(select, _)| link.call(&select))
            .transpose()?;
        state.restore(instance.context(), link)?;
    }
    program.map(|(select, _)| link.call(&select)).transpose()?;
    publish(instance, link, client, interfaces)
}

/// Hands the link over, once it is as active as the host believes: the host does not wait for a restart.
fn publish(
    instance: &Instance,
    link: &Arc<Link>,
    client: RingClient,
    interfaces: Vec<Interface>,
) -> Result<(), Stop> {
    let (mut is_active, mut client) = (false, Some(client));
    loop {
        let is_closing = instance.life.change(|life| {
            if life.is_active == is_active && !life.is_closing {
                link.is_up.store(true, SeqCst);
                life.link = Some(Arc::clone(link));
                life.interfaces.clone_from(&interfaces);
                life.lifecycle.started(clock::now());
                instance.audio.attach(client.take());
            }
            life.is_closing
        });
        if client.is_none() {
            return Ok(());
        } else if is_closing {
            return Err(closing_refusal());
        }
        is_active = !is_active;
        link.set_active(is_active)?;
    }
}
