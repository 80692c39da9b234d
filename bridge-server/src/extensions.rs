//! LV2's extensions, one file each, named as in the stub. This file lists them.

pub mod inline_display;
pub mod midnam;
pub mod options;
pub mod programs;
pub mod state;
pub mod worker;

use std::ffi::CString;

use shm_protocol::lv2::options::Array;
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{Call, Load, Reply, Scope};

use crate::host::{Host, callbacks};
use crate::instance::Instance;
use crate::plugin::features::Features;

/// What the extensions keep for one instance.
pub struct Extensions {
    pub worker: &'static worker::Worker,
    pub state: state::State,
    options: options::Options,
}

impl Extensions {
    pub fn new(host: &'static Host, load: &Load) -> Self {
        let worker = worker::Worker::new(host, load.host_worker);
        Self {
            worker,
            state: state::State::new(worker),
            options: options::Options::default(),
        }
    }

    /// The features with these URIs. Those that the server does not implement have no data.
    pub fn features(
        &self,
        host: &'static Host,
        wanted: &[CString],
        mut options: Array,
    ) -> Features {
        let mut features = Features::default();
        for uri in wanted.iter().map(CString::as_c_str) {
            match uri {
                _ if uri == uris::URID_MAP => features.add(uri, callbacks::map_feature(host)),
                _ if uri == uris::URID_UNMAP => features.add(uri, callbacks::unmap_feature(host)),
                _ if uri == uris::URI_MAP => features.add(uri, callbacks::uri_map_feature(host)),
                _ if uri == uris::EVENT => features.add(uri, callbacks::event_feature(host)),
                _ if uri == uris::LOG => features.add(uri, callbacks::log_feature(host)),
                _ if uri == uris::RESIZE => features.add(uri, callbacks::resize_feature(host)),
                _ if uri == uris::OPTIONS => features.add_pointer(uri, options.as_raw().cast()),
                _ if uri == uris::WORKER_SCHEDULE => {
                    features.add(uri, self.worker.feature(Scope::Instance))
                }
                _ if uri == uris::MAP_PATH => features.add(uri, state::map_path_feature(host)),
                _ if uri == uris::MAKE_PATH => {
                    features.add(uri, state::make_path_feature(host, Scope::Instance))
                }
                _ if uri == uris::FREE_PATH => features.add(uri, state::free_path_feature()),
                _ if uri == uris::PROGRAMS_HOST => features.add(uri, programs::feature(host)),
                _ if uri == uris::MIDNAM_UPDATE => features.add(uri, midnam::feature(host)),
                _ if uri == uris::QUEUE_DRAW => features.add(uri, inline_display::feature(host)),
                _ => features.add_pointer(uri, std::ptr::null_mut()),
            }
        }
        features.keep(options);
        features
    }

    /// Makes a call of one of the extensions. The caller has kept away what must not overlap it.
    pub fn answer(&self, instance: &Instance, call: Call) -> Reply {
        let plugin = &instance.plugin;
        match call {
            Call::Save(origin, flags) => self.state.save(instance, origin, flags),
            Call::SaveDirectly(origin, flags) => self.state.save_directly(instance, origin, flags),
            Call::Restore(origin, flags) => self.state.restore(instance, origin, flags),
            Call::Work(request) => self.worker.work_for_host(instance, &request),
            Call::GetOptions(wanted) => options::get(plugin, wanted),
            Call::SetOptions(values) => self.options.set(plugin, values),
            Call::GetProgram(index) => programs::get(plugin, index),
            Call::SelectProgram(bank, program) => {
                programs::select(plugin, bank, program);
                Reply::Done
            }
            Call::Midnam => midnam::get(plugin, false),
            Call::MidnamModel => midnam::get(plugin, true),
            Call::Render(width, height) => {
                Reply::Picture(inline_display::render(plugin, width, height))
            }
            _ => Reply::Refused("no extension has this call".into()),
        }
    }
}
