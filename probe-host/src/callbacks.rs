//! The host's side of one instance's features.

use std::ffi::{CString, c_void};
use std::ptr;
use std::sync::Mutex;

use lv2_sys::{LV2_Event, LV2_Event_Feature, LV2_URI_Map_Feature, LV2_URID_Map, LV2_URID_Unmap};
use shm_protocol::lv2::uris;

use crate::feature::FeatureArray;
use crate::notices::NoticeBoard;
use crate::options::OptionArray;
use crate::paths::Paths;
use crate::resize::Connections;
use crate::worker::WorkQueues;
use crate::{Feature, Host, Worker, handle_of, log, urid};

/// What one instance's callbacks reach. It must not move while the plugin lives.
pub(crate) struct Callbacks {
    pub urid_usage: Mutex<urid::Usage>,
    pub log: log::Sink,
    pub work: WorkQueues,
    pub connections: Connections,
    pub notices: NoticeBoard,
    pub scratch: Paths,
}

impl Callbacks {
    pub fn new(host: &Host, ports: usize) -> Self {
        Self {
            urid_usage: Mutex::default(),
            log: log::Sink::new(),
            work: WorkQueues::new(host.worker),
            connections: Connections::new(ports),
            notices: NoticeBoard::default(),
            scratch: Paths::new(host.scratch_folder.as_deref()),
        }
    }

    /// The features for `instantiate`.
    pub fn features(&self, host: &Host) -> FeatureArray {
        let mut array = FeatureArray::new();
        let handle = handle_of(&self.urid_usage);
        for feature in &host.features {
            match feature {
                Feature::UridMap => {
                    array.add(
                        uris::URID_MAP,
                        LV2_URID_Map {
                            handle,
                            map: Some(urid::map_callback),
                        },
                    );
                }
                Feature::UridUnmap => {
                    array.add(
                        uris::URID_UNMAP,
                        LV2_URID_Unmap {
                            handle,
                            unmap: Some(urid::unmap_callback),
                        },
                    );
                }
                Feature::UriMap => array.add(
                    uris::URI_MAP,
                    LV2_URI_Map_Feature {
                        callback_data: handle,
                        uri_to_id: Some(urid::uri_to_id_callback),
                    },
                ),
                Feature::Event => array.add(
                    uris::EVENT,
                    LV2_Event_Feature {
                        callback_data: handle,
                        lv2_event_ref: Some(count_no_reference),
                        lv2_event_unref: Some(count_no_reference),
                    },
                ),
                Feature::Log => array.add(uris::LOG, self.log.feature()),
                Feature::Options => {
                    let options = OptionArray::new(&host.options);
                    array.add_pointer(uris::OPTIONS, options.as_ptr().cast_mut().cast());
                    array.keep(options);
                }
                Feature::Resize => array.add(uris::RESIZE, self.connections.feature()),
                Feature::MapPath => {}
                Feature::MakePath | Feature::FreePath => self.scratch.offer(feature, &mut array),
                Feature::LoadDefaultState => {
                    array.add_pointer(uris::LOAD_DEFAULT_STATE, ptr::null_mut())
                }
                Feature::ThreadSafeRestore => {
                    array.add_pointer(uris::THREAD_SAFE_RESTORE, ptr::null_mut())
                }
                Feature::Programs | Feature::Midnam | Feature::InlineDisplay => {
                    self.notices.offer(feature, &mut array);
                }
                Feature::Claim(uri) => {
                    let uri = CString::new(uri.as_str()).expect("a URI has no NUL");
                    array.add_pointer(&uri, ptr::null_mut());
                }
            }
        }
        if host.worker != Worker::None {
            array.add(uris::WORKER_SCHEDULE, self.work.feature());
        }
        array
    }
}

/// This host sends only plain events, which need no reference count.
extern "C" fn count_no_reference(_: *mut c_void, _: *mut LV2_Event) -> u32 {
    0
}
