//! `lv2bridge wrap`.

use std::path::Path;
use std::process::ExitCode;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use indicatif::{ProgressBar, ProgressStyle};
use shm_protocol::formats::machine::Machine;

use super::side_effects::report_side_effects;
use super::stub_folder::StubFolder;
use crate::actions::wrap::Wrapping;
use crate::catalog::Catalog;
use crate::checks::lilv;
use crate::search_path;
use crate::selection::{self, Selection};
use crate::settings::{self, SettingFlags};
use crate::stub::Outcome;
use crate::terminal::{self, complain, say};
use crate::text::{count, printable};

/// Puts a stub in a plugin's place, so that it runs in a process of its own
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge wrap http://drobilla.net/plugins/mda/Delay
  lv2bridge wrap 'MDA Delay' --on-failure bypass --deadline 10ms
  lv2bridge wrap ~/old-32-bit/reverb.lv2
  lv2bridge wrap ~/arm/delay.lv2 --sysroot ~/arm/root
  lv2bridge wrap 'My Plugin' --launcher 'valgrind -q'
  lv2bridge wrap ~/.lv2/downloaded.lv2 --confine --allow-read ~/Samples
  lv2bridge wrap --all --mode pipelined --group session")]
pub struct Arguments {
    #[command(flatten)]
    selection: Selection,
    #[command(flatten)]
    into: StubFolder,
    /// Give the stub a URI and name of its own, so that hosts offer both
    #[arg(long)]
    alongside: bool,
    /// The word size of the hosts that will load the stub [default: as before, or this program's]
    #[arg(long, value_name = "BITS", value_parser = selection::word_size())]
    host_bits: Option<u8>,
    #[command(flatten)]
    settings: SettingFlags,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let all = arguments.selection.all;
    let path = arguments.into.folder()?;
    let wrapping = Wrapping::prepare(&path, &arguments.selection, arguments.host_bits)?;
    let selected = &wrapping.selected;
    let catalog = &selected.catalog;
    let skipped = if all { "skipped" } else { "error" };
    // Beside a name that matches nothing, a broken bundle is only a possible cause.
    let broken_was_named = !all && selected.unmatched.is_empty() && !selected.broken.is_empty();
    for message in &selected.unmatched {
        complain("error", message);
    }
    for message in &selected.broken {
        complain(
            if all || broken_was_named {
                skipped
            } else {
                "warning"
            },
            message,
        );
    }

    if all && selected.choices.is_empty() {
        complain(
            "error",
            format!(
                "no plugin is in {}.",
                search_path::shown(search_path::folders())
            ),
        );
    }

    let requests = wrapping.requests(arguments.alongside, |earlier| {
        Some(arguments.settings.apply(earlier.unwrap_or_default()))
    });
    let total = requests.len();
    let bar = if all {
        ProgressBar::new(total as u64)
    } else {
        ProgressBar::hidden()
    };
    bar.set_style(ProgressStyle::with_template(
        "Wrapping {wide_bar} {pos}/{len}",
    )?);
    // Asking the bar while it is suspended would deadlock.
    let has_no_bar = bar.is_hidden();
    let (done, unwritten) = (AtomicUsize::new(0), AtomicBool::new(false));
    let outcomes = wrapping.carry_out(requests, |rebuilt| {
        unwritten.fetch_or(rebuilt.failure.is_some(), Relaxed);
        bar.suspend(|| {
            for outcome in &rebuilt.outcomes {
                let position = done.fetch_add(1, Relaxed) + 1;
                let prefix = if all {
                    format!("[{position}/{total}] ")
                } else {
                    String::new()
                };
                report(catalog, outcome, skipped, has_no_bar.then_some(&prefix));
            }
            report_side_effects(rebuilt);
        });
        bar.inc(rebuilt.outcomes.len() as u64);
    });
    bar.finish_and_clear();

    let wrapped = outcomes
        .iter()
        .filter(|outcome| outcome.result.is_ok())
        .count();
    if all || wrapped > 1 {
        let left = total - wrapped + if all { selected.broken.len() } else { 0 };
        let (wrapped, shown) = (count(wrapped, "plugin"), path.display());
        say(format!("Wrapped {wrapped} into {shown}; skipped {left}."));
    }
    if wrapped > 0 {
        warn_about_folder(arguments, &path);
        if !arguments.alongside && lilv::is_broken() {
            complain("warning", format!("{}.", lilv::BROKEN_MESSAGE));
        }
    }
    let failed = if all {
        unwritten.into_inner() || (wrapped == 0 && total + selected.broken.len() > 0)
    } else {
        wrapped < total
    };
    Ok(terminal::exit_code(
        failed || broken_was_named,
        !selected.unmatched.is_empty() || (all && total == 0),
    ))
}

/// A success gets a line only where there is a `prefix` for it, and no progress bar.
fn report(catalog: &Catalog, outcome: &Outcome, label: &str, prefix: Option<&String>) {
    let request = &outcome.request;
    let name = printable(&catalog.name(&request.original));
    match (&outcome.result, prefix) {
        (Ok(_), None) => {}
        (Ok(_), Some(prefix)) => {
            let machine = catalog.machine(&request.original).unwrap_or(Machine::OWN);
            let (uri, settings) = (request.stub_uri(), settings::summary(&request.settings));
            say(format!(
                "{prefix}Wrapped {name} <{uri}>: {machine}, {settings}"
            ));
        }
        (Err(cause), _) if name == request.original.uri => {
            complain(label, format!("{name}: {cause}."))
        }
        (Err(cause), _) => complain(
            label,
            format!("{name} <{}>: {cause}.", request.original.uri),
        ),
    }
}

fn warn_about_folder(arguments: &Arguments, folder: &Path) {
    let shown = folder.display();
    let on_path = search_path::contains(folder);
    match arguments
        .host_bits
        .filter(|&bits| bits != Machine::OWN.bits())
    {
        Some(bits) if on_path => complain(
            "warning",
            format!(
                "only {bits}-bit hosts can load these stubs. Keep {shown} off the LV2_PATH of other hosts."
            ),
        ),
        _ if on_path => {}
        _ => complain(
            "note",
            format!("hosts will find these stubs once {shown} is on their LV2_PATH."),
        ),
    }
}
