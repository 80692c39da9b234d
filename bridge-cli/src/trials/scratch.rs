//! The temporary folder of a trial: its stubs, its runners, and whatever the plugins leave behind.

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use probe_host::Target;
use shm_protocol::formats::description::{Plugin, STARTER_FILE, Settings};
use shm_protocol::formats::machine::Machine;
use shm_protocol::lock;
use shm_protocol::rpc::launch::{self, Launch};
use tempfile::TempDir;

use super::subject::Subject;
use crate::payload;
use crate::stub::{self, Folder, Request};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

extern "C" fn note_interrupt(_: i32) {
    INTERRUPTED.store(true, Relaxed);
}

pub struct Scratch {
    folder: TempDir,
    stub_folders: AtomicU32,
    /// The names of the programs that have been written to it.
    programs: Mutex<HashSet<String>>,
}

impl Scratch {
    /// Makes the folder. From here on, a first Ctrl-C only asks to stop, so that it is removed again.
    pub fn open() -> Result<Self> {
        let flags = SaFlags::SA_RESETHAND | SaFlags::SA_RESTART;
        let action = SigAction::new(SigHandler::Handler(note_interrupt), flags, SigSet::empty());
        for signal in [Signal::SIGINT, Signal::SIGTERM] {
            // SAFETY: the handler only stores to an atomic.
            unsafe { sigaction(signal, &action) }?;
        }
        let folder = TempDir::with_prefix("lv2bridge-")
            .context("cannot make a temporary folder. Check TMPDIR")?;
        Ok(Self {
            folder,
            stub_folders: AtomicU32::new(0),
            programs: Mutex::default(),
        })
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Fails if the user has asked to stop.
    pub fn check_interrupt(&self) -> Result<()> {
        anyhow::ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
        Ok(())
    }

    fn program(&self, name: &str, bytes: Result<&[u8], String>) -> Result<PathBuf> {
        let (path, bytes) = (self.folder().join(name), bytes.map_err(anyhow::Error::msg)?);
        let mut programs = lock(&self.programs);
        if programs.insert(name.to_owned()) {
            payload::extract(bytes, &path).context("cannot write to TMPDIR")?;
        }
        Ok(path)
    }

    /// The host program for this machine.
    pub fn runner(&self, machine: Machine) -> Result<PathBuf> {
        self.program(
            &format!("lv2bridge-runner-{}", machine.names().short),
            payload::runner(machine),
        )
    }

    /// The host program that loads this plugin itself, under an emulator if need be.
    pub fn native_runner(&self, plugin: &Plugin, sysroot: Option<PathBuf>) -> Result<PathBuf> {
        let (runner, settings) = (
            self.runner(plugin.machine())?,
            Settings {
                sysroot,
                ..Settings::default()
            },
        );
        let Some(launch) = Launch::of(
            &Plugin {
                settings,
                ..plugin.clone()
            },
            false,
        ) else {
            return Ok(runner);
        };
        let starter = self.program(STARTER_FILE, payload::starter(Machine::OWN))?;
        let command = shell_words::join([starter.to_string_lossy(), runner.to_string_lossy()]);
        let script = format!(
            "#!/bin/sh\n{}={} exec {command}\n",
            launch::VARIABLE,
            shell_words::quote(&launch.text())
        );
        self.program(
            &format!("run-{}", plugin.machine().names().short),
            Ok(script.as_bytes()),
        )
    }

    /// Wraps plugins of one catalog into a new folder, and gives each one's stub or why it has none.
    pub fn wrap(&self, subjects: &[Subject], settings: &Settings) -> Result<Vec<Result<Target>>> {
        let Some(first) = subjects.first() else {
            return Ok(Vec::new());
        };
        let folder = Folder::open(
            &self
                .folder()
                .join(format!("stubs-{}", self.stub_folders.fetch_add(1, Relaxed))),
        )?;
        let request = |subject: &Subject| Request {
            original: subject.original.clone(),
            alongside: false,
            settings: settings.clone(),
        };
        let outcomes = stub::wrap(
            &first.catalog,
            &folder,
            subjects.iter().map(request).collect(),
            Some(Machine::OWN),
            |_| {},
        );
        let bundles: HashMap<_, _> = outcomes
            .iter()
            .map(|outcome| (&outcome.request.original.uri, &outcome.result))
            .collect();
        let stub = |Subject { plugin, .. }: &Subject| match bundles[&plugin.uri] {
            Ok(bundle) => Ok(Target::stub(bundle, &plugin.uri)?),
            Err(cause) => Err(anyhow!("it cannot be wrapped: {cause}")),
        };
        Ok(subjects.iter().map(stub).collect())
    }

    pub fn wrap_one(&self, subject: &Subject, settings: &Settings) -> Result<Target> {
        self.wrap(std::slice::from_ref(subject), settings)?
            .remove(0)
            .with_context(|| subject.plugin.name.clone())
    }
}
