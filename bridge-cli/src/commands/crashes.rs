//! `lv2bridge crashes`.

use std::collections::HashSet;
use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

use anyhow::Context;
use serde::Serialize;
use shm_protocol::report::{self, Report};

use crate::naming::{self, Candidate, Kind};
use crate::terminal::{self, complain, count, printable, say};
use crate::{stub, symbols};

/// The last millisecond of the year 9999, which is as far as RFC 3339 goes.
const LATEST_MS: u64 = 253_402_300_799_999;

/// Shows the reports of crashes and hangs, in a form that a plugin's author can use
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  lv2bridge crashes
  lv2bridge crashes synthv1 > for-the-author.txt
  lv2bridge crashes --clear")]
pub struct Arguments {
    /// Only the reports of the plugin with this URI or name
    plugin: Option<String>,
    /// Also show the reports that repeat a later one
    #[arg(long)]
    all: bool,
    /// Print every report as JSON
    #[arg(long)]
    json: bool,
    /// Delete the reports
    #[arg(long, conflicts_with_all = ["all", "json"])]
    clear: bool,
}

#[derive(Serialize)]
struct Stored {
    file: String,
    #[serde(skip)]
    path: PathBuf,
    #[serde(flatten)]
    report: Report,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let folder = report::folder().context("there is no home folder. Set HOME or XDG_STATE_HOME")?;
    let files = match report::files(&folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
        listed => listed.with_context(|| format!("cannot read {}", folder.display()))?,
    };
    if arguments.clear && arguments.plugin.is_none() {
        return clear(&files);
    }
    let mut stored: Vec<_> = files.iter().filter_map(|file| read(file)).collect();
    if let Some(wanted) = &arguments.plugin {
        let candidates: Vec<_> = (stored.iter())
            .map(|one| Candidate::original(&one.report.uri, &one.report.name))
            .collect();
        match naming::find_original(wanted, &candidates, Kind::Crashed) {
            Ok(uri) => stored.retain(|one| stub::original_uri(&one.report.uri) == uri),
            Err(message) => {
                complain("error", message);
                return Ok(ExitCode::from(terminal::NO_MATCH));
            }
        }
    }
    if arguments.clear {
        return clear(&stored.into_iter().map(|one| one.path).collect::<Vec<_>>());
    }
    let total = stored.len();
    if !(arguments.all || arguments.json) {
        drop_repeats(&mut stored);
    }
    for one in &mut stored {
        symbols::name_frames(&mut one.report);
    }
    if arguments.json {
        terminal::say_json(&stored)?;
        return Ok(ExitCode::SUCCESS);
    }
    for one in &stored {
        say(describe(one));
    }
    let summary = format!("{} in {}", count(total, "report"), folder.display());
    say(match total - stored.len() {
        _ if total == 0 => "No crashes have been reported.".to_owned(),
        0 => format!("{summary}."),
        repeats => format!(
            "{summary}; --all also shows the {}.",
            count(repeats, "repeat")
        ),
    });
    Ok(ExitCode::SUCCESS)
}

fn read(path: &Path) -> Option<Stored> {
    let file = path.display().to_string();
    match fs::read(path).and_then(|json| Ok(serde_json::from_slice(&json)?)) {
        Ok(report) => {
            return Some(Stored {
                file,
                path: path.to_owned(),
                report,
            });
        }
        // A host has pruned it meanwhile.
        Err(error) if error.kind() == io::ErrorKind::NotFound => {}
        Err(error) => complain("warning", format!("cannot read {file}: {error}.")),
    }
    None
}

fn clear(files: &[PathBuf]) -> anyhow::Result<ExitCode> {
    for file in files {
        fs::remove_file(file).with_context(|| format!("cannot delete {}", file.display()))?;
    }
    say(format!("Deleted {}.", count(files.len(), "report")));
    Ok(ExitCode::SUCCESS)
}

/// Keeps the latest report of each plugin's failure in one way at one place.
fn drop_repeats(stored: &mut Vec<Stored>) {
    let mut seen = HashSet::new();
    stored.reverse();
    stored.retain(|Stored { report, .. }| {
        let stack: Vec<_> = report.backtrace.iter().map(|frame| frame.offset).collect();
        seen.insert((
            [&report.uri, &report.call, &report.cause].map(String::clone),
            stack,
        ))
    });
    stored.reverse();
}

fn describe(Stored { file, report, .. }: &Stored) -> String {
    let time = UNIX_EPOCH + Duration::from_millis(report.time_ms.min(LATEST_MS));
    let version = (report.version).map_or("not stated".to_owned(), |(minor, micro)| {
        format!("{minor}.{micro}")
    });
    let mut lines = vec![
        format!("{}: {}", report.name, report.cause),
        format!("  Time       {}", humantime::format_rfc3339_seconds(time)),
        format!("  Plugin     {}", report.uri),
        format!("  Version    {version}"),
        format!("  Binary     {}", report.binary.display()),
        format!(
            "  Host       {}, through lv2bridge {}",
            report.host, report.bridge_version
        ),
        format!("  Call       {}", report.call),
        format!(
            "  Signal     {}",
            report.signal.as_deref().unwrap_or("none")
        ),
        format!("  Report     {file}"),
    ];
    lines.extend((!report.backtrace.is_empty()).then(|| "  Backtrace".to_owned()));
    lines.extend(report.backtrace.iter().enumerate().map(|(depth, frame)| {
        let function = frame.symbol.as_deref().unwrap_or("?");
        format!(
            "    #{depth:<2} {function} ({}+{:#x})",
            frame.module, frame.offset
        )
    }));
    lines.extend((!report.log.is_empty()).then(|| "  Last log lines".to_owned()));
    lines.extend(
        report
            .log
            .iter()
            .map(|line| format!("    {}", line.trim_end())),
    );
    lines.iter().map(|line| printable(line) + "\n").collect()
}
