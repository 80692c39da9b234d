//! `lv2bridge panel`: its server as any client meets it, and its page in Chromium.

mod browser;
mod http;
mod page;
mod server;

use std::fs;

use end_to_end::{Background, Run, Sandbox, wait_for};
use serde_json::Value;

const DELAY: &str = "http://drobilla.net/plugins/mda/Delay";

/// A running panel, ended on drop.
struct Panel {
    url: String,
    port: u16,
    /// The address's path, with a slash at each end.
    path: String,
    _process: Background,
}

impl Panel {
    fn start(sandbox: &Sandbox) -> Self {
        Self::of(sandbox.lv2bridge(&["panel", "--no-open"]).start())
    }

    fn of(mut process: Background) -> Self {
        let url = wait_for("the panel's address", || {
            assert!(process.is_running(), "{}", process.stderr());
            Some(process.stdout().split_once('\n')?.0.to_owned())
        });
        let rest = url.strip_prefix("http://127.0.0.1:").unwrap();
        let (port, path) = rest.split_at(rest.find('/').unwrap());
        Self {
            port: port.parse().unwrap(),
            path: path.to_owned(),
            url,
            _process: process,
        }
    }
}

/// What `lv2bridge list` says of the wrapped plugins.
fn wrapped(sandbox: &Sandbox) -> Vec<Value> {
    let mut rows: Vec<Value> =
        serde_json::from_str(&sandbox.lv2bridge(&["list", "--json"]).succeed()).unwrap();
    rows.retain(|row| row["wrapped"] == true);
    rows
}

/// Adds to a file.
fn append(file: &std::path::Path, text: &str) {
    fs::write(file, fs::read_to_string(file).unwrap() + text).unwrap();
}
