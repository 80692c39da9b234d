//! The window that the host takes for the editor. It is the stub's, so it outlives any server.
//!
//! ```text
//! the host's window, or the root
//! └─ outer: what the host resizes and sends keys to
//!    └─ inner: the real editor's parent, to which it sends the keys that it has no use for
//!       └─ the real editor's window, which the server owns
//! ```

use std::ffi::CStr;
use std::time::{Duration, Instant};

use shm_protocol::rpc::editor::Kind;
use x11rb::protocol::xproto::{AtomEnum, ClientMessageEvent, EventMask, KeyPressEvent};

use super::display::{Display, Event, Size, Window};

/// The size until the editor has a window. Hosts grow more readily than they shrink.
const WAITING_SIZE: Size = (200, 80);
/// Room for the longest notice.
pub const NOTICE_SIZE: Size = (560, 120);
/// How long a host gets to grow to a size that the frame insists on.
const INSISTENCE: Duration = Duration::from_secs(1);
/// Hosts allocate a picture of their whole window.
const MAX_SIDE: u16 = 16384;
/// How many events are handled at a time.
const MAX_EVENTS: usize = 256;
/// The width of a letter in X's default font.
const LETTER_WIDTH: usize = 6;
/// What tells a toolkit that it is embedded, in an active window, and has the focus (XEmbed).
const XEMBED_MESSAGES: [u32; 3] = [0, 1, 4];

/// `WM_NORMAL_HINTS`, which hosts read from an editor's window.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
struct Hints([u32; 18]);

impl Hints {
    /// The flag of a size, and where that is.
    const MIN: (u32, usize) = (1 << 4, 5);
    const MAX: (u32, usize) = (1 << 5, 7);
    const BASE: (u32, usize) = (1 << 8, 15);

    /// Takes an editor's, with every size made one that a host can allocate.
    fn new(words: &[u32]) -> Self {
        let mut hints = Self::default();
        hints
            .0
            .iter_mut()
            .zip(words)
            .for_each(|(to, from)| *to = *from);
        for (_, at) in [Self::MIN, Self::MAX, Self::BASE] {
            for side in &mut hints.0[at..at + 2] {
                *side = side.cast_signed().clamp(0, MAX_SIDE.into()).cast_unsigned();
            }
        }
        hints
    }

    fn size(&self, (flag, at): (u32, usize)) -> Option<Size> {
        let size = plausible(self.0[at].cast_signed(), self.0[at + 1].cast_signed());
        size.filter(|_| self.0[0] & flag != 0)
    }

    fn set(&mut self, (flag, at): (u32, usize), (width, height): Size) {
        self.0[0] |= flag;
        self.0[at..at + 2].copy_from_slice(&[width.into(), height.into()]);
    }

    fn constrain(&self, size: Size) -> Size {
        let least = self.size(Self::MIN).unwrap_or((1, 1));
        let most = self.size(Self::MAX).unwrap_or((MAX_SIDE, MAX_SIDE));
        (
            size.0.min(most.0).max(least.0),
            size.1.min(most.1).max(least.1),
        )
    }
}

/// This size, if a window can have it.
pub fn plausible(width: i32, height: i32) -> Option<Size> {
    let side = |side: i32| {
        u16::try_from(side)
            .ok()
            .filter(|side| (1..=MAX_SIDE).contains(side))
    };
    side(width).zip(side(height))
}

/// The real editor's window, as last seen.
#[derive(Clone, Copy)]
struct Guest {
    window: Window,
    size: Size,
}

/// What has happened since the last look.
#[derive(Default)]
pub struct News {
    /// A size to tell the host of, such as one that the editor has taken by itself.
    pub size: Option<Size>,
    /// Whether the user has asked to close a floating window.
    pub is_closed: bool,
}

pub struct Frame {
    display: Display,
    /// The host's window, unless this one floats.
    parent: Option<Window>,
    pub outer: Window,
    pub inner: Window,
    /// The outer window's, as last seen.
    size: Size,
    hints: Hints,
    /// A size that stands as the least, and since when.
    insisted: Option<(Size, Instant)>,
    /// The window that the open editor has named as its widget.
    expected: Option<Window>,
    guest: Option<Guest>,
    had_guest: bool,
    speaks_xembed: bool,
    is_fixed: bool,
    close_request: u32,
    notice: String,
}

impl Frame {
    pub fn new(
        display: Display,
        parent: Option<Window>,
        title: &CStr,
        kind: Kind,
        is_fixed: bool,
    ) -> Self {
        // Real key presses rise through an embedded window to the host's, as they would natively.
        let events = match parent {
            Some(_) => EventMask::STRUCTURE_NOTIFY,
            None => EventMask::STRUCTURE_NOTIFY | EventMask::KEY_PRESS | EventMask::KEY_RELEASE,
        };
        let outer = display.create(parent.unwrap_or(display.root), WAITING_SIZE, events);
        let inner = display.create(
            outer,
            WAITING_SIZE,
            EventMask::SUBSTRUCTURE_NOTIFY | EventMask::EXPOSURE,
        );
        display.set_mapped(inner, true);
        let class = b"lv2bridge\0lv2bridge\0";
        display.set_text(outer, AtomEnum::WM_CLASS, AtomEnum::STRING, class);
        let mut close_request = 0;
        if parent.is_some() {
            display.set_mapped(outer, true);
        } else {
            close_request = display.atom("WM_DELETE_WINDOW");
            display.set_words(
                outer,
                display.atom("WM_PROTOCOLS"),
                AtomEnum::ATOM,
                &[close_request],
            );
            let (name, utf8) = (display.atom("_NET_WM_NAME"), display.atom("UTF8_STRING"));
            display.set_text(outer, name, utf8, title.to_bytes());
            display.set_text(outer, AtomEnum::WM_NAME, AtomEnum::STRING, title.to_bytes());
        }
        // The server may use the inner window as soon as it hears of it.
        display.size(inner);
        Self {
            display,
            parent,
            outer,
            inner,
            size: WAITING_SIZE,
            hints: Hints::default(),
            insisted: None,
            expected: None,
            guest: None,
            had_guest: false,
            speaks_xembed: kind != Kind::X11,
            is_fixed,
            close_request,
            notice: String::new(),
        }
    }

    pub fn is_floating(&self) -> bool {
        self.parent.is_none()
    }

    pub fn has_guest(&self) -> bool {
        self.guest.is_some()
    }

    /// Shows or hides it, if it floats.
    pub fn show(&self, shown: bool) {
        if self.is_floating() {
            self.display.set_mapped(self.outer, shown);
            self.display.flush();
        }
    }

    /// Takes it off the screen and out of the host's window, and waits until that is done.
    pub fn withdraw(&self) {
        self.display.set_mapped(self.outer, false);
        if !self.is_floating() {
            self.display.reparent(self.outer, self.display.root);
        }
        self.display.size(self.outer);
    }

    /// The editor has opened, and says that this is its window.
    pub fn expect(&mut self, window: Window) -> Option<Size> {
        self.expected = Some(window);
        self.say("");
        self.reconcile()
    }

    /// Forgets the editor, and shows this in its place.
    pub fn vacate(&mut self, notice: &str) {
        (self.expected, self.guest) = (None, None);
        self.say(notice);
    }

    fn say(&mut self, notice: &str) {
        self.notice = notice.replace(|c: char| !c.is_ascii(), "?");
        self.draw();
    }

    fn draw(&self) {
        let room = usize::from(self.size.0).saturating_sub(24) / LETTER_WIDTH;
        let mut lines: Vec<String> = Vec::new();
        for word in self.notice.split_whitespace() {
            match lines
                .last_mut()
                .filter(|line| line.len() + word.len() < room)
            {
                Some(line) => *line += &format!(" {word}"),
                None => lines.push(word.into()),
            }
        }
        self.display.write(self.inner, &lines);
    }

    /// Gives it and the editor this size.
    pub fn resize(&mut self, size: Size) {
        self.size = size;
        self.publish_hints();
        self.display.resize(self.outer, size);
        self.fill();
        self.display.flush();
    }

    /// States its size as the least for a moment. Once its window is laid out, jalv.gtk3 grows for
    /// nothing else.
    pub fn insist(&mut self) {
        self.insisted = Some((self.size, Instant::now()));
        self.publish_hints();
        self.display.size(self.outer);
    }

    /// Brings the windows inside to the outer one's size.
    fn fill(&mut self) {
        self.display.resize(self.inner, self.size);
        let size = self.hints.constrain(self.size);
        if let Some(guest) = self.guest.as_mut().filter(|guest| guest.size != size) {
            guest.size = size;
            self.display.resize(guest.window, size);
        }
    }

    fn publish_hints(&self) {
        let mut hints = self.hints;
        if self.is_fixed && self.is_floating() {
            hints.set(Hints::MIN, self.size);
            hints.set(Hints::MAX, self.size);
        }
        // suil takes the size that it first saw for the natural one, unless the hints state that.
        if !self.is_floating() && self.had_guest && hints.size(Hints::BASE).is_none() {
            hints.set(Hints::BASE, self.size);
        }
        if let Some((size, _)) = self.insisted {
            hints.set(Hints::MIN, size);
        }
        self.display.set_words(
            self.outer,
            AtomEnum::WM_NORMAL_HINTS,
            AtomEnum::WM_SIZE_HINTS,
            &hints.0,
        );
    }

    /// Handles what X has to tell.
    pub fn attend(&mut self) -> News {
        let (mut news, mut has_changed) = (News::default(), false);
        for event in std::iter::from_fn(|| self.display.next_event()).take(MAX_EVENTS) {
            match event {
                Event::KeyPress(key) | Event::KeyRelease(key) => self.pass_on_key(key),
                Event::Expose(_) => self.draw(),
                Event::ClientMessage(message) => {
                    let is_close_request = message.data.as_data32()[0] == self.close_request;
                    news.is_closed |=
                        self.is_floating() && message.window == self.outer && is_close_request;
                }
                _ => has_changed = true,
            }
        }
        if has_changed {
            news.size = self.reconcile();
        }
        if (self
            .insisted
            .take_if(|(_, since)| since.elapsed() > INSISTENCE))
        .is_some()
        {
            self.publish_hints();
            // Hosts read the hints again only when they are told of a size.
            news.size = self.display.size(self.outer);
        }
        self.display.flush();
        news
    }

    fn pass_on_key(&self, key: KeyPressEvent) {
        let from_host = key.event == self.outer;
        let target = if from_host {
            self.guest.map(|guest| guest.window)
        } else {
            self.parent
        };
        if let Some(target) = target {
            self.display.send(
                target,
                KeyPressEvent {
                    event: target,
                    child: 0,
                    ..key
                },
            );
        }
    }

    /// Makes the windows agree again, and gives the editor's size if that is what changed. It asks for
    /// the sizes as they are now, since following each event would echo old ones back and forth.
    fn reconcile(&mut self) -> Option<Size> {
        let outer = self.display.size(self.outer)?;
        let host_has_resized = std::mem::replace(&mut self.size, outer) != outer;
        let before = self.guest;
        self.guest = self.find_guest();
        let Some(guest) = self.guest else {
            self.fill();
            return None;
        };
        let before = before.filter(|before| before.window == guest.window);
        if before.is_none() {
            self.welcome(guest.window);
        }
        let words = self.display.words(
            guest.window,
            AtomEnum::WM_NORMAL_HINTS,
            AtomEnum::WM_SIZE_HINTS,
            18,
        );
        let hints = Hints::new(&words);
        if std::mem::replace(&mut self.hints, hints) != hints {
            self.publish_hints();
        }
        let wanted = match before {
            None if !std::mem::replace(&mut self.had_guest, true) => {
                Some(hints.constrain(guest.size))
            }
            // An editor that returns takes its old place, as far as it can.
            None => Some(hints.constrain(outer)).filter(|&size| size != outer),
            Some(before) => {
                Some(guest.size).filter(|&size| size != before.size && !host_has_resized)
            }
        };
        let wanted = wanted.and_then(|(width, height)| plausible(width.into(), height.into()));
        match wanted {
            Some(size) => self.resize(size),
            None if host_has_resized || before.is_none() => self.fill(),
            None => {}
        }
        wanted
    }

    /// Only a window inside the frame is ever touched, whichever the server names.
    fn find_guest(&self) -> Option<Guest> {
        let (expected, children) = (self.expected?, self.display.children(self.inner));
        let window = *children
            .iter()
            .find(|&&child| child == expected)
            .or(children.first())?;
        Some(Guest {
            window,
            size: self.display.size(window)?,
        })
    }

    fn welcome(&self, window: Window) {
        self.display.watch(window, EventMask::PROPERTY_CHANGE);
        if self.speaks_xembed {
            let kind = self.display.atom("_XEMBED");
            for message in XEMBED_MESSAGES {
                self.display.send(
                    window,
                    ClientMessageEvent::new(32, window, kind, [0, message, 0, self.inner, 0]),
                );
            }
            self.display.set_mapped(window, true);
        }
    }
}

impl Drop for Frame {
    /// An editor that has not closed yet keeps its window, out of sight.
    fn drop(&mut self) {
        for window in self.display.children(self.inner) {
            self.display.set_mapped(window, false);
            self.display.reparent(window, self.display.root);
        }
        self.display.destroy(self.outer);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn absurd_hints_become_sizes_that_a_host_can_allocate() {
        let hints = Hints::new(&[0b11_0000, 0, 0, 0, 0, 1 << 30, 200, u32::MAX, 300]);
        assert_eq!(hints.0[5..9], [16384, 200, 0, 300]);
        assert_eq!(hints.constrain((10, 500)), (16384, 500));
        assert_eq!(Hints::new(&[]).constrain((10, 500)), (10, 500));
    }
}
