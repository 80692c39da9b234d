//! One plugin instance in this server, and what it needs of the threads that call it.

mod added_ports;
pub mod atom_buffer;
pub mod buffers;
pub mod float_mode;
pub mod main_thread;
pub mod turns;
pub mod upgrade;

use plugin_turtle::PortMap;
use shm_protocol::formats::description::{self, Interface};
use shm_protocol::rpc::message::Load;

use crate::host::Host;
use crate::instance::float_mode::FloatMode;
use crate::instance::turns::Turns;
use crate::plugin::Plugin;
use crate::plugin::features::Features;

/// The fields that a block uses come first.
#[repr(C)]
pub struct Instance {
    pub host: &'static Host,
    pub float_mode: FloatMode,
    pub turns: Turns,
    pub plugin: Plugin,
    /// Its ports are the stub's, by whose indices the host and the ring go.
    pub description: description::Plugin,
    /// The plugin's own ports, if an upgrade has changed them.
    pub port_map: Option<PortMap>,
}

impl Instance {
    /// Loads and instantiates, for a caller with the floating-point mode `fpu`.
    pub fn load(
        host: &'static Host,
        load: Load,
        port_map: Option<PortMap>,
        features: Features,
        fpu: u32,
    ) -> Result<Self, String> {
        let description = load.plugin;
        let (float_mode, plugin) = FloatMode::after_loading(&description.binary, fpu, || {
            Plugin::new(
                &description.binary,
                &description.bundle,
                &description.uri,
                load.rate,
                features,
            )
        });
        let instance = Self {
            host,
            plugin: plugin?,
            float_mode,
            turns: Turns::default(),
            description,
            port_map,
        };
        instance.watch_for_changes();
        Ok(instance)
    }

    /// Has the stub told of the next change, if it takes checkpoints.
    pub fn watch_for_changes(&self) {
        if self.description.settings.checkpoints && self.plugin.has(Interface::State) {
            self.host.watch_for_changes();
        }
    }
}
