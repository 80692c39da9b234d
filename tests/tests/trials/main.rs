//! `lv2bridge verify` and `lv2bridge bench`.

mod bench;
mod corpus;
mod poor_host;
mod verdicts;

use std::process::Command;

use end_to_end::{PATIENCE, Run};
use serde_json::Value;

/// Runs a command with `--json`, and returns its exit code and what it printed.
#[track_caller]
fn json(command: &mut Command) -> (i32, Value) {
    let finished = command.arg("--json").finish_within(30 * PATIENCE);
    let report = serde_json::from_str(&finished.stdout).unwrap_or_else(|_| panic!("{finished}"));
    (finished.status.code().unwrap(), report)
}

/// The entry of `list` whose `field` is `value`.
#[track_caller]
fn entry<'a>(list: &'a Value, field: &str, value: &str) -> &'a Value {
    let found = list
        .as_array()
        .unwrap()
        .iter()
        .find(|entry| entry[field] == value);
    found.unwrap_or_else(|| panic!("no {field} is {value} in {list:#}"))
}
