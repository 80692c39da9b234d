//! 32-bit plugins and hosts, and binaries for other machines.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use end_to_end::{Sandbox, i386_root};

use crate::amp::Amp;
use crate::bad_input::assert_refused;
use crate::playback::Played;
use crate::{DELAY, OVERDRIVE, expect, rows, run, text, with_mounts, wrapped};

/// A shell command that takes away the loader of 32-bit programs.
pub const HIDE_LOADER: &str =
    "mount -t tmpfs tmpfs \"$(dirname \"$(realpath /lib/ld-linux.so.2)\")\"";

pub fn mda_32() -> PathBuf {
    i386_root().join("usr/lib/lv2/mda.lv2")
}

fn lv2apply_32(sandbox: &Sandbox, lv2_path: &Path) -> Command {
    let mut command = sandbox.command(i386_root().join("usr/bin/lv2apply"));
    command.env("LV2_PATH", lv2_path);
    command
}

fn native_32(sandbox: &Sandbox) -> Played {
    Played::by(
        sandbox,
        &mut lv2apply_32(sandbox, mda_32().parent().unwrap()),
        DELAY,
    )
}

#[test]
fn bundle_of_32_bits_off_the_path_plays_in_a_64_bit_host() {
    let sandbox = Sandbox::new();
    run(
        &sandbox,
        &["wrap", text(&mda_32())],
        0,
        &["32-bit", "skipped 0"],
    );
    Played::of(&sandbox, DELAY).assert_bridges(&native_32(&sandbox));
    assert!(
        wrapped(&sandbox)
            .iter()
            .all(|row| row["bits"] == 32 && row["host_bits"] == 64)
    );
}

#[test]
fn plugin_of_64_bits_plays_in_a_32_bit_host() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let native = Played::of(&sandbox, DELAY);
    sandbox.wrap(&[DELAY, "--host-bits", "32", "--into", "for-32"]);
    sandbox.wrap(&[OVERDRIVE, "--into", "for-32"]);
    run(&sandbox, &["sync", "--into", "for-32"], 0, &["0 changed"]);
    Played::by(
        &sandbox,
        &mut lv2apply_32(&sandbox, &sandbox.path("for-32")),
        DELAY,
    )
    .assert_bridges(&native);
    let mixed = ["wrap", DELAY, "--host-bits", "64", "--into", "for-32"];
    run(
        &sandbox,
        &mixed,
        1,
        &["MDA Overdrive", "32-bit hosts", "--into"],
    );
}

#[test]
fn either_build_can_be_chosen_and_stays_chosen() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let native = Played::of(&sandbox, DELAY);
    run(
        &sandbox,
        &["wrap", DELAY, "--plugin-bits", "32"],
        3,
        &["no 32-bit build"],
    );
    // First on the path, so that taking the first would be wrong.
    std::os::unix::fs::symlink(mda_32(), sandbox.originals().join("a-mda.lv2")).unwrap();
    assert_eq!(rows(&sandbox, &["list", DELAY]).len(), 2);
    for (flags, bits) in [
        ("", 64),
        ("--plugin-bits=32", 32),
        ("", 32),
        ("--plugin-bits=64", 64),
    ] {
        sandbox.wrap(&flags.split_whitespace().chain([DELAY]).collect::<Vec<_>>());
        run(&sandbox, &["sync"], 0, &["0 changed"]);
        assert_eq!(wrapped(&sandbox)[0]["bits"], bits);
        let played = Played::of(&sandbox, DELAY);
        match bits {
            32 => played.assert_bridges(&native_32(&sandbox)),
            _ => played.assert_bridges(&native),
        }
        assert!(!Played::of(&sandbox, OVERDRIVE).was_bridged());
    }
}

#[test]
fn binary_for_another_machine_is_named_with_the_remedy() {
    for (offset, bytes, kind) in [
        (18, &[243, 0][..], "64-bit RISC-V"),
        (0, b"MZ\x90\0", "for Windows"),
        (0, b"\xcf\xfa\xed\xfe", "for macOS"),
    ] {
        let patch = |_: &Sandbox, amp: &Amp| {
            let mut binary = fs::read(amp.file("amp.so")).unwrap();
            binary[offset..][..bytes.len()].copy_from_slice(bytes);
            fs::write(amp.file("amp.so"), binary).unwrap();
        };
        assert_refused(patch, &["Amp", kind, "build for Linux on x86_64"]);
    }
}

#[test]
fn missing_32_bit_loader_or_library_is_named_with_the_remedy() {
    let sandbox = Sandbox::new();
    let mut wrap = with_mounts(&sandbox, HIDE_LOADER, &["wrap", text(&mda_32())]);
    expect(
        &mut wrap,
        1,
        &["MDA Delay", "no loader for 32-bit programs", "libc6:i386"],
    );
    assert_refused(
        |sandbox, amp| amp.need_missing_libraries(sandbox, 32),
        &["32-bit libabsent.so and libgone.so", ":i386"],
    );
}
