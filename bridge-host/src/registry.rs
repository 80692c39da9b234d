//! This library's live instances. While it has any, it answers on a status socket.

pub mod catalog;
pub mod status;

use std::sync::{Arc, Mutex};

use shm_protocol::{lock, try_lock};

use crate::instance::Instance;
use crate::registry::status::Listener;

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

pub fn add(instance: &Arc<Instance>) {
    let mut registry = lock(&REGISTRY);
    registry.instances.push(Arc::clone(instance));
    registry.owner = std::process::id();
    if registry.listener.is_none() {
        // The plugin plays without it.
        registry.listener = Listener::start().ok();
    }
}

pub fn remove(instance: &Instance) {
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
        Instance::abandon_all(&instances);
    }
    instances.is_empty()
}
