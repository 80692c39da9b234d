//! This library's live instances. While it has any, it answers on a status socket.

mod status;
mod unlinked_socket;

use std::sync::{Arc, Mutex};

use shm_protocol::{lock, try_lock};

use self::status::Listener;
use crate::host::Host;
use crate::instance::{Instance, Wrapped};
use crate::supervisor::{self, closing};

struct Registry {
    instances: Vec<Arc<Instance>>,
    listener: Option<Listener>,
    /// The process that they live in. A child that the host has forked has only a copy.
    owner: u32,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
    instances: Vec::new(),
    listener: None,
    owner: 0,
});

/// Makes an instance and starts it. If that fails, the host's log is told why.
pub fn open(
    wrapped: Result<Wrapped, String>,
    rate: f64,
    host: &Arc<Host>,
) -> Option<Arc<Instance>> {
    let started = wrapped.and_then(|wrapped| {
        let name = wrapped.plugin.name.clone();
        let instance = Instance::new(wrapped, rate, Arc::clone(host));
        let instance =
            Arc::new(instance.map_err(|reason| format!("{name} does not start: {reason}."))?);
        add(&instance);
        supervisor::start(&instance)
            .inspect_err(|_| close(&instance))
            .map_err(|reason| format!("{name} {reason}"))?;
        Ok(instance)
    });
    started.inspect_err(|reason| host.complain(reason)).ok()
}

fn add(instance: &Arc<Instance>) {
    let mut registry = lock(&REGISTRY);
    registry.instances.push(Arc::clone(instance));
    registry.owner = std::process::id();
    if registry.listener.is_none() {
        // The plugin plays without it.
        registry.listener = Listener::start(instances).ok();
    }
}

pub fn close(instance: &Instance) {
    closing::close(instance);
    let mut registry = lock(&REGISTRY);
    registry.instances.retain(|other| other.id != instance.id);
    if registry.instances.is_empty() {
        registry.instances = Vec::new();
        let listener = registry.listener.take();
        drop(registry);
        drop(listener);
    }
}

pub fn instances() -> Vec<Arc<Instance>> {
    lock(&REGISTRY).instances.clone()
}

/// Stops every thread, before the library's code goes. Says whether the host had cleaned up itself.
pub fn abandon_all() -> bool {
    // A lock that another thread held at a fork is never released.
    let Some(mut registry) = try_lock(&REGISTRY) else {
        return false;
    };
    let instances = registry.instances.clone();
    if registry.owner == std::process::id() {
        let listener = registry.listener.take();
        drop(registry);
        drop(listener);
        closing::abandon_all(&instances);
    }
    instances.is_empty()
}
