//! What the service runs: wraps new plugins, and syncs upgraded ones.

use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::Context;

use super::fingerprint;
use super::plugins::{self, Changes, Progress, Scope};
use super::record::{self, Store};

/// The plugins must stay unchanged for this long, so that one which is half installed is not taken for
/// broken or gone.
const QUIET: Duration = Duration::from_secs(2);

const NOT_SET_UP: &str = "lv2bridge is not set up. Run 'lv2bridge setup'";

/// The `LV2_PATH` that [`run`] must have in its environment, if any.
pub fn lv2_path() -> anyhow::Result<Option<PathBuf>> {
    Ok(record::read()?
        .context(NOT_SET_UP)?
        .lv2_path
        .map(Into::into))
}

/// Gives what each round has changed. There is none if no plugin has, and another whenever plugins have
/// changed meanwhile, since systemd does not watch while its service runs.
pub fn run(progress: &dyn Progress) -> anyhow::Result<Vec<Changes>> {
    let mut store = Store::open()?.context(NOT_SET_UP)?;
    let (mut rounds, mut handled) = (Vec::new(), store.record.fingerprint);
    loop {
        let now = fingerprint::take();
        if Some(now) == handled {
            return Ok(rounds);
        }
        thread::sleep(QUIET);
        if fingerprint::take() == now {
            rounds.push(plugins::bring_up_to_date(&mut store, Scope::New, progress)?);
            handled = Some(now);
        }
    }
}
