//! How results, problems and exit codes reach the user.

use std::io::{self, Write};
use std::process::ExitCode;

pub use crate::text::printable;

/// The exit code for a `PLUGIN` that matches nothing, or more than one thing.
pub const NO_MATCH: u8 = 3;

/// The exit code of a command that went on after its errors. A failure outranks a bad name.
pub fn exit_code(failed: bool, unmatched: bool) -> ExitCode {
    match (failed, unmatched) {
        (true, _) => ExitCode::FAILURE,
        (false, true) => ExitCode::from(NO_MATCH),
        (false, false) => ExitCode::SUCCESS,
    }
}

/// Writes a line to standard output. A reader that has left, as `head` does, is no error.
pub fn say(line: impl AsRef<str>) {
    let _ = writeln!(io::stdout(), "{}", line.as_ref());
}

/// Writes a value to standard output as JSON.
pub fn say_json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    say(serde_json::to_string_pretty(value)?);
    Ok(())
}

/// Writes a message to standard error, after a label such as "error".
pub fn complain(label: &str, message: impl AsRef<str>) {
    let lines: Vec<_> = message.as_ref().lines().map(printable).collect();
    let _ = writeln!(io::stderr(), "{label}: {}", lines.join("\n"));
}

/// Lays out rows under a heading, in columns as wide as their widest cell.
pub fn table<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let rows: Vec<_> = std::iter::once(heading.map(str::to_owned))
        .chain(rows.map(|row| row.map(|cell| printable(&cell))))
        .collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        let widths = rows.iter().map(|row| row[column].chars().count());
        widths.max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row
            .iter()
            .zip(widths)
            .map(|(cell, width)| format!("{cell:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}
