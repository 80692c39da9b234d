//! Reads and deletes the reports of crashes and hangs.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::{Duration, UNIX_EPOCH};
use std::{fs, io};

use anyhow::Context;
use serde::Serialize;
use shm_protocol::formats::report::{self, Report};

use crate::alongside::original_uri;
use crate::naming::{self, Candidate, Kind};
use crate::symbols;
use crate::text::printable;

/// The last millisecond of the year 9999, which is as far as RFC 3339 goes.
const LATEST_MS: u64 = 253_402_300_799_999;

/// A report and its file.
#[derive(Serialize)]
pub struct Stored {
    file: String,
    #[serde(skip)]
    pub path: PathBuf,
    #[serde(flatten)]
    pub report: Report,
}

/// This user's reports.
pub struct Reports {
    /// Where they are kept.
    pub folder: PathBuf,
    /// Those that can be read, oldest first.
    pub stored: Vec<Stored>,
    /// The files that cannot be read, each with a message.
    pub unreadable: Vec<(PathBuf, String)>,
}

impl Reports {
    /// Reads them all.
    pub fn read() -> anyhow::Result<Self> {
        let folder =
            report::folder().context("there is no home folder. Set HOME or XDG_STATE_HOME")?;
        let files = match report::files(&folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            listed => listed.with_context(|| format!("cannot read {}", folder.display()))?,
        };
        let (mut stored, mut unreadable) = (Vec::new(), Vec::new());
        for path in files {
            let file = path.display().to_string();
            match fs::read(&path).and_then(|json| Ok(serde_json::from_slice(&json)?)) {
                Ok(report) => stored.push(Stored { file, path, report }),
                // A host has pruned it meanwhile.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                Err(error) => unreadable.push((path, format!("cannot read {file}: {error}."))),
            }
        }
        Ok(Self {
            folder,
            stored,
            unreadable,
        })
    }

    /// Keeps only those of the plugin with this URI or name. The error says why it names none.
    pub fn keep_plugin(&mut self, wanted: &str) -> Result<(), String> {
        let candidates: Vec<_> = (self.stored.iter())
            .map(|one| Candidate::original(&one.report.uri, &one.report.name))
            .collect();
        let uri = naming::find_original(wanted, &candidates, Kind::Crashed)?;
        (self.stored).retain(|one| original_uri(&one.report.uri) == uri);
        self.unreadable.clear();
        Ok(())
    }

    /// Keeps the latest report of each plugin's failure in one way at one place.
    pub fn drop_repeats(&mut self) {
        let mut seen = HashSet::new();
        self.stored.reverse();
        self.stored.retain(|Stored { report, .. }| {
            let stack: Vec<_> = report.backtrace.iter().map(|frame| frame.offset).collect();
            seen.insert((
                [&report.uri, &report.call, &report.cause].map(String::clone),
                stack,
            ))
        });
        self.stored.reverse();
    }

    /// Deletes their files, and returns how many there were.
    pub fn delete(self) -> anyhow::Result<usize> {
        let unreadable = self.unreadable.iter().map(|(path, _)| path);
        for file in self.stored.iter().map(|one| &one.path).chain(unreadable) {
            fs::remove_file(file).with_context(|| format!("cannot delete {}", file.display()))?;
        }
        Ok(self.stored.len() + self.unreadable.len())
    }
}

impl Stored {
    /// Looks up the names of the backtrace's functions, which reads the plugin's binary.
    pub fn name_frames(&mut self) {
        symbols::name_frames(&mut self.report);
    }

    /// The report as text for a plugin's author.
    pub fn describe(&self) -> String {
        let Self { file, report, .. } = self;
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
}
