//! A connection of the stub's own to the X server.
//!
//! Xlib would report a window that died with its server to the host's error handler, which ends the
//! host. Here a failed request has no effect, and a failed query no result.

use x11rb::connection::Connection;
use x11rb::protocol::xproto::{
    Atom, AtomEnum, ChangeWindowAttributesAux, ConfigureWindowAux, ConnectionExt, CreateGCAux,
    CreateWindowAux, EventMask, PropMode, WindowClass,
};
pub use x11rb::protocol::{Event, xproto::Window};
use x11rb::rust_connection::RustConnection;
use x11rb::wrapper::ConnectionExt as _;
use x11rb::{COPY_DEPTH_FROM_PARENT, COPY_FROM_PARENT};

/// A width and a height.
pub type Size = (u16, u16);

pub struct Display {
    x: RustConnection,
    pub root: Window,
    white: u32,
    black: u32,
}

impl Display {
    /// The error is the cause and the remedy.
    pub fn open() -> Result<Self, String> {
        let name = std::env::var("DISPLAY")
            .map_err(|_| "there is no X display. Start the host with DISPLAY set")?;
        let (x, screen) = RustConnection::connect(Some(&name))
            .map_err(|_| format!("the X display '{name}' does not open. Check DISPLAY"))?;
        let screen = &x.setup().roots[screen];
        Ok(Self {
            root: screen.root,
            white: screen.white_pixel,
            black: screen.black_pixel,
            x,
        })
    }

    pub fn flush(&self) {
        let _ = self.x.flush();
    }

    /// The next event, or the error of a request that has failed.
    pub fn next_event(&self) -> Option<Event> {
        self.x.poll_for_event().ok()?
    }

    /// A new black window, not yet mapped.
    pub fn create(&self, parent: Window, (width, height): Size, events: EventMask) -> Window {
        let window = self.x.generate_id().unwrap_or_default();
        let values = CreateWindowAux::new()
            .background_pixel(self.black)
            .event_mask(events);
        let class = WindowClass::COPY_FROM_PARENT;
        let _ = self.x.create_window(
            COPY_DEPTH_FROM_PARENT,
            window,
            parent,
            0,
            0,
            width,
            height,
            0,
            class,
            COPY_FROM_PARENT,
            &values,
        );
        window
    }

    pub fn watch(&self, window: Window, events: EventMask) {
        let values = ChangeWindowAttributesAux::new().event_mask(events);
        let _ = self.x.change_window_attributes(window, &values);
    }

    pub fn resize(&self, window: Window, (width, height): Size) {
        let values = ConfigureWindowAux::new()
            .width(u32::from(width))
            .height(u32::from(height));
        let _ = self.x.configure_window(window, &values);
    }

    pub fn reparent(&self, window: Window, parent: Window) {
        let _ = self.x.reparent_window(window, parent, 0, 0);
    }

    pub fn set_mapped(&self, window: Window, mapped: bool) {
        let _ = if mapped {
            self.x.map_window(window)
        } else {
            self.x.unmap_window(window)
        };
    }

    /// Destroys a window, and waits until that is done.
    pub fn destroy(&self, window: Window) {
        let _ = self.x.destroy_window(window);
        self.size(self.root);
    }

    pub fn size(&self, window: Window) -> Option<Size> {
        let geometry = self.x.get_geometry(window).ok()?.reply().ok()?;
        Some((geometry.width, geometry.height))
    }

    pub fn children(&self, window: Window) -> Vec<Window> {
        let ask = || Some(self.x.query_tree(window).ok()?.reply().ok()?.children);
        ask().unwrap_or_default()
    }

    pub fn atom(&self, name: &str) -> Atom {
        let ask = || {
            Some(
                self.x
                    .intern_atom(false, name.as_bytes())
                    .ok()?
                    .reply()
                    .ok()?
                    .atom,
            )
        };
        ask().unwrap_or_default()
    }

    /// At most `count` words of a property.
    pub fn words(
        &self,
        window: Window,
        property: AtomEnum,
        kind: AtomEnum,
        count: u32,
    ) -> Vec<u32> {
        let ask = || {
            let request = self.x.get_property(false, window, property, kind, 0, count);
            Some(request.ok()?.reply().ok()?.value32()?.collect())
        };
        ask().unwrap_or_default()
    }

    pub fn set_words(
        &self,
        window: Window,
        property: impl Into<Atom>,
        kind: AtomEnum,
        words: &[u32],
    ) {
        let _ = self
            .x
            .change_property32(PropMode::REPLACE, window, property.into(), kind, words);
    }

    pub fn set_text(
        &self,
        window: Window,
        property: impl Into<Atom>,
        kind: impl Into<Atom>,
        text: &[u8],
    ) {
        let _ = self.x.change_property8(
            PropMode::REPLACE,
            window,
            property.into(),
            kind.into(),
            text,
        );
    }

    /// Sends an event to the client that made `window`.
    pub fn send(&self, window: Window, event: impl Into<[u8; 32]>) {
        let _ = self
            .x
            .send_event(false, window, EventMask::NO_EVENT, event.into());
    }

    /// Clears a window and writes these lines in it, in X's default font.
    pub fn write(&self, window: Window, lines: &[String]) {
        let pen = self.x.generate_id().unwrap_or_default();
        let colours = CreateGCAux::new()
            .foreground(self.white)
            .background(self.black);
        let _ = self.x.clear_area(false, window, 0, 0, 0, 0);
        let _ = self.x.create_gc(pen, window, &colours);
        for (line, y) in lines.iter().zip((24..i16::MAX).step_by(16)) {
            let fitting = &line.as_bytes()[..line.len().min(u8::MAX.into())];
            let _ = self.x.image_text8(window, pen, 12, y, fitting);
        }
        let _ = self.x.free_gc(pen);
    }
}
