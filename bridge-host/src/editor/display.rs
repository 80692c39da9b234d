//! A connection of the stub's own to the X server.
//!
//! It uses XCB, where Xlib would report a window that died with its server to the host's error
//! handler, which ends the host. Here a failed request has no effect, and a failed query no result.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr::{self, NonNull};

use shm_protocol::lv2::atom;
use shm_protocol::narrow;
use shm_protocol::rpc::editor::functions::Resident;

pub type Window = u32;
/// A width and a height.
pub type Size = (u16, u16);

/// Event masks.
pub mod watch {
    pub const KEYS: u32 = 0b11;
    pub const EXPOSURE: u32 = 1 << 15;
    pub const STRUCTURE: u32 = 1 << 17;
    pub const CHILDREN: u32 = 1 << 19;
    pub const PROPERTIES: u32 = 1 << 22;
}

/// The atoms that X defines itself.
pub mod atoms {
    pub const ATOM: u32 = 4;
    pub const STRING: u32 = 31;
    pub const WM_NAME: u32 = 39;
    pub const WM_NORMAL_HINTS: u32 = 40;
    pub const WM_SIZE_HINTS: u32 = 41;
    pub const WM_CLASS: u32 = 67;
}

/// The size of an event, and of the fixed part of a reply.
const PACKET: usize = 32;

type Handle = *mut c_void;
/// A request's number. C wraps it in a structure, which on i686 is returned through memory.
#[repr(C)]
struct Cookie(u32);
#[repr(C)]
struct Screens {
    screen: *const u32,
    remaining: c_int,
    index: c_int,
}

shm_protocol::functions!(Xcb {
    connect = c"xcb_connect"(*const c_char, *mut c_int) -> Handle;
    has_error = c"xcb_connection_has_error"(Handle) -> c_int;
    disconnect = c"xcb_disconnect"(Handle);
    setup = c"xcb_get_setup"(Handle) -> Handle;
    screens = c"xcb_setup_roots_iterator"(Handle) -> Screens;
    next_screen = c"xcb_screen_next"(*mut Screens);
    new_id = c"xcb_generate_id"(Handle) -> u32;
    flush = c"xcb_flush"(Handle) -> c_int;
    next_event = c"xcb_poll_for_event"(Handle) -> *mut [u8; PACKET];
    reply = c"xcb_wait_for_reply"(Handle, u32, *mut Handle) -> *mut u32;
    create = c"xcb_create_window"(Handle, u8, u32, u32, i16, i16, u16, u16, u16, u16, u32, u32, *const u32) -> Cookie;
    change = c"xcb_change_window_attributes"(Handle, u32, u32, *const u32) -> Cookie;
    configure = c"xcb_configure_window"(Handle, u32, u16, *const u32) -> Cookie;
    reparent = c"xcb_reparent_window"(Handle, u32, u32, i16, i16) -> Cookie;
    map = c"xcb_map_window"(Handle, u32) -> Cookie;
    unmap = c"xcb_unmap_window"(Handle, u32) -> Cookie;
    destroy = c"xcb_destroy_window"(Handle, u32) -> Cookie;
    geometry = c"xcb_get_geometry"(Handle, u32) -> Cookie;
    tree = c"xcb_query_tree"(Handle, u32) -> Cookie;
    intern = c"xcb_intern_atom"(Handle, u8, u16, *const c_char) -> Cookie;
    get = c"xcb_get_property"(Handle, u8, u32, u32, u32, u32, u32) -> Cookie;
    set = c"xcb_change_property"(Handle, u8, u32, u32, u32, u8, u32, *const c_void) -> Cookie;
    send = c"xcb_send_event"(Handle, u8, u32, u32, *const [u32; PACKET / 4]) -> Cookie;
    clear = c"xcb_clear_area"(Handle, u8, u32, i16, i16, u16, u16) -> Cookie;
    new_pen = c"xcb_create_gc"(Handle, u32, u32, u32, *const u32) -> Cookie;
    free_pen = c"xcb_free_gc"(Handle, u32) -> Cookie;
    text = c"xcb_image_text_8"(Handle, u8, u32, u32, i16, i16, *const u8) -> Cookie;
});

/// An event, as the X protocol lays it out.
#[derive(Clone, Copy)]
pub struct Event(pub [u32; PACKET / 4]);

impl Event {
    pub const KEY_PRESS: u8 = 2;
    pub const KEY_RELEASE: u8 = 3;
    pub const EXPOSE: u8 = 12;
    pub const CLIENT_MESSAGE: u8 = 33;

    /// A client message of five words.
    pub fn message(window: Window, kind: u32, [a, b, c, d, e]: [u32; 5]) -> Self {
        let head = u32::from_ne_bytes([Self::CLIENT_MESSAGE, 32, 0, 0]);
        Self([head, window, kind, a, b, c, d, e])
    }

    /// Its type, whether X or a client sent it.
    pub fn kind(&self) -> u8 {
        self.0[0].to_ne_bytes()[0] & 0x7f
    }
}

pub struct Display {
    xcb: Xcb,
    handle: Handle,
    pub root: Window,
    white: u32,
    black: u32,
}

// SAFETY: XCB lets any thread use a connection.
unsafe impl Send for Display {}

/// Calls an XCB function on the connection.
macro_rules! request {
    ($display:ident.$function:ident($($argument:expr),*)) => {
        // SAFETY: the connection is open, and each pointer leads to as much as its request reads.
        unsafe { ($display.xcb.$function)($display.handle, $($argument),*) }
    };
}

impl Display {
    /// The error is the cause and the remedy.
    pub fn open() -> Result<Self, String> {
        // SAFETY: it is the system's XCB.
        let library = unsafe { Resident::open(c"libxcb.so.1", 0) };
        let xcb = (library.and_then(Xcb::find))
            .map_err(|cause| format!("XCB does not load ({cause}). Install libxcb"))?;
        let mut number = 0;
        // SAFETY: null stands for DISPLAY, and even a failure gives a connection.
        let handle = unsafe { (xcb.connect)(ptr::null(), &mut number) };
        let mut display = Self {
            xcb,
            handle,
            root: 0,
            white: 0,
            black: 0,
        };
        if request!(display.has_error()) != 0 {
            return Err(match std::env::var("DISPLAY") {
                Ok(name) => format!("the X display '{name}' does not open. Check DISPLAY"),
                Err(_) => "there is no X display. Start the host with DISPLAY set".into(),
            });
        }
        let setup = request!(display.setup());
        // SAFETY: XCB has checked that this screen exists. It begins with these four words.
        [display.root, _, display.white, display.black] = unsafe {
            let mut screens = (display.xcb.screens)(setup);
            (0..number).for_each(|_| (display.xcb.next_screen)(&mut screens));
            screens.screen.cast::<[u32; 4]>().read()
        };
        Ok(display)
    }

    fn reply(&self, cookie: Cookie) -> Option<Vec<u8>> {
        let reply = NonNull::new(request!(self.reply(cookie.0, ptr::null_mut())))?;
        // SAFETY: a reply's second word counts those after its fixed part, and it is ours to free.
        unsafe {
            let size = PACKET + 4 * reply.add(1).read() as usize;
            let bytes = shm_protocol::lv2::abi::bytes(reply.as_ptr().cast(), size).to_vec();
            libc::free(reply.as_ptr().cast());
            Some(bytes)
        }
    }

    /// The words after a reply's fixed part.
    fn list(&self, cookie: Cookie) -> Vec<u32> {
        let reply = self.reply(cookie).unwrap_or_default();
        (PACKET..)
            .step_by(4)
            .map_while(|at| atom::word(&reply, at))
            .collect()
    }

    pub fn flush(&self) {
        request!(self.flush());
    }

    pub fn next_event(&self) -> Option<Event> {
        let event = NonNull::new(request!(self.next_event()))?;
        // SAFETY: an event has at least this size, and is ours to free.
        unsafe {
            let bytes = event.read();
            libc::free(event.as_ptr().cast());
            Some(Event(bytemuck::cast(bytes)))
        }
    }

    /// A new black window, not yet mapped.
    pub fn create(&self, parent: Window, (width, height): Size, events: u32) -> Window {
        const BACKGROUND_AND_EVENTS: u32 = 1 << 1 | 1 << 11;
        let (id, values) = (request!(self.new_id()), [self.black, events]);
        // The zeros take the depth, the class and the visual from the parent.
        request!(self.create(
            0,
            id,
            parent,
            0,
            0,
            width,
            height,
            0,
            0,
            0,
            BACKGROUND_AND_EVENTS,
            values.as_ptr()
        ));
        id
    }

    pub fn watch(&self, window: Window, events: u32) {
        request!(self.change(window, 1 << 11, &events));
    }

    pub fn resize(&self, window: Window, (width, height): Size) {
        const WIDTH_AND_HEIGHT: u16 = 0b1100;
        request!(self.configure(
            window,
            WIDTH_AND_HEIGHT,
            [width.into(), height.into()].as_ptr()
        ));
    }

    pub fn reparent(&self, window: Window, parent: Window) {
        request!(self.reparent(window, parent, 0, 0));
    }

    pub fn set_mapped(&self, window: Window, mapped: bool) {
        if mapped {
            request!(self.map(window));
        } else {
            request!(self.unmap(window));
        }
    }

    /// Destroys a window, and waits until that is done.
    pub fn destroy(&self, window: Window) {
        request!(self.destroy(window));
        self.size(self.root);
    }

    pub fn size(&self, window: Window) -> Option<Size> {
        let reply = self.reply(request!(self.geometry(window)))?;
        Some(bytemuck::cast::<u32, [u16; 2]>(atom::word(&reply, 16)?).into())
    }

    pub fn children(&self, window: Window) -> Vec<Window> {
        self.list(request!(self.tree(window)))
    }

    pub fn atom(&self, name: &CStr) -> u32 {
        let size = name.count_bytes().try_into().unwrap_or(0);
        let reply = self.reply(request!(self.intern(0, size, name.as_ptr())));
        reply.and_then(|reply| atom::word(&reply, 8)).unwrap_or(0)
    }

    /// At most `count` words of a property.
    pub fn words(&self, window: Window, property: u32, kind: u32, count: u32) -> Vec<u32> {
        self.list(request!(self.get(0, window, property, kind, 0, count)))
    }

    pub fn set_words(&self, window: Window, property: u32, kind: u32, words: &[u32]) {
        request!(self.set(
            0,
            window,
            property,
            kind,
            32,
            narrow(words.len()),
            words.as_ptr().cast()
        ));
    }

    pub fn set_text(&self, window: Window, property: u32, kind: u32, text: &[u8]) {
        request!(self.set(
            0,
            window,
            property,
            kind,
            8,
            narrow(text.len()),
            text.as_ptr().cast()
        ));
    }

    /// Sends an event to the client that made `window`.
    pub fn send(&self, window: Window, event: &Event) {
        request!(self.send(0, window, 0, &event.0));
    }

    /// Clears a window and writes these lines in it, in X's default font.
    pub fn write(&self, window: Window, lines: &[String]) {
        const COLOURS: u32 = 0b1100;
        let pen = request!(self.new_id());
        request!(self.clear(0, window, 0, 0, 0, 0));
        request!(self.new_pen(pen, window, COLOURS, [self.white, self.black].as_ptr()));
        for (line, y) in lines.iter().zip((24..i16::MAX).step_by(16)) {
            let size = line.len().try_into().unwrap_or(u8::MAX);
            request!(self.text(size, window, pen, 12, y, line.as_ptr()));
        }
        request!(self.free_pen(pen));
    }
}

impl Drop for Display {
    fn drop(&mut self) {
        request!(self.disconnect());
    }
}
