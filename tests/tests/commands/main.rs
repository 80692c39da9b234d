//! The command line, but for `verify` and `bench`, as a user meets it.

mod amp;
mod arm;
mod bad_input;
mod bundles;
mod corpus;
mod declarations;
mod doctor;
mod interruptions;
mod notifications;
mod playback;
mod running;
mod settings;
mod setup;
mod upgrades;
mod word_sizes;
mod wrapping;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use end_to_end::{Run, Sandbox, lv2bridge};
use serde_json::Value;

const DELAY: &str = "http://drobilla.net/plugins/mda/Delay";
const OVERDRIVE: &str = "http://drobilla.net/plugins/mda/Overdrive";
const ALONGSIDE: &str = "urn:lv2bridge:alongside:";

/// Asserts a command's exit code, and that its output has each of `words`. Returns that output.
#[track_caller]
fn expect(command: &mut Command, code: i32, words: &[&str]) -> String {
    let finished = command.finish();
    assert_eq!(finished.status.code(), Some(code), "{finished}");
    let output = format!("{}{}", finished.stdout, finished.stderr);
    for word in words {
        assert!(output.contains(word), "no {word:?}: {finished}");
    }
    output
}

/// [`expect`] for `lv2bridge` with these arguments.
#[track_caller]
fn run(sandbox: &Sandbox, arguments: &[&str], code: i32, words: &[&str]) -> String {
    expect(&mut sandbox.lv2bridge(arguments), code, words)
}

/// The array that a command prints with `--json`.
#[track_caller]
fn rows(sandbox: &Sandbox, arguments: &[&str]) -> Vec<Value> {
    serde_json::from_str(&sandbox.lv2bridge(arguments).arg("--json").succeed()).unwrap()
}

/// What `list` says of the wrapped plugins.
fn wrapped(sandbox: &Sandbox) -> Vec<Value> {
    let mut rows = rows(sandbox, &["list"]);
    rows.retain(|row| row["wrapped"] == true);
    rows
}

/// The bundle of the first wrapped plugin's stub.
fn stub_bundle(sandbox: &Sandbox) -> PathBuf {
    wrapped(sandbox)[0]["stub"].as_str().unwrap().into()
}

/// `lv2bridge` with mounts of its own, after the shell command `setup`.
fn with_mounts(sandbox: &Sandbox, setup: &str, arguments: &[&str]) -> Command {
    let mut command = sandbox.command("unshare");
    command.args(["--map-root-user", "--mount", "sh", "-c"]);
    command.arg(format!("{setup} && exec \"$0\" \"$@\""));
    command.arg(lv2bridge()).args(arguments);
    command
}

/// Everything below a folder, by relative path: a file's bytes, or a link's target.
fn snapshot(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let mut files = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let (path, name) = (entry.path(), PathBuf::from(entry.file_name()));
        let content = match fs::read_link(&path) {
            Ok(target) => target.into_os_string().into_encoded_bytes(),
            Err(_) if path.is_dir() => {
                let below = snapshot(&path).into_iter();
                files.extend(below.map(|(path, content)| (name.join(path), content)));
                Vec::new()
            }
            Err(_) => fs::read(path).unwrap(),
        };
        files.insert(name, content);
    }
    files
}

/// Replaces text that must be there, in a file.
#[track_caller]
fn edit(file: &Path, old: &str, new: &str) {
    let text = fs::read_to_string(file).unwrap();
    assert!(text.contains(old), "{file:?} has no {old:?}");
    fs::write(file, text.replace(old, new)).unwrap();
}

fn text(path: &Path) -> &str {
    path.to_str().unwrap()
}
