//! The instances in this server. It exits after the last.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use nix::sys::signal::{Signal, killpg};
use shm_protocol::formats::folders;
use shm_protocol::lock;
use shm_protocol::rpc::message::{Callback, Load, Notice, Reply};
use shm_protocol::shm::server_page::Place;

use crate::crash;
use crate::host::Host;
use crate::host::connection::Connection;
use crate::instance::main_thread;
use crate::server::member::{Member, Source};
use crate::server::memory;
use crate::sys::startup;

/// What is known of an instance from its admission on.
struct Entry {
    connection: Arc<Connection>,
    /// Its host and its memory limit, from when its plugin begins to load.
    loading: Option<(&'static Host, Option<u64>)>,
    member: Option<Arc<Member>>,
}

struct Instances {
    entries: BTreeMap<u32, Entry>,
    /// No id is used twice, so that a late message cannot reach an instance that it was not for.
    last_id: u32,
    checkpoint_folders: BTreeSet<PathBuf>,
    is_exiting: bool,
}

static INSTANCES: Mutex<Instances> = Mutex::new(Instances {
    entries: BTreeMap::new(),
    last_id: 0,
    checkpoint_folders: BTreeSet::new(),
    is_exiting: false,
});

impl Instances {
    /// A group may hold the sum of its members' limits, and has none if one of them has none.
    fn update_memory_limit(&self) {
        let limits = self.entries.values().filter_map(|entry| entry.loading);
        let sum = limits
            .map(|(_, limit)| limit)
            .reduce(|sum, limit| Some(sum?.saturating_add(limit?)));
        memory::set_limit(sum.flatten());
    }
}

/// Gives a new instance its id, unless the server is about to exit.
pub fn admit(connection: &Arc<Connection>) -> Option<u32> {
    let mut instances = lock(&INSTANCES);
    let id = instances
        .last_id
        .checked_add(1)
        .filter(|&id| id < u32::MAX && !instances.is_exiting)?;
    instances.last_id = id;
    instances.entries.insert(
        id,
        Entry {
            connection: Arc::clone(connection),
            loading: None,
            member: None,
        },
    );
    Some(id)
}

pub fn find(id: u32) -> Option<Arc<Member>> {
    lock(&INSTANCES).entries.get(&id)?.member.clone()
}

pub fn load(source: &Source, load: Load, is_group: bool) -> Result<Reply, String> {
    let host = {
        let mut instances = lock(&INSTANCES);
        let entry = instances
            .entries
            .get_mut(&source.member)
            .ok_or("it was not admitted")?;
        let host = Host::new(source.member, &load, Arc::clone(&entry.connection))
            .map_err(|error| error.to_string())?;
        entry.loading = Some((host, load.plugin.settings.memory_limit));
        instances.checkpoint_folders.insert(load.scratch.clone());
        instances.update_memory_limit();
        host
    };
    let member = Member::load(source, host, load, is_group)?;
    let reply = Reply::Loaded(member.instance.plugin.interfaces());
    if let Some(entry) = lock(&INSTANCES).entries.get_mut(&source.member) {
        entry.member = Some(member);
    }
    Ok(reply)
}

/// Forgets an instance that is cleaned up, and says whether it was the last.
pub fn remove(id: u32) -> bool {
    let mut instances = lock(&INSTANCES);
    let entry = instances.entries.remove(&id);
    instances.update_memory_limit();
    instances.is_exiting = instances.entries.is_empty();
    let is_last = instances.is_exiting;
    drop(instances);
    if let Some(Entry {
        connection,
        loading,
        ..
    }) = entry
    {
        loading.iter().for_each(|(host, _)| host.close());
        connection.send((id, Callback::Tell(Notice::Left)));
    }
    is_last
}

/// Forgets the instances of a connection that has closed. Those of other connections play on.
pub fn remove_all_of(connection: &Arc<Connection>) {
    let mut instances = lock(&INSTANCES);
    let is_closed = |entry: &Entry| Arc::ptr_eq(&entry.connection, connection);
    let entries = std::mem::take(&mut instances.entries).into_iter();
    let closed;
    (closed, instances.entries) = entries.partition(|(_, entry)| is_closed(entry));
    let is_deserted = instances.entries.is_empty() && !instances.is_exiting;
    drop(instances);
    if is_deserted {
        exit_without_host();
    }
    // This waits for a plugin that hangs, so it comes last, and without the lock.
    drop(closed);
}

/// Exits as a host does when it quits.
pub fn exit_in_order() {
    lock(&INSTANCES).is_exiting = true;
    main_thread::run(Place::Cleanup, || crash::exit_in_order())
}

/// Exits at once, and clears up what the stub otherwise would.
pub fn exit_without_host() -> ! {
    let instances = lock(&INSTANCES);
    instances
        .checkpoint_folders
        .iter()
        .for_each(|folder| folders::remove_checkpoint_files(folder));
    // The stub starts a server in a process group of its own, which the plugins' helpers inherit.
    if !startup::has_starter() {
        let _ = killpg(nix::unistd::getpgrp(), Signal::SIGKILL);
    }
    crash::exit(0)
}
