//! Takes an instance out of a server that is still sound: for `lv2bridge restart --force`, and for the
//! output guard. Other instances in that server play on.

use std::time::Duration;

use shm_protocol::formats::sharing::Reason;
use shm_protocol::rpc::incident::Fault;
use shm_protocol::shm::server_page::Place;

use super::closing;
use super::failure::{self, Failure};
use crate::instance::Instance;
use crate::life::lifecycle::Blame;
use crate::server::inbox::Trigger;
use crate::server::link::Link;

/// How long saving and cleaning up may take together. After that the server is ended.
const LIMIT: Duration = Duration::from_secs(10);
/// How often, and at what interval, a save is tried while other calls are in its way.
const SAVE_TRIES: u32 = 100;
const SAVE_INTERVAL: Duration = Duration::from_millis(20);

/// Has the plugin cleaned up, after the stub has given up `link` for `trigger`. A restart on request is no
/// failure, unless the plugin fails on its way out.
pub fn release(instance: &Instance, link: &Link, trigger: Trigger) -> Option<Failure> {
    let has_state = link.has_state.load(std::sync::atomic::Ordering::SeqCst);
    let link = link.reopen(&instance.plugin.settings);
    link.abandon_after(LIMIT);
    if link.connection.is_grouped {
        let reason = match trigger {
            Trigger::Restarted => Reason::Restarted,
            _ => Reason::NotFinite,
        };
        instance.life.lock().alone_because = Some(reason);
    }
    // A plugin that makes samples which are not finite might also save some. It gets its last checkpoint.
    if trigger == Trigger::Restarted && has_state {
        save(instance, &link);
    }
    if closing::close_link(instance, &link).is_err() {
        return Some(failure::examine(&link, &instance.plugin));
    }
    if trigger == Trigger::Restarted {
        return None;
    }
    let is_news = trigger == Trigger::NotFinite;
    if is_news {
        let (cause, log) = (trigger.text().into(), link.host.log.take_recent());
        failure::store(&link, &instance.plugin, Some(Place::Run), cause, None, log);
    }
    Some(Failure {
        summary: trigger.text().into(),
        place: Some(Place::Run),
        // The guard keeps the host safe and slows its restarts down, so there is no need to give up.
        blame: Blame::Nobody,
        fault: Fault::NotFinite,
        is_plugins: true,
        is_news,
    })
}

fn save(instance: &Instance, link: &Link) {
    let state = &instance.extensions.state;
    for _ in 0..SAVE_TRIES {
        if state.take_checkpoint(instance.context(), link).is_some() {
            return;
        }
        std::thread::sleep(SAVE_INTERVAL);
    }
}
