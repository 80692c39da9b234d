//! Qt 5 and Qt 6 editors. Qt has no C interface, but keeps these C++ symbols for a major version.

use std::ffi::{CStr, c_char, c_int, c_void};
use std::ptr;

use shm_protocol::rpc::editor::Kind;
use shm_protocol::rpc::editor::functions::Resident;

use super::toolkit::{Container, Release};

const QT5: Release = Release {
    name: "Qt 5",
    library: c"libQt5Widgets.so.5",
};
const QT6: Release = Release {
    name: "Qt 6",
    library: c"libQt6Widgets.so.6",
};
/// `QEvent::DeferredDelete`, which only a main loop handles unasked.
const DEFERRED_DELETE: c_int = 52;

type Object = *mut c_void;

shm_protocol::functions!(Qt {
    new_application = c"_ZN12QApplicationC1ERiPPci"(Object, *mut c_int, *mut *const c_char, c_int);
    send_posted_events = c"_ZN16QCoreApplication16sendPostedEventsEP7QObjecti"(Object, c_int);
    process_events = c"_ZN16QCoreApplication13processEventsE6QFlagsIN10QEventLoop17ProcessEventsFlagEE"(c_int);
    sync = c"_ZN15QGuiApplication4syncEv"();
    window_id = c"_ZNK7QWidget5winIdEv"(Object) -> usize;
    window_of = c"_ZNK7QWidget12windowHandleEv"(Object) -> Object;
    show = c"_ZN7QWidget4showEv"(Object);
    hide = c"_ZN7QWidget4hideEv"(Object);
    set_parent = c"_ZN7QWindow9setParentEPS_"(Object, Object);
    delete_later = c"_ZN7QObject11deleteLaterEv"(Object);
});

#[cfg(target_pointer_width = "64")]
shm_protocol::functions!(Foreign {
    window = c"_ZN7QWindow9fromWinIdEy"(usize) -> Object;
});
#[cfg(target_pointer_width = "32")]
shm_protocol::functions!(Foreign {
    window = c"_ZN7QWindow9fromWinIdEj"(usize) -> Object;
});

pub struct Window {
    qt: Qt,
    /// The stub's window as a `QWindow`.
    parent: Object,
    widget: Object,
    window: u32,
}

impl Window {
    pub fn new(kind: Kind, parent: u32) -> Result<Self, String> {
        let (library, version) = match kind {
            Kind::Qt5 => (QT5.load(&QT6)?, 0x05_00_00),
            _ => (QT6.load(&QT5)?, 0x06_00_00),
        };
        let (qt, foreign) = (Qt::find(library)?, Foreign::find(library)?);
        start(&qt, library, version)?;
        // SAFETY: there is an application, and any id is accepted.
        let parent = unsafe { (foreign.window)(parent as usize) };
        if parent.is_null() {
            return Err("Qt does not run on X11. Start the host with QT_QPA_PLATFORM=xcb".into());
        }
        Ok(Self {
            qt,
            parent,
            widget: ptr::null_mut(),
            window: 0,
        })
    }
}

/// Makes the `QApplication`, unless an earlier editor or the plugin has.
fn start(qt: &Qt, library: Resident, version: c_int) -> Result<(), String> {
    let application = library.symbol(c"_ZN16QCoreApplication4selfE")?;
    // SAFETY: that symbol is a pointer. The application needs two words, and it and its arguments
    // are never freed. The locale's name is copied before the next call changes it.
    unsafe {
        if application.cast::<Object>().read().is_null() {
            let words = [c"lv2bridge", c"-platform", c"xcb"].map(CStr::as_ptr);
            let arguments = [&words[..], &[ptr::null()]].concat().leak();
            let (room, count) = (vec![0_usize; 8].leak(), Box::leak(Box::new(3)));
            // Qt takes the environment's locale, and the plugin must keep the host's.
            let locale = CStr::from_ptr(libc::setlocale(libc::LC_ALL, ptr::null())).to_owned();
            (qt.new_application)(
                room.as_mut_ptr().cast(),
                count,
                arguments.as_mut_ptr(),
                version,
            );
            libc::setlocale(libc::LC_ALL, locale.as_ptr());
        }
    }
    Ok(())
}

impl Container for Window {
    fn parent(&self) -> Option<*mut c_void> {
        None
    }

    fn fill(&mut self, widget: *mut c_void) {
        let qt = &self.qt;
        self.widget = widget;
        // SAFETY: a Qt editor's widget is a `QWidget`. Asking for its id gives it a `QWindow`.
        unsafe {
            self.window = shm_protocol::narrow((qt.window_id)(widget));
            (qt.set_parent)((qt.window_of)(widget), self.parent);
            (qt.show)(widget);
            (qt.sync)();
        }
    }

    fn window(&self) -> u32 {
        self.window
    }

    fn handle_events(&self) {
        // SAFETY: there is an application, and zero stands for all events.
        unsafe {
            (self.qt.process_events)(0);
            (self.qt.send_posted_events)(ptr::null_mut(), DEFERRED_DELETE);
        }
    }

    fn hide(&mut self) {
        if !self.widget.is_null() {
            // SAFETY: the widget lives until the editor's cleanup, and must not go with its parent.
            unsafe {
                (self.qt.hide)(self.widget);
                (self.qt.set_parent)((self.qt.window_of)(self.widget), ptr::null_mut());
            }
        }
    }
}

impl Drop for Window {
    fn drop(&mut self) {
        // SAFETY: the object is ours, and a `QWindow` begins with its `QObject`.
        unsafe { (self.qt.delete_later)(self.parent) };
        self.handle_events();
    }
}
