//! The host as one editor sees it: the object behind its write function and its features' handles.

use std::collections::VecDeque;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::io;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use lv2_sys::{
    LV2_Feature, LV2UI_Port_Map, LV2UI_Port_Subscribe, LV2UI_Request_Value, LV2UI_Resize,
    LV2UI_Touch,
};
use plugin_turtle::PortMap;
use shm_protocol::lv2::abi::bytes;
use shm_protocol::rpc::editor::{
    ExternalHost, FromEditor, MAX_WRITE_SIZE, Opening, Question, Queue, ToEditor, Transfer, uris,
};
use shm_protocol::{lock, narrow};

use crate::instance::Instance;
use crate::plugin::features::Features;

/// A host that takes longer to answer is taken to have agreed: jalv answers when its dialog closes.
const ANSWER_PATIENCE: Duration = Duration::from_millis(500);
const SUCCESS: u32 = 0;
const INVALID_PORT_INDEX: u32 = u32::MAX;

struct Line {
    queue: Queue,
    /// What arrived while a question waited for its answer.
    held: VecDeque<ToEditor>,
    questions: u32,
    /// By the indices that the editor uses.
    symbols: Vec<String>,
    port_map: Option<PortMap>,
}

/// Editors call it from threads of their own, even after their cleanup, so it is never freed.
pub struct Controller(Mutex<Option<Line>>);

impl Controller {
    pub fn new(queue: Queue, instance: &Instance) -> &'static Self {
        let port_map = instance.port_map.as_ref();
        let ports = port_map.map_or(&instance.description.ports, |map| &map.ports);
        Box::leak(Box::new(Self(Mutex::new(Some(Line {
            queue,
            held: VecDeque::new(),
            questions: 0,
            symbols: ports.iter().map(|port| port.symbol.clone()).collect(),
            port_map: port_map.cloned(),
        })))))
    }

    pub fn handle(&'static self) -> *mut c_void {
        std::ptr::from_ref(self).cast_mut().cast()
    }

    /// # Safety
    /// `handle` comes from [`Self::handle`].
    unsafe fn from_handle(handle: *mut c_void) -> &'static Self {
        // SAFETY: the caller vouches for the origin, and a controller is never freed.
        unsafe { &*handle.cast() }
    }

    fn with_line<T>(&self, body: impl FnOnce(&mut Line) -> T) -> Option<T> {
        lock(&self.0).as_mut().map(body)
    }

    /// The host's index for one of the editor's. After an upgrade, the host may lack that port.
    fn hosts_port(&self, port: u32) -> Option<u32> {
        self.with_line(|line| (line.port_map.as_ref()).map_or(Some(port), |map| map.in_stub(port)))?
    }

    /// The editor's index for one of the host's. After an upgrade, the plugin may lack that port.
    pub fn editors_port(&self, port: u32) -> Option<u32> {
        self.with_line(|line| {
            (line.port_map.as_ref()).map_or(Some(port), |map| map.in_build(port))
        })?
    }

    /// Sends a message, unless the host has long stopped listening.
    pub fn send(&self, message: &FromEditor) {
        self.with_line(|line| {
            if !line.queue.is_backed_up() {
                line.queue.push(message);
            }
            line.queue.flush();
        });
    }

    pub fn flush(&self) {
        self.with_line(|line| line.queue.flush());
    }

    pub fn receive(&self) -> io::Result<Option<ToEditor>> {
        let next = |line: &mut Line| match line.held.pop_front() {
            Some(message) => Ok(Some(message)),
            None => line.queue.pop(),
        };
        self.with_line(next).unwrap_or(Ok(None))
    }

    pub fn close(&self) {
        if let Some(mut line) = lock(&self.0).take() {
            line.queue.finish();
        }
    }

    fn ask(&self, mut question: Question) -> u32 {
        if let Question::Subscribe(port, _) | Question::Unsubscribe(port, _) = &mut question {
            match self.hosts_port(*port) {
                Some(hosts) => *port = hosts,
                None => return SUCCESS,
            }
        }
        let answer = self.with_line(|line| {
            line.questions = line.questions.wrapping_add(1);
            line.queue.push(&FromEditor::Ask(line.questions, question));
            let deadline = Instant::now() + ANSWER_PATIENCE;
            while let Some(time_left) = deadline.checked_duration_since(Instant::now()) {
                line.queue.flush();
                match line.queue.pop().ok()? {
                    Some(ToEditor::Answer(number, status)) if number == line.questions => {
                        return Some(status);
                    }
                    Some(message) => line.held.push_back(message),
                    None => line.queue.wait(time_left),
                }
            }
            None
        });
        answer.flatten().unwrap_or(SUCCESS)
    }

    /// Adds the features that lead to the host's interface.
    pub fn add_features(&'static self, features: &mut Features, opening: &Opening) {
        let handle = self.handle();
        let (port_index, ui_resize) = (Some(port_index as _), Some(resize as _));
        features.add(uris::PORT_MAP, LV2UI_Port_Map { handle, port_index });
        features.add(uris::RESIZE, LV2UI_Resize { handle, ui_resize });
        for uri in opening.features.iter().map(AsRef::as_ref) {
            if uri == uris::TOUCH {
                let touch = Some(touch as _);
                features.add(uri, LV2UI_Touch { handle, touch });
            } else if uri == uris::REQUEST_VALUE {
                let request = Some(request_value as _);
                features.add(uri, LV2UI_Request_Value { handle, request });
            } else if uri == uris::PORT_SUBSCRIBE {
                let feature = LV2UI_Port_Subscribe {
                    handle,
                    subscribe: Some(subscribe),
                    unsubscribe: Some(unsubscribe),
                };
                features.add(uri, feature);
            } else if uri == uris::FIXED_SIZE || uri == uris::NO_USER_RESIZE {
                features.add_pointer(uri, std::ptr::null_mut());
            }
        }
    }
}

/// Adds the feature of external editors, under each name that it has had.
pub fn add_external_host(features: &mut Features, opening: &Opening) {
    let host = ExternalHost {
        closed: Some(closed),
        title: opening.title.as_ptr(),
    };
    features.add(uris::EXTERNAL_HOST, host);
    features.add(uris::OLD_EXTERNAL, host);
}

pub unsafe extern "C" fn write(
    handle: *mut c_void,
    port: u32,
    size: u32,
    protocol: u32,
    buffer: *const c_void,
) {
    if size as usize > MAX_WRITE_SIZE {
        return eprintln!(
            "lv2bridge: an editor wrote {size} bytes to port {port}, which were dropped: the limit \
             is {MAX_WRITE_SIZE}. Use its plugin unwrapped."
        );
    }
    // SAFETY: the handle is the editor's controller, and the buffer has this size.
    let (controller, bytes) = unsafe {
        (
            Controller::from_handle(handle),
            bytes(buffer, size as usize),
        )
    };
    let Some(port) = controller.hosts_port(port) else {
        return;
    };
    controller.send(&FromEditor::Write(Transfer {
        port,
        protocol,
        bytes: bytes.to_vec().into(),
    }));
}

unsafe extern "C" fn closed(handle: *mut c_void) {
    // SAFETY: the handle is the editor's controller.
    unsafe { Controller::from_handle(handle) }.send(&FromEditor::Closed);
}

unsafe extern "C" fn resize(handle: *mut c_void, width: c_int, height: c_int) -> c_int {
    // SAFETY: the handle is the feature's.
    unsafe { Controller::from_handle(handle) }.send(&FromEditor::Resize(width, height));
    0
}

unsafe extern "C" fn touch(handle: *mut c_void, port: u32, grabbed: bool) {
    // SAFETY: the handle is the feature's.
    let controller = unsafe { Controller::from_handle(handle) };
    if let Some(port) = controller.hosts_port(port) {
        controller.send(&FromEditor::Touch(port, grabbed));
    }
}

unsafe extern "C" fn port_index(handle: *mut c_void, symbol: *const c_char) -> u32 {
    // SAFETY: the handle is the feature's, and a symbol is a terminated string.
    let (controller, symbol) = unsafe { (Controller::from_handle(handle), CStr::from_ptr(symbol)) };
    let is_it = |known: &String| known.as_bytes() == symbol.to_bytes();
    let index = controller.with_line(|line| line.symbols.iter().position(is_it));
    index.flatten().map_or(INVALID_PORT_INDEX, narrow)
}

macro_rules! questions {
    ($($function:ident asks $question:ident;)*) => {$(
        unsafe extern "C" fn $function(
            handle: *mut c_void,
            first: u32,
            second: u32,
            _features: *const *const LV2_Feature,
        ) -> u32 {
            // SAFETY: the handle is the feature's.
            unsafe { Controller::from_handle(handle) }.ask(Question::$question(first, second))
        }
    )*};
}

questions! {
    subscribe asks Subscribe;
    unsubscribe asks Unsubscribe;
    request_value asks RequestValue;
}
