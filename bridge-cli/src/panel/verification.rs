//! Verifies plugins in the background, so that the page can follow the progress, even after a reload.
//!
//! Each plugin gets its own run of `lv2bridge verify`, since that command takes over its process's signals.
//! They run one after another, which leaves the other cores to a host that may be playing.

use std::process::{Command, Stdio};
use std::sync::{Arc, Mutex};
use std::thread;

use anyhow::{Context, bail};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use shm_protocol::formats::description::Mode;
use shm_protocol::formats::machine::Machine;
use shm_protocol::lock;

use crate::text::word;

/// One plugin to verify.
#[derive(Deserialize)]
pub struct Subject {
    uri: String,
    machine: Option<Machine>,
    sysroot: Option<String>,
    #[serde(default)]
    confine: bool,
    mode: Mode,
}

#[derive(Default, Serialize)]
struct Progress {
    is_running: bool,
    is_stopping: bool,
    total: usize,
    results: Vec<Value>,
}

#[derive(Default)]
pub struct Verification(Arc<Mutex<Progress>>);

impl Verification {
    pub fn progress(&self) -> Value {
        json!(*lock(&self.0))
    }

    pub fn start(&self, subjects: Vec<Subject>) -> anyhow::Result<Value> {
        let mut progress = lock(&self.0);
        if progress.is_running {
            bail!("Plugins are being verified already. Wait for that, or stop it.");
        }
        let (shared, total) = (Arc::clone(&self.0), subjects.len());
        thread::Builder::new().spawn(move || {
            for subject in subjects.iter().take_while(|_| !lock(&shared).is_stopping) {
                let entry = verify(subject)
                    .unwrap_or_else(|error| json!({ "verdict": "not-checked", "cause": format!("{error:#}") }));
                lock(&shared).results.push(json!({
                    "uri": subject.uri, "machine": subject.machine, "verdict": entry["verdict"], "cause": entry["cause"],
                }));
            }
            lock(&shared).is_running = false;
        })?;
        *progress = Progress {
            is_running: true,
            total,
            ..Progress::default()
        };
        Ok(json!(*progress))
    }

    /// Has it stop after the plugin that it is at.
    pub fn stop(&self) -> Value {
        lock(&self.0).is_stopping = true;
        self.progress()
    }
}

/// The plugin's entry in the command's JSON.
fn verify(subject: &Subject) -> anyhow::Result<Value> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["verify", "--json", "--mode", &word(subject.mode)]);
    command.args(
        subject
            .machine
            .map(|it| format!("--plugin-machine={}", word(it))),
    );
    command.args(subject.sysroot.as_ref().map(|it| format!("--sysroot={it}")));
    command.args(subject.confine.then_some("--confine"));
    command.args(["--", &subject.uri]).stdin(Stdio::null());
    let output = command.output().context("cannot run 'lv2bridge verify'")?;
    let report: Value = serde_json::from_slice(&output.stdout).unwrap_or_default();
    let complaint = || String::from_utf8_lossy(&output.stderr).trim().to_owned();
    report["plugins"].get(0).cloned().with_context(complaint)
}
