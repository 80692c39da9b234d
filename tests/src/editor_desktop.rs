//! A screen with a window manager, and a user's eyes and hands on it.

use std::collections::HashSet;
use std::fs;
use std::process::Command;

use crate::{Background, Run, SYSTEM_PLUGINS, Sandbox, Xvfb, process, wait_for, wait_until};

/// An X window, and where it is on the screen.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Window {
    /// Its id, as X's tools take it.
    pub id: String,
    /// Its top left corner.
    pub corner: (i32, i32),
    /// Its width and height.
    pub size: (i32, i32),
}

/// What a window shows.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Picture(Vec<Vec<u32>>);

impl Picture {
    /// The part within `radius` of a point.
    pub fn around(&self, (x, y): (i32, i32), radius: i32) -> Self {
        fn near<T>(all: &[T], centre: i32, radius: i32) -> impl Iterator<Item = &T> {
            let numbered = all.iter().zip(0..);
            numbered.filter_map(move |(one, at)| ((centre - at).abs() <= radius).then_some(one))
        }
        let rows = near(&self.0, y, radius);
        Self(
            rows.map(|row| near(row, x, radius).copied().collect())
                .collect(),
        )
    }

    /// How many colours there are below the first `rows`.
    pub fn colours_below(&self, rows: usize) -> usize {
        let pixels = self.0.iter().skip(rows).flatten();
        pixels.step_by(3).collect::<HashSet<_>>().len()
    }
}

/// Xvfb with Openbox, ended on drop. Without them it is the display that this process was given.
pub struct Desktop<'a> {
    sandbox: &'a Sandbox,
    display: String,
    _programs: Option<(Background, Xvfb)>,
}

impl<'a> Desktop<'a> {
    /// Starts both, and waits until windows are managed.
    pub fn start(sandbox: &'a Sandbox) -> Self {
        // LSP's editors open behind a greeting unless they have shown it before.
        let settings = sandbox.path("home/.config/lsp-plugins");
        fs::create_dir_all(&settings).unwrap();
        let version = "lsp_plugins_version = \"1.2.5\"\n";
        fs::write(settings.join("lsp-plugins.cfg"), version).unwrap();

        // X reports a new keyboard at xdotool's first key. Openbox would then let go of its
        // shortcuts for a moment, and miss an Alt+F4.
        let usual = fs::read_to_string("/etc/xdg/openbox/rc.xml").unwrap();
        let (before, after) = usual.split_once("<keyboard>").unwrap();
        let steady = "<keyboard><rebindOnMappingNotify>no</rebindOnMappingNotify>";
        fs::write(
            sandbox.path("home/rc.xml"),
            [before, steady, after].concat(),
        )
        .unwrap();

        let xvfb = Xvfb::start(sandbox);
        let mut openbox = sandbox.command("openbox");
        let openbox = openbox
            .args(["--config-file", "rc.xml", "--startup", "touch managed"])
            .envs(xvfb.env())
            .start();
        wait_until("Openbox", || {
            fs::remove_file(sandbox.path("home/managed")).is_ok()
        });
        Self {
            sandbox,
            display: xvfb.env()[0].1.into(),
            _programs: Some((openbox, xvfb)),
        }
    }

    /// The desktop that the parent of this process has started.
    pub fn inherited(sandbox: &'a Sandbox) -> Self {
        Self {
            sandbox,
            display: std::env::var("DISPLAY").unwrap(),
            _programs: None,
        }
    }

    /// What a client needs in its environment, for `Command::envs`.
    pub fn env(&self) -> [(&str, &str); 2] {
        [("DISPLAY", &self.display), ("NO_AT_BRIDGE", "1")]
    }

    /// A command line, split at its spaces, to run on this desktop.
    pub fn command(&self, line: &str) -> Command {
        let mut words = line.split(' ');
        let mut command = self.sandbox.command(words.next().unwrap());
        command.args(words).envs(self.env());
        command
    }

    /// Runs `xdotool` with these words.
    #[track_caller]
    pub fn act(&self, words: &str) {
        self.command(&format!("xdotool {words}")).succeed();
    }

    /// The ids of the managed windows, oldest first.
    pub fn clients(&self) -> Vec<String> {
        let listed = self.command("xprop -root _NET_CLIENT_LIST").succeed();
        let ids = listed
            .split([' ', ',', '\n'])
            .filter(|word| word.starts_with("0x"));
        ids.map(String::from).collect()
    }

    /// Waits until the window with the keyboard is, or is not, this one.
    #[track_caller]
    pub fn await_focus(&self, id: &str, has_it: bool) {
        wait_until("the focus to move", || {
            let active = self.command("xprop -root _NET_ACTIVE_WINDOW").succeed();
            let active = active.split_whitespace().last().unwrap_or_default();
            active != "0x0" && (active == id) == has_it
        });
    }

    /// A stub's frame, and the real editor's window inside it.
    pub fn editor(&self) -> Option<(Window, Window)> {
        let tree = self.command("xwininfo -root -tree").finish().stdout;
        let lines = tree.lines().filter(|line| line.trim().starts_with("0x"));
        let depth = |line: &str| line.len() - line.trim_start().len();
        let mut lines = lines.skip_while(|line| !line.contains("(\"lv2bridge\" \"lv2bridge\")"));
        let (frame, inner, guest) = (lines.next()?, lines.next()?, lines.next()?);
        (depth(guest) > depth(inner)).then_some((parse(frame)?, parse(guest)?))
    }

    /// Waits until a real editor fills its frame, and gives the frame.
    #[track_caller]
    pub fn await_editor(&self, has_size: impl Fn((i32, i32)) -> bool) -> Window {
        wait_for("an editor that fills its frame", || {
            let (frame, guest) = self.editor()?;
            let fits = (frame.corner, frame.size) == (guest.corner, guest.size);
            (fits && has_size(frame.size)).then_some(frame)
        })
    }

    /// What a window shows, or nothing if it is not on the screen.
    pub fn look(&self, id: &str) -> Picture {
        let mut xwd = self.command(&format!("xwd -silent -nobdrs -screen -id {id}"));
        let dump = xwd.output().unwrap().stdout;
        let field = |index: usize| {
            let bytes = dump.get(4 * index..)?.first_chunk()?;
            Some(u32::from_be_bytes(*bytes) as usize)
        };
        let rows = || {
            let (header, width, depth) = (field(0)?, field(4)?, field(11)? / 8);
            let (stride, colours) = (field(12)?, field(19)?);
            let pixel = |bytes: &[u8]| u32::from_le_bytes([bytes[0], bytes[1], bytes[2], 0]);
            let row = |row: &[u8]| row.chunks(depth).take(width).map(pixel).collect();
            Some(
                dump.get(header + 12 * colours..)?
                    .chunks_exact(stride)
                    .map(row)
                    .collect(),
            )
        };
        Picture(rows().unwrap_or_default())
    }
}

/// Reads a line of `xwininfo -tree`, which ends as in `786x280+0+0  +567+480`.
fn parse(line: &str) -> Option<Window> {
    let mut words = line.split_whitespace();
    let (id, corner, size) = (words.next()?, words.next_back()?, words.next_back()?);
    let pair = |text: &str| {
        let mut numbers = text
            .split(['x', '+'])
            .filter_map(|number| number.parse().ok());
        numbers.next().zip(numbers.next())
    };
    Some(Window {
        id: id.into(),
        corner: pair(corner)?,
        size: pair(size)?,
    })
}

/// The libraries of Debian's plugins and editors that a process has loaded.
pub fn plugin_code_in(pid: u32) -> Vec<String> {
    let maps = process::mappings(pid);
    let code = maps.lines().filter(|line| line.contains(" r-xp "));
    let files = code.filter_map(|line| line.split(' ').next_back());
    // Calf's bundle links to its library.
    let is_plugins = |file: &&str| file.starts_with(SYSTEM_PLUGINS) || file.contains("/calf/");
    files.filter(is_plugins).map(String::from).collect()
}
