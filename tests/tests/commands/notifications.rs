//! Desktop notifications, as dunst shows them on a bus and a display of the test's own.

use end_to_end::{
    Background, FIXTURE, Fixture, Run, Sandbox, Xvfb, in_child, process, wait_for, wait_until,
};
use probe_host::{Host, Instance, Target, status};
use shm_protocol::rpc::status::State;

use crate::{edit, run};

const NAME: &str = "<b>Faulty</b> & Co";

struct Session<'a> {
    sandbox: &'a Sandbox,
    dunst: Background,
    _bus: Background,
    _display: Xvfb,
}

impl<'a> Session<'a> {
    fn start(sandbox: &'a Sandbox) -> Self {
        let (display, address) = (Xvfb::start(sandbox), Self::address(sandbox));
        let mut daemon = sandbox.command("dbus-daemon");
        let bus = daemon
            .args(["--session", "--print-address", "--address", &address])
            .start();
        wait_until("the bus", || !bus.stdout().is_empty());
        let settings = sandbox.path("dunstrc");
        std::fs::write(
            &settings,
            "[global]\nmarkup = full\nstack_duplicates = false\n",
        )
        .unwrap();
        let mut dunst = sandbox.command("dunst");
        dunst
            .arg("-print")
            .arg("-config")
            .arg(settings)
            .envs(display.env());
        let dunst = dunst.env("DBUS_SESSION_BUS_ADDRESS", &address).start();
        // Any call to the name itself would have the bus start a second daemon.
        let mut ask = sandbox.command("dbus-send");
        ask.arg(format!("--bus={address}")).args([
            "--print-reply",
            "--dest=org.freedesktop.DBus",
            "/",
        ]);
        ask.args([
            "org.freedesktop.DBus.NameHasOwner",
            "string:org.freedesktop.Notifications",
        ]);
        wait_until("dunst", || ask.succeed().contains("true"));
        Self {
            sandbox,
            dunst,
            _bus: bus,
            _display: display,
        }
    }

    /// It is where a program looks whose environment names no bus.
    fn address(sandbox: &Sandbox) -> String {
        format!("unix:path={}", sandbox.path("run/bus").display())
    }

    fn control(&self, command: &str) -> String {
        let mut dunstctl = self.sandbox.command("dunstctl");
        dunstctl.env("DBUS_SESSION_BUS_ADDRESS", Self::address(self.sandbox));
        dunstctl
            .args(command.split(' '))
            .succeed()
            .trim()
            .to_owned()
    }

    /// This field of each notification so far.
    fn shown(&self, field: &str) -> Vec<String> {
        let (printed, start) = (self.dunst.stdout(), format!("\t{field}: '"));
        let value = |line: &str| Some(line.strip_prefix(&start)?.strip_suffix('\'')?.to_owned());
        printed.lines().filter_map(value).collect()
    }

    /// Runs the notifier as a stub would have it run, but to its end.
    fn notify(&self, name: &str, summary: &str) {
        let incident = serde_json::json!({
            "uri": name, "name": name, "host": "ardour-7.3.0", "fault": "crash", "in_editor": false,
            "summary": summary, "is_given_up": false,
        });
        let mut notify =
            self.sandbox
                .lv2bridge(&["notify", "--foreground", "1", &incident.to_string()]);
        notify
            .env("DBUS_SESSION_BUS_ADDRESS", Self::address(self.sandbox))
            .succeed();
    }
}

fn play_until(plugin: &mut Instance, state: State) {
    wait_until("the plugin's state", || {
        plugin.run(64);
        status::own().unwrap()[0].state == state
    });
}

#[test]
fn crash_is_announced_and_a_plugin_that_was_given_up_restarts_at_the_press_of_a_button() {
    in_child(|sandbox| {
        let session = Session::start(sandbox);
        let fixture = Fixture::install(sandbox, "faulty", 64);
        edit(
            &fixture.bundle.join("manifest.ttl"),
            "\"Faulty\"",
            &format!("\"{NAME}\""),
        );
        run(sandbox, &["setup", "--yes", "--no-service"], 0, &[]);
        let stub = Target::stub_in(&sandbox.stubs(), &format!("{FIXTURE}faulty")).unwrap();
        let mut plugin = Host::full().instantiate(&stub).unwrap();
        plugin.activate();
        let host = status::own().unwrap().remove(0).host;

        fixture.order("run", "segfault once");
        plugin.run(64);
        let back = format!("{NAME} crashed in {host} and is back");
        assert_eq!(
            wait_for("the notification", || session.shown("summary").pop()),
            back
        );
        assert!(session.shown("body")[0].contains("SIGSEGV in run"));

        fixture.order("run", "abort always");
        play_until(&mut plugin, State::GivenUp);
        let off = format!("{NAME} crashed in {host} and stays off");
        wait_until("the second notification", || {
            session.shown("summary").contains(&off)
        });
        assert_eq!(session.shown("summary"), [back, off]);
        // The process that waits for the button is not the host's.
        let is_notifier = |&pid: &u32| {
            std::fs::read_to_string(format!("/proc/{pid}/cmdline"))
                .is_ok_and(|line| line.contains("--foreground"))
        };
        assert!(
            !process::children(std::process::id())
                .iter()
                .any(is_notifier)
        );

        fixture.withdraw("run");
        wait_until("it to be on the screen", || {
            session.control("count displayed") == "1"
        });
        session.control("action 0");
        play_until(&mut plugin, State::Running);
        wait_until("it to leave the screen", || {
            session.control("count displayed") == "0"
        });
    });
}

#[test]
fn notifications_are_limited_and_hold_no_markup() {
    let sandbox = Sandbox::new();
    let session = Session::start(&sandbox);
    for name in [
        "MDA Delay",
        "MDA Delay",
        "Two\nlines",
        "Third",
        "Fourth",
        "Fifth",
    ] {
        session.notify(name, "said <a href=\"x\">this</a>");
    }
    let expected = ["MDA Delay", "Two lines", "Third"]
        .map(|name| format!("{name} crashed in Ardour and is back"));
    wait_until("the notifications", || {
        session.shown("body").len() >= expected.len()
    });
    assert_eq!(session.shown("summary"), expected);
    assert!(session.shown("body")[0].starts_with("It said &lt;a href=\"x\"&gt;this&lt;/a&gt;."));
}
