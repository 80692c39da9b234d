//! What stands between an editor's widget and the stub's X window.

use std::ffi::{CStr, c_int, c_void};

use shm_protocol::rpc::editor::Kind;
use shm_protocol::rpc::editor::functions::Resident;

use super::{gtk, qt};

type ErrorHandler = extern "C" fn(*mut c_void, *mut c_void) -> c_int;

shm_protocol::functions!(Xlib {
    init_threads = c"XInitThreads"() -> c_int;
    set_error_handler = c"XSetErrorHandler"(ErrorHandler) -> *mut c_void;
});

/// A toolkit's place for one widget, inside the stub's window. It is dropped after the editor's cleanup.
pub trait Container {
    /// The data of `ui:parent`, if the toolkit has any.
    fn parent(&self) -> Option<*mut c_void>;
    /// Takes the editor's widget, which is not null, and shows it.
    fn fill(&mut self, widget: *mut c_void);
    /// The X window that holds the widget.
    fn window(&self) -> u32;
    /// Does what the toolkit's main loop has waiting.
    fn handle_events(&self) {}
    /// Comes just before the editor's cleanup.
    fn hide(&mut self) {}
}

/// An X11 editor makes its window itself.
struct Bare {
    parent: u32,
    window: u32,
}

impl Container for Bare {
    fn parent(&self) -> Option<*mut c_void> {
        Some(std::ptr::without_provenance_mut(self.parent as usize))
    }

    fn fill(&mut self, widget: *mut c_void) {
        self.window = shm_protocol::narrow(widget.addr());
    }

    fn window(&self) -> u32 {
        self.window
    }
}

/// Loads and starts what an editor of this kind needs. The error is the cause and the remedy.
pub fn container(kind: Kind, parent: u32) -> Result<Option<Box<dyn Container>>, String> {
    if let Some(xlib) = xlib() {
        // SAFETY: it may be called again. Editors with threads count on the host having done so.
        unsafe { (xlib.init_threads)() };
    }
    let container: Option<Box<dyn Container>> = match kind {
        Kind::X11 => Some(Box::new(Bare { parent, window: 0 })),
        Kind::Gtk2 | Kind::Gtk3 => Some(Box::new(gtk::Plug::new(kind, parent)?)),
        Kind::Qt5 | Kind::Qt6 => Some(Box::new(qt::Window::new(kind, parent)?)),
        Kind::External | Kind::Shown => None,
    };
    survive_x_errors();
    Ok(container)
}

fn xlib() -> Option<Xlib> {
    // SAFETY: it is the system's Xlib.
    let library = unsafe { Resident::open(c"libX11.so.6", libc::RTLD_GLOBAL) };
    library.and_then(Xlib::find).ok()
}

/// A host may destroy its window while the editor is still drawing in it, and both Xlib and Gtk
/// answer the error that follows by ending the process. Toolkits and editors replace the handler
/// as they start.
pub fn survive_x_errors() {
    extern "C" fn ignore(_display: *mut c_void, _error: *mut c_void) -> c_int {
        0
    }
    if let Some(xlib) = xlib() {
        // SAFETY: the handler does nothing.
        unsafe { (xlib.set_error_handler)(ignore) };
    }
}

/// One major version of a toolkit.
pub struct Release {
    pub name: &'static str,
    pub library: &'static CStr,
}

impl Release {
    /// Loads it, unless the process holds `rival`, whose symbols and types would clash with its own.
    pub fn load(&self, rival: &Self) -> Result<Resident, String> {
        let name = self.name;
        // SAFETY: this loads nothing.
        if unsafe { Resident::open(rival.library, libc::RTLD_NOLOAD) }.is_ok() {
            return Err(format!(
                "it needs {name}, but its server holds {}. Wrap the plugin without --group",
                rival.name
            ));
        }
        // SAFETY: it is the system's toolkit.
        unsafe { Resident::open(self.library, libc::RTLD_GLOBAL) }.map_err(|cause| {
            let bits = usize::BITS;
            format!("it needs {name}, which does not load ({cause}). Install {bits}-bit {name}")
        })
    }
}
