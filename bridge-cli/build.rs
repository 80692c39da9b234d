//! Builds the stub, the server, the runner and the canary, which `lv2bridge` carries inside itself because
//! `cargo install` installs nothing else.
//!
//! `LV2BRIDGE_32BIT` is `yes`, `no` or `auto`. `LV2BRIDGE_RUSTC_32` names the rustc for i686.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

const I686: &str = "i686-unknown-linux-gnu";
/// Each part's package, the file that it yields, and its name in `src/payload.rs`.
const PARTS: [(&str, &str, &str); 4] = [
    ("stub-library", "libstub_library.so", "stub"),
    ("bridge-server", "lv2bridge-server", "server"),
    ("probe-host", "lv2bridge-runner", "runner"),
    ("canary", "libcanary.so", "canary"),
];

fn main() {
    let out = PathBuf::from(variable("OUT_DIR"));
    let inputs = [
        "Cargo.toml",
        "Cargo.lock",
        "bridge-host",
        "plugin-turtle",
        "shm-protocol",
    ];
    for input in inputs.into_iter().chain(PARTS.map(|(package, ..)| package)) {
        println!("cargo::rerun-if-changed=../{input}");
    }
    println!("cargo::rerun-if-env-changed=LV2BRIDGE_32BIT");
    println!("cargo::rerun-if-env-changed=LV2BRIDGE_RUSTC_32");

    // An empty file stands for a part that was not built.
    for (.., name) in PARTS {
        for bits in [32, 64] {
            fs::write(out.join(format!("{name}-{bits}")), "").expect("OUT_DIR is writable");
        }
    }
    // Clippy has an OUT_DIR of its own, and makes nothing that runs.
    if cfg!(clippy) {
        return;
    }
    let (target, rustc) = (variable("TARGET"), variable("RUSTC"));
    build(
        &out,
        &target,
        &rustc,
        &variable("CARGO_CFG_TARGET_POINTER_WIDTH"),
    );
    if let Some(rustc_32) = rustc_32(&out) {
        build(&out, I686, &rustc_32, "32");
    }
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|error| panic!("{name}: {error}"))
}

/// The compiler for the second word size, if that is wanted and possible.
fn rustc_32(out: &Path) -> Option<String> {
    let choice = env::var("LV2BRIDGE_32BIT").unwrap_or_default();
    assert!(
        ["yes", "no", "auto", ""].contains(&choice.as_str()),
        "LV2BRIDGE_32BIT is '{choice}', but must be yes, no or auto"
    );
    if choice == "no" || variable("CARGO_CFG_TARGET_ARCH") != "x86_64" {
        return None;
    }
    let candidates = match env::var("LV2BRIDGE_RUSTC_32") {
        Ok(rustc) if !rustc.is_empty() => vec![rustc],
        _ => vec![variable("RUSTC"), "/usr/bin/rustc".to_owned()],
    };
    let found = candidates.into_iter().find(|rustc| links_i686(rustc, out));
    if found.is_none() {
        let cause = format!(
            "no toolchain here builds for {I686}. Install gcc-multilib, and run 'rustup target add \
             {I686}' or install Debian's rustc-web and libstd-rust-web-dev:i386"
        );
        assert!(choice != "yes", "LV2BRIDGE_32BIT is yes, but {cause}.");
        println!("cargo::warning=Building without 32-bit support: {cause}.");
    }
    found
}

/// Tries the standard library and the linker in one go.
fn links_i686(rustc: &str, out: &Path) -> bool {
    let source = out.join("links.rs");
    fs::write(&source, "fn main() {}").expect("OUT_DIR is writable");
    Command::new(rustc)
        .args(["--target", I686, "--out-dir"])
        .args([out, &source])
        .stderr(Stdio::null())
        .status()
        .is_ok_and(|status| status.success())
}

fn build(out: &Path, target: &str, rustc: &str, bits: &str) {
    let profile = match variable("PROFILE").as_str() {
        "release" => "payload",
        _ => "payload-dev",
    };
    // OUT_DIR is TARGET/PROFILE/build/PACKAGE/out. The outer build has locked TARGET/PROFILE, and
    // check, test and build each have their own OUT_DIR, so they share a folder beside it.
    let outer = out
        .ancestors()
        .nth(4)
        .expect("OUT_DIR is in a target folder");
    let is_own_rustc = rustc == variable("RUSTC");
    let folder = outer.join(if is_own_rustc {
        "payload"
    } else {
        "payload-32"
    });

    let mut cargo = Command::new(variable("CARGO"));
    cargo
        .current_dir("..")
        .args([
            "build",
            "--locked",
            "--profile",
            profile,
            "--target",
            target,
        ])
        .args(
            PARTS
                .iter()
                .flat_map(|(package, ..)| ["--package", package]),
        )
        .env("CARGO_TARGET_DIR", &folder)
        .env("CARGO_BUILD_BUILD_DIR", &folder)
        .env("RUSTC", rustc)
        // Cargo would take this script's standard output for instructions.
        .stdout(std::io::stderr());
    for (name, _) in env::vars_os().filter(|(name, _)| describes_outer_build(name)) {
        cargo.env_remove(name);
    }
    if target != variable("TARGET") {
        cargo.env_remove("CARGO_ENCODED_RUSTFLAGS");
    }
    if !is_own_rustc {
        cargo.arg("--ignore-rust-version");
    }
    let status = cargo.status().expect("cargo runs");
    assert!(
        status.success(),
        "the stub or server did not build for {target}"
    );

    for (_, file, name) in PARTS {
        let built = folder.join(target).join(profile).join(file);
        fs::copy(&built, out.join(format!("{name}-{bits}")))
            .unwrap_or_else(|error| panic!("cannot copy {}: {error}", built.display()));
    }
}

fn describes_outer_build(name: &OsString) -> bool {
    let starts = [
        "CARGO_BUILD_TARGET",
        "CARGO_CFG_",
        "CARGO_FEATURE_",
        "CLIPPY_",
        "OUT_DIR",
        "RUSTC_LINKER",
        "RUSTC_WORKSPACE_WRAPPER",
    ];
    let name = name.to_string_lossy();
    starts.iter().any(|start| name.starts_with(start))
}
