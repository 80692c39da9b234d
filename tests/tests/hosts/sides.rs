//! Running a host with and without the stubs, and making sure that it was so.

use std::fs;
use std::process::Command;

use end_to_end::{Background, Finished, Run, Sandbox};
use shm_protocol::formats::description::STUB_FILE;

const LOADER_RECORD: &str = "tmp/loader";

/// Runs a host that sees only the originals.
pub fn native(sandbox: &Sandbox, host: &mut Command) -> Finished {
    start_native(sandbox, host).finish()
}

pub fn start_native(sandbox: &Sandbox, host: &mut Command) -> Background {
    host.env("LV2_PATH", sandbox.originals()).start()
}

/// Runs a host that sees stubs and originals. Asserts that it succeeds, that no plugin fails, and
/// that it loads a stub and no original.
#[track_caller]
pub fn bridged(sandbox: &Sandbox, host: &mut Command) {
    finish_bridged(sandbox, start_bridged(sandbox, host));
}

pub fn start_bridged(sandbox: &Sandbox, host: &mut Command) -> Background {
    host.env("LD_DEBUG", "files")
        .env("LD_DEBUG_OUTPUT", sandbox.path(LOADER_RECORD))
        .start()
}

#[track_caller]
pub fn finish_bridged(sandbox: &Sandbox, host: Background) {
    let record = sandbox
        .path(LOADER_RECORD)
        .with_extension(host.pid().to_string());
    let finished = host.finish().success();
    let record = fs::read_to_string(record).unwrap();
    let loaded: Vec<_> = record
        .lines()
        .filter(|line| line.contains("calling init:") && line.contains(".lv2/"))
        .collect();
    let only_stubs = loaded.iter().all(|line| line.ends_with(STUB_FILE));
    assert!(
        only_stubs && !loaded.is_empty(),
        "the host loaded {loaded:?}: {finished}"
    );
    assert_eq!(sandbox.reports(), [], "{finished}");
}
