//! Opens and closes the editors of Debian's packages in jalv, under Xvfb.
//!
//!     cargo run -p end-to-end --example editors -- sweep [PACKAGE...]
//!     cargo run -p end-to-end --example editors -- time
//!
//! `sweep` opens each wrapped editor once, and tries the original of any that fails. `time` compares
//! how long one editor from each package takes to open, natively and wrapped in turn.

use std::path::Path;
use std::process::ExitCode;
use std::time::{Duration, Instant, SystemTime};

use end_to_end::{Desktop, Fixture, Jack, Run, SYSTEM_PLUGINS, Sandbox, plugin_code_in, process};
use shm_protocol::formats::description::{Index, Plugin};
use shm_protocol::rpc::editor::Kind;

const PACKAGES: [&str; 4] = [
    "x42-plugins",
    "dpf-plugins-lv2",
    "lsp-plugins-lv2",
    "calf-plugins",
];
/// A bundle, a plugin, and a host that can embed its original editor.
const TIMED: [[&str; 3]; 4] = [
    [
        "fil4.lv2",
        "http://gareus.org/oss/lv2/fil4#mono",
        "jalv.gtk3",
    ],
    [
        "3BandEQ.lv2",
        "http://distrho.sf.net/plugins/3BandEQ",
        "jalv.gtk3",
    ],
    [
        "lsp-plugins.lv2",
        "http://lsp-plug.in/plugins/lv2/compressor_mono",
        "jalv.gtk3",
    ],
    [
        "calf.lv2",
        "http://calf.sourceforge.net/plugins/Reverb",
        "jalv.qt5",
    ],
];
const ROUNDS: usize = 15;
const PATIENCE: Duration = Duration::from_secs(30);
/// An empty window and the stub's notice have fewer.
const LEAST_COLOURS: usize = 8;
const MENU_HEIGHT: usize = 32;

/// The seconds from the host's call until it returns, and until the editor is drawn.
type Times = [f64; 2];

struct Bench<'a> {
    sandbox: &'a Sandbox,
    desktop: Desktop<'a>,
    jack: Jack,
}

impl<'a> Bench<'a> {
    fn start(sandbox: &'a Sandbox) -> Self {
        let (desktop, jack) = (Desktop::start(sandbox), Jack::start(sandbox, 1024));
        Self {
            sandbox,
            desktop,
            jack,
        }
    }

    /// Waits until the editor is drawn, then closes its window.
    fn open_and_close(&self, host: &str, uri: &str, is_wrapped: bool) -> Result<Times, String> {
        let mut command = self.desktop.command(&format!("{host} {uri}"));
        command
            .envs(self.jack.env())
            .env("LD_PRELOAD", Fixture::library("editor_clock", 64));
        if !is_wrapped {
            command.env("LV2_PATH", self.sandbox.originals());
        }
        let earlier = self.sandbox.reports().last().cloned();
        let crash = || {
            self.sandbox
                .reports()
                .pop()
                .filter(|last| Some(last) != earlier.as_ref())
        };
        let mut jalv = command.start();
        let printed = |said: &str, event: &str| -> Option<f64> {
            said.lines()
                .find_map(|line| line.strip_prefix(event)?.trim().parse().ok())
        };
        let (started, mut window) = (Instant::now(), None);
        let drawn = loop {
            let said = jalv.stderr();
            if let Some(report) = crash() {
                return Err(format!("{} in {}", report.cause, report.call));
            } else if !jalv.is_running()
                || said.contains("editor-refused")
                || started.elapsed() > PATIENCE
            {
                return Err(format!(
                    "is not drawn: {}",
                    said.trim().lines().last().unwrap_or_default()
                ));
            } else if printed(&said, "editor-exists").is_none() {
                std::thread::sleep(Duration::from_millis(2));
                continue;
            }
            window = window.or_else(|| self.desktop.clients().into_iter().next());
            let picture = window.as_ref().map(|id| self.desktop.look(id));
            let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
            if picture.is_some_and(|picture| picture.colours_below(MENU_HEIGHT) >= LEAST_COLOURS) {
                break now;
            }
        };
        if plugin_code_in(jalv.pid()).is_empty() != is_wrapped {
            return Err("runs in the wrong process".into());
        }
        self.desktop.act(&format!(
            "windowactivate --sync {} key alt+F4",
            window.unwrap()
        ));
        let closing = Instant::now();
        while jalv.is_running() {
            // The console's jalv goes on after its editor has closed, and may miss a signal meanwhile.
            if host.starts_with("jalv ") && self.desktop.clients().is_empty() {
                process::signal(jalv.pid(), process::Signal::SIGINT);
            }
            if closing.elapsed() > PATIENCE {
                let windows = self.desktop.clients().len();
                return Err(format!("does not close: {windows} windows are left"));
            }
            std::thread::sleep(Duration::from_millis(50));
        }
        let ended = jalv.finish();
        let time = |event| printed(&ended.stderr, event).unwrap();
        match crash() {
            Some(report) => Err(format!("{} in {} on closing", report.cause, report.call)),
            None if !ended.status.success() => {
                let (_, last_words) = ended.stderr.split_once("editor-exists").unwrap();
                let last_words: Vec<_> = last_words.lines().skip(1).collect();
                Err(format!(
                    "ends its host with {} {last_words:?}",
                    ended.status
                ))
            }
            None => Ok([time("editor-exists"), drawn].map(|end| end - time("editor-begins"))),
        }
    }
}

fn wrapped(sandbox: &Sandbox) -> Vec<Plugin> {
    let bundles = sandbox
        .stubs()
        .read_dir()
        .unwrap()
        .flatten()
        .map(|entry| entry.path());
    let plugins = |bundle: &Path| -> Vec<_> {
        let entries = Index::read(bundle)
            .into_iter()
            .flat_map(|index| index.plugins);
        entries.map(|entry| entry.read(bundle).unwrap()).collect()
    };
    bundles.flat_map(|bundle| plugins(&bundle)).collect()
}

/// Says whether every editor that works natively works wrapped.
fn sweep(package: &str) -> bool {
    let sandbox = Sandbox::with_bundles(&[]);
    for file in sandbox
        .command("dpkg")
        .args(["-L", package])
        .succeed()
        .lines()
        .map(Path::new)
    {
        if file.parent() == Some(SYSTEM_PLUGINS.as_ref()) {
            sandbox.add_bundle(file);
        }
    }
    let warnings = sandbox
        .lv2bridge(&["wrap", "--all"])
        .finish()
        .success()
        .stderr;
    let left_out: Vec<_> = warnings
        .lines()
        .filter(|line| line.contains("without its editor"))
        .collect();
    left_out.iter().for_each(|line| println!("  {line}"));
    let (bench, mut is_sound) = (Bench::start(&sandbox), left_out.is_empty());
    let (mut total, mut working, mut floating) = (left_out.len(), 0, 0);
    for plugin in wrapped(&sandbox) {
        let Some(editor) = &plugin.editor else {
            continue;
        };
        let host = if editor.kind.is_embedded() {
            "jalv.gtk3"
        } else {
            "jalv -s -i"
        };
        total += 1;
        match bench.open_and_close(host, &plugin.uri, true) {
            Ok(_) => {
                working += 1;
                floating += usize::from(!editor.kind.is_embedded());
            }
            // No jalv can show the original.
            Err(cause) if editor.kind == Kind::External => {
                is_sound = false;
                println!("  {}: {cause}", plugin.uri);
            }
            Err(cause) => {
                let host = if editor.kind == Kind::Gtk2 {
                    "jalv.qt5"
                } else {
                    host
                };
                let native = bench.open_and_close(host, &plugin.uri, false).err();
                is_sound &= native.is_some();
                println!(
                    "  {}: {cause}; the original {}",
                    plugin.uri,
                    native.unwrap_or("works".into())
                );
            }
        }
    }
    println!("{package}: {working} of {total} editors open and close, {floating} of them floating");
    is_sound
}

fn time([bundle, uri, host]: [&str; 3]) {
    let sandbox = Sandbox::with_bundles(&[bundle]);
    sandbox.wrap(&[uri]);
    let bench = Bench::start(&sandbox);
    // An original may take jalv down as it closes.
    let measure = |is_wrapped| {
        let tries = (0..3).map(|_| bench.open_and_close(host, uri, is_wrapped));
        let side = if is_wrapped { "wrapped" } else { "native" };
        let mut times = tries.filter_map(|times| {
            times
                .inspect_err(|cause| eprintln!("({side} {uri} {cause})"))
                .ok()
        });
        times.next().expect("one of three tries works")
    };
    let round = |_| [false, true].map(measure);
    // The first round fills the caches of files and fonts.
    let rounds: Vec<_> = (0..=ROUNDS).map(round).collect();
    println!("{uri} in {host}, medians of {ROUNDS}");
    for (until, words) in ["returns", "is drawn"].into_iter().enumerate() {
        let [native, wrapped] = [0, 1].map(|side| {
            let mut times: Vec<_> = rounds[1..].iter().map(|round| round[side][until]).collect();
            times.sort_by(f64::total_cmp);
            1000.0 * times[ROUNDS / 2]
        });
        println!(
            "  {words}: native {native:.0} ms, wrapped {wrapped:.0} ms, ratio {:.2}",
            wrapped / native
        );
    }
}

fn main() -> ExitCode {
    let arguments: Vec<_> = std::env::args().skip(1).collect();
    let words: Vec<_> = arguments.iter().map(String::as_str).collect();
    let packages = match words[..] {
        ["sweep"] => &PACKAGES[..],
        ["sweep", ref packages @ ..] => packages,
        ["time"] => {
            TIMED.into_iter().for_each(time);
            return ExitCode::SUCCESS;
        }
        _ => {
            eprintln!("Usage: editors sweep [PACKAGE...] | editors time");
            return ExitCode::from(2);
        }
    };
    let failed = packages.iter().filter(|package| !sweep(package)).count();
    ExitCode::from(u8::from(failed > 0))
}
