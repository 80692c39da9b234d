//! Describes the wrapped plugins that are running.

use serde::Serialize;
use shm_protocol::rpc::status::Instance;

use crate::running::{self, Running};

/// What is running.
#[derive(Serialize)]
pub struct Status {
    /// The instances. Those of one host are adjacent.
    pub rows: Vec<Row>,
    /// A message for each stub that is there but gave no answer.
    pub silent: Vec<String>,
}

/// One instance.
#[derive(Serialize)]
pub struct Row {
    #[serde(flatten)]
    pub instance: Instance,
    /// Its server's memory in bytes.
    pub memory: Option<u64>,
}

/// Asks every running host.
pub fn run() -> anyhow::Result<Status> {
    let Running { instances, silent } = Running::ask()?;
    let memory = running::memory_of(instances.iter().filter_map(|(_, one)| one.server_pid));
    let row = |(_, instance): (_, Instance)| Row {
        memory: instance
            .server_pid
            .and_then(|pid| memory.get(&pid).copied()),
        instance,
    };
    Ok(Status {
        rows: instances.into_iter().map(row).collect(),
        silent,
    })
}
