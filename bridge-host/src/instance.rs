//! One instance of a wrapped plugin: what the host's handle points to. It outlives its servers.

pub mod editors;

use std::path::PathBuf;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use shm_protocol::formats::description::{Interface, Plugin};
use shm_protocol::rpc::message::Caller;

use self::editors::Editors;
use crate::audio::Audio;
use crate::extensions::context::Context;
use crate::extensions::options::Options;
use crate::extensions::options::setup::Setup;
use crate::extensions::state::State;
use crate::extensions::{Extensions, Owner};
use crate::host::Host;
use crate::host::confinement::Confinement;
use crate::life::Life;
use crate::server::command::Command;
use crate::sys::caller;
use crate::sys::thread::Thread;

/// What a stub bundle says of one plugin.
pub struct Wrapped {
    /// The URI that the host sees.
    pub uri: String,
    pub bundle: PathBuf,
    pub plugin: Plugin,
    /// Those that it had when it was wrapped.
    pub interfaces: Vec<Interface>,
}

#[repr(C)]
pub struct Instance {
    /// It comes first, so that it has the handle's address.
    pub audio: Audio,
    pub id: u32,
    /// The URI that the host sees.
    pub uri: String,
    pub plugin: Plugin,
    /// The sample rate and the thread of the host's `instantiate`.
    pub rate: f64,
    pub caller: Caller,
    pub host: Arc<Host>,
    pub command: Command,
    pub life: Arc<Life>,
    pub extensions: Extensions,
    pub editors: Arc<Editors>,
    pub supervisor: Mutex<Option<Thread>>,
}

impl Owner for Instance {
    fn parts(&self) -> (&Extensions, Context<'_>) {
        (&self.extensions, self.context())
    }
}

impl Instance {
    /// An instance that has no server yet. The error follows "does not start:".
    pub fn new(
        Wrapped {
            uri,
            bundle,
            mut plugin,
            interfaces,
        }: Wrapped,
        rate: f64,
        host: Arc<Host>,
    ) -> Result<Self, String> {
        static IDS: AtomicU32 = AtomicU32::new(1);
        plugin.settings.allow_for_launcher();
        let mut command = Command::new(&bundle, &plugin)?;
        if let Some(rights) = command.launch().and_then(|launch| launch.rights.clone()) {
            let made = Confinement::new(rights, &plugin.withheld, host.types, &host.urids)
                .map_err(|error| format!("it cannot be confined: {error}"))?;
            command.confinement = Some(Arc::clone(
                host.files.confinement.get_or_init(|| made.into()),
            ));
        }
        let setup = Setup::new(&plugin, &host, rate)?;
        let audio = Audio::new(&plugin, &host, &setup.format)
            .map_err(|error| format!("no memory for its buffers: {error}"))?;
        let life = Arc::new(Life::new(interfaces, Arc::clone(&audio.outlook)));
        Ok(Self {
            audio,
            id: IDS.fetch_add(1, Relaxed),
            uri,
            rate,
            caller: caller::current(),
            command,
            extensions: Extensions::new(Options::new(setup), State::new(&plugin, &host)),
            editors: Arc::new(Editors::new(Arc::clone(&life))),
            life,
            supervisor: Mutex::new(None),
            plugin,
            host,
        })
    }

    pub fn context(&self) -> Context<'_> {
        Context {
            plugin: &self.plugin,
            host: &self.host,
            audio: &self.audio,
            life: &self.life,
        }
    }

    /// The interfaces that the stub offers for this plugin.
    pub fn interfaces(&self) -> Vec<Interface> {
        let mut interfaces = self.life.lock().interfaces.clone();
        // The stub itself needs to hear of a new period.
        interfaces.extend(self.plugin.may_add_latency().then_some(Interface::Options));
        interfaces
    }

    pub fn set_active(&self, is_active: bool) {
        self.audio.settle();
        let mut controls = Vec::new();
        if is_active {
            self.audio.reset();
            controls = self.audio.ports.peek_controls();
        }
        let link = {
            let mut present = self.life.lock();
            present.is_active = is_active;
            present.link.clone()
        };
        // If it fails, the restart sees to it.
        let _ = link.map(|link| {
            link.set_controls(controls)
                .and_then(|()| link.set_active(is_active))
        });
    }
}
