//! Which server an instance starts in. An instance that has left a shared server never goes back.

use shm_protocol::formats::sharing::{self, Build, Reason};

use crate::instance::Instance;

/// The group whose server the instance is to join, or none if it needs its own.
pub fn choose(instance: &Instance) -> Option<&str> {
    let (plugin, settings) = (&instance.plugin, &instance.plugin.settings);
    let is_automatic = settings.shares_automatically();
    let group = (settings.group.as_deref()).or(is_automatic.then_some(sharing::GROUP))?;
    let records = instance.host.environment.sharing_folder.as_deref();
    let (known, build) = (sharing::reason(records, plugin), Build::of(plugin));
    let mut life = instance.life.lock();
    life.build = build;
    life.alone_because = (life.alone_because.or(known))
        .or((is_automatic && life.needs_library_path).then_some(Reason::LibraryPath))
        .or(life.lifecycle.is_isolated().then_some(Reason::ServerFailed));
    life.alone_because.is_none().then_some(group)
}

/// Keeps a plugin that has failed out of the shared server: this instance in any case, and those of every
/// host if the fault `is_certain` to be the plugin's.
pub fn note_fault(instance: &Instance, reason: Reason, is_certain: bool) {
    if !instance.plugin.settings.shares_automatically() {
        return;
    }
    let build = {
        let mut life = instance.life.lock();
        life.alone_because = Some(reason);
        life.build
    };
    if let Some(records) = &instance.host.environment.sharing_folder
        && is_certain
    {
        // Without the record, only other hosts do not know.
        let _ = sharing::record(records, &instance.plugin, build, reason);
    }
}
