//! Gtk 2 and Gtk 3 editors, each in a `GtkPlug`.

use std::ffi::{c_char, c_int, c_ulong, c_void};
use std::ptr;

use shm_protocol::rpc::editor::Kind;

use super::toolkit::{Container, Release};

const GTK2: Release = Release {
    name: "Gtk 2",
    library: c"libgtk-x11-2.0.so.0",
};
const GTK3: Release = Release {
    name: "Gtk 3",
    library: c"libgtk-3.so.0",
};
/// An editor that draws without pause always has more waiting.
const MAX_ITERATIONS: usize = 32;

type Object = *mut c_void;
type Handler = extern "C" fn() -> c_int;

shm_protocol::functions!(Gtk {
    disable_setlocale = c"gtk_disable_setlocale"();
    init_check = c"gtk_init_check"(*mut c_int, *mut c_void) -> c_int;
    default_display = c"gdk_display_get_default"() -> Object;
    flush = c"gdk_flush"();
    plug_new = c"gtk_plug_new"(c_ulong) -> Object;
    plug_id = c"gtk_plug_get_id"(Object) -> c_ulong;
    parent_of = c"gtk_widget_get_parent"(Object) -> Object;
    add = c"gtk_container_add"(Object, Object);
    show_all = c"gtk_widget_show_all"(Object);
    destroy = c"gtk_widget_destroy"(Object);
    hold = c"g_object_ref"(Object) -> Object;
    release = c"g_object_unref"(Object);
    connect = c"g_signal_connect_data"(Object, *const c_char, Handler, Object, Object, c_int) -> c_ulong;
    iterate = c"g_main_context_iteration"(Object, c_int) -> c_int;
});

shm_protocol::functions!(Gtk3 {
    allow_backends = c"gdk_set_allowed_backends"(*const c_char);
});

pub struct Plug {
    gtk: Gtk,
    plug: Object,
    window: u32,
}

impl Plug {
    pub fn new(kind: Kind, parent: u32) -> Result<Self, String> {
        extern "C" fn refuse() -> c_int {
            1
        }
        let library = match kind {
            Kind::Gtk2 => GTK2.load(&GTK3)?,
            _ => GTK3.load(&GTK2)?,
        };
        let gtk = Gtk::find(library)?;
        // SAFETY: these are Gtk's calls as its headers declare them, all on the main thread.
        unsafe {
            if (gtk.default_display)().is_null() {
                // The plugin prints and parses numbers in the host's locale.
                (gtk.disable_setlocale)();
                if let Ok(gtk3) = Gtk3::find(library) {
                    (gtk3.allow_backends)(c"x11".as_ptr());
                }
            }
            if (gtk.init_check)(ptr::null_mut(), ptr::null_mut()) == 0 {
                return Err("Gtk cannot open the display. Start the host with DISPLAY set".into());
            }
            super::toolkit::survive_x_errors();
            let plug = (gtk.hold)((gtk.plug_new)(parent.into()));
            // A plug that is taken out of its parent would destroy the widget ahead of the cleanup.
            let none = ptr::null_mut();
            (gtk.connect)(plug, c"delete-event".as_ptr(), refuse, none, none, 0);
            Ok(Self {
                gtk,
                plug,
                window: 0,
            })
        }
    }
}

impl Container for Plug {
    fn parent(&self) -> Option<*mut c_void> {
        Some(self.plug)
    }

    fn fill(&mut self, widget: *mut c_void) {
        let gtk = &self.gtk;
        // SAFETY: a Gtk editor's widget is a `GtkWidget`, and the plug is held.
        let id = unsafe {
            if (gtk.parent_of)(widget).is_null() {
                (gtk.add)(self.plug, widget);
            }
            (gtk.show_all)(self.plug);
            (gtk.flush)();
            (gtk.plug_id)(self.plug)
        };
        // Gtk 2 returns only 32 bits.
        self.window = u32::try_from(id & c_ulong::from(u32::MAX)).unwrap_or(0);
    }

    fn window(&self) -> u32 {
        self.window
    }

    fn handle_events(&self) {
        for _ in 0..MAX_ITERATIONS {
            // SAFETY: null is the default context, and zero forbids waiting.
            if unsafe { (self.gtk.iterate)(ptr::null_mut(), 0) } == 0 {
                break;
            }
        }
    }
}

impl Drop for Plug {
    fn drop(&mut self) {
        // SAFETY: the plug is held until here, and destroying it twice is harmless.
        unsafe {
            (self.gtk.destroy)(self.plug);
            (self.gtk.release)(self.plug);
            (self.gtk.flush)();
        }
    }
}
