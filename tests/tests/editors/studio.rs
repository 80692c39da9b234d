//! jalv on a desktop and a JACK server, worked as its user would.

use std::fs;

use end_to_end::{
    Background, Desktop, Jack, PATIENCE, Run, Sandbox, process, wait_for, wait_until,
};

pub struct Studio<'a> {
    pub jalv: Background,
    /// The id of jalv's window.
    pub window: String,
    pub desktop: Desktop<'a>,
    sandbox: &'a Sandbox,
    /// Whether jalv goes on when its window is closed.
    is_console: bool,
    _jack: Jack,
}

impl<'a> Studio<'a> {
    pub fn open(sandbox: &'a Sandbox, line: &str) -> Self {
        let (desktop, jack) = (Desktop::start(sandbox), Jack::start(sandbox, 1024));
        desktop.act("mousemove 0 0");
        // Clients of one name that start at once collide, even on different JACK servers.
        let name = sandbox.root().file_name().unwrap().display();
        let line = &(line.replace("jalv.gtk3 ", &format!("jalv.gtk3 --jack-name {name} ")))
            .replace("jalv ", &format!("jalv -n {name} "));
        let mut jalv = desktop.command(line).envs(jack.env()).start();
        let window = wait_for("jalv's window", || {
            assert!(jalv.is_running(), "jalv ended: {}", jalv.stderr());
            desktop.clients().pop()
        });
        desktop.await_focus(&window, true);
        Self {
            jalv,
            window,
            desktop,
            sandbox,
            is_console: line.starts_with("jalv "),
            _jack: jack,
        }
    }

    /// The value that jalv holds for a control, as File > Save writes it.
    pub fn value(&self, symbol: &str) -> f32 {
        let folder = self.sandbox.path("saved");
        let _ = fs::remove_dir_all(&folder);
        self.desktop
            .act(&format!("windowactivate --sync {} key ctrl+s", self.window));
        self.desktop.await_focus(&self.window, false);
        self.desktop
            .act(&format!("type --delay 2 {}", folder.display()));
        // The dialog ignores Return while it is still looking at the folder.
        wait_until("jalv to save", || {
            folder.exists() || {
                self.desktop.act("key Return sleep 0.3");
                false
            }
        });
        self.desktop.await_focus(&self.window, true);
        wait_for("the saved value", || {
            let state = fs::read_to_string(folder.join("state.ttl")).ok()?;
            let (_, rest) = state.split_once(&format!("lv2:symbol \"{symbol}\""))?;
            rest.split_once("pset:value ")?
                .1
                .split_once('\n')?
                .0
                .trim()
                .parse()
                .ok()
        })
    }

    /// Chooses the preset that [`add_preset`] has made. jalv lists banks last.
    pub fn choose_preset(&self) {
        self.desktop.act(&format!(
            "windowactivate --sync {} key alt+p sleep 0.3 key End Right sleep 0.3 key Return",
            self.window
        ));
    }

    /// Kills the server, and waits for the next.
    pub fn kill_server(&self) {
        let server = || process::servers(self.jalv.pid()).pop();
        let killed = wait_for("the server", server);
        process::signal(killed, process::Signal::SIGKILL);
        wait_until("another server", || {
            server().is_some_and(|pid| pid != killed)
        });
    }

    /// Closes jalv's window, and asserts that jalv and its server end well.
    #[track_caller]
    pub fn close(self) {
        self.desktop
            .act(&format!("windowactivate --sync {} key alt+F4", self.window));
        wait_until("the window to go", || self.desktop.clients().is_empty());
        if self.is_console {
            process::signal(self.jalv.pid(), process::Signal::SIGINT);
        }
        self.jalv.finish_within(PATIENCE).success();
        assert_eq!(self.sandbox.servers(), [0_u32; 0]);
    }
}

/// Gives a plugin a preset that sets one control.
pub fn add_preset(sandbox: &Sandbox, uri: &str, symbol: &str, value: f32) {
    let bundle = sandbox.originals().join("preset.lv2");
    fs::create_dir(&bundle).unwrap();
    let turtle = format!(
        "@prefix lv2: <http://lv2plug.in/ns/lv2core#> .
        @prefix pset: <http://lv2plug.in/ns/ext/presets#> .
        @prefix rdfs: <http://www.w3.org/2000/01/rdf-schema#> .
        <urn:test:bank> a pset:Bank ; rdfs:label \"zzz\" .
        <urn:test:preset> a pset:Preset ; rdfs:label \"Test\" ; pset:bank <urn:test:bank> ;
            lv2:appliesTo <{uri}> ; lv2:port [ lv2:symbol \"{symbol}\" ; pset:value {value:?} ] ."
    );
    fs::write(bundle.join("manifest.ttl"), turtle).unwrap();
}
