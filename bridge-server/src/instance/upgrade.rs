//! Loads the original as it is now, which may be an upgrade or a sandboxed host's own build.

use std::ffi::CString;

use plugin_turtle::{Build, PortMap};
use shm_protocol::formats::description::Plugin;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{Load, Notice};
use shm_protocol::shm::server_page::Place;

use crate::crash::context;
use crate::host::Host;
use crate::plugin::generator;

/// The build that is to run for this description. The error is whole sentences.
pub fn current_build(plugin: &Plugin) -> Result<Build, String> {
    plugin_turtle::current_build(plugin, &|binary| {
        generator::generate(binary, Some(&plugin.uri))
    })
}

/// Points `load` at the current build, and gives that build's ports if they are not the stub's.
pub fn follow(host: &Host, load: &mut Load) -> Result<Option<PortMap>, String> {
    let build = context::at(Place::Load, || current_build(&load.plugin))?;
    build.check_features(&load.features)?;
    for feature in build.new_features.iter().map(String::as_str) {
        let feature = CString::new(feature).map_err(|error| error.to_string())?;
        if !load.features.contains(&feature) {
            load.features.push(feature);
        }
    }
    if build.plugin.bundle != load.plugin.bundle {
        host.note_move(&load.plugin.bundle, &build.plugin.bundle);
    }
    if build.ports.is_some() {
        let note = format!(
            "lv2bridge: {} in {} has other ports than its stub. They are matched by symbol, and \
             new ones keep their defaults until 'lv2bridge sync'.\n",
            build.plugin.name,
            build.plugin.bundle.display()
        );
        host.tell(Notice::Log(host.map(uris::LOG_WARNING), note.as_bytes()));
    }
    load.plugin = build.plugin;
    Ok(build.ports)
}
