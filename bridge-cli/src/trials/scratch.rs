//! The temporary folder of a trial: its stubs, its runners, and whatever the plugins leave behind.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};

use anyhow::{Context, Result, anyhow};
use nix::sys::signal::{SaFlags, SigAction, SigHandler, SigSet, Signal, sigaction};
use probe_host::Target;
use shm_protocol::formats::description::Settings;
use tempfile::TempDir;

use super::subject::Subject;
use crate::payload::{self, NATIVE_BITS};
use crate::stub::{self, Folder, Request};

static INTERRUPTED: AtomicBool = AtomicBool::new(false);

extern "C" fn note_interrupt(_: i32) {
    INTERRUPTED.store(true, Relaxed);
}

pub struct Scratch {
    folder: TempDir,
    stub_folders: AtomicU32,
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
        let scratch = Self {
            folder,
            stub_folders: AtomicU32::new(0),
        };
        for bits in [32, 64] {
            if let Ok(runner) = payload::runner(bits) {
                payload::extract(runner, &scratch.runner_path(bits))
                    .context("cannot write to TMPDIR")?;
            }
        }
        Ok(scratch)
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// Fails if the user has asked to stop.
    pub fn check_interrupt(&self) -> Result<()> {
        anyhow::ensure!(!INTERRUPTED.load(Relaxed), "interrupted");
        Ok(())
    }

    fn runner_path(&self, bits: u8) -> PathBuf {
        self.folder().join(format!("lv2bridge-runner-{bits}"))
    }

    /// The host program of this word size.
    pub fn runner(&self, bits: u8) -> Result<PathBuf> {
        payload::runner(bits).map_err(anyhow::Error::msg)?;
        Ok(self.runner_path(bits))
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
            Some(NATIVE_BITS),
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
