//! Builds the stub, the starter, the server, the runner and the canary, which `lv2bridge` carries inside
//! itself because `cargo install` installs nothing else.
//!
//! `LV2BRIDGE_32BIT` is about this processor's other word size, and `LV2BRIDGE_FOREIGN` about the other
//! processor. Each is `yes`, `no` or `auto`. `LV2BRIDGE_RUSTC_32` names the rustc for i686.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, fs};

/// Each part's package, the file that it yields, and its name in `src/payload.rs`. The first two are
/// for hosts, and the others for plugins.
const PARTS: [(&str, &str, &str); 5] = [
    ("stub-library", "libstub_library.so", "stub"),
    ("bridge-starter", "lv2bridge-starter", "starter"),
    ("bridge-server", "lv2bridge-server", "server"),
    ("probe-host", "lv2bridge-runner", "runner"),
    ("canary", "libcanary.so", "canary"),
];

struct Machine {
    name: &'static str,
    target: &'static str,
    /// How its C compilers are named.
    triplet: &'static str,
    /// What Debian 12 needs to link for it, on a machine of the other processor or word size.
    packages: &'static str,
}

const MACHINES: [Machine; 4] = [
    Machine {
        name: "x86_64",
        target: "x86_64-unknown-linux-gnu",
        triplet: "x86_64-linux-gnu",
        packages: "clang lld libgcc-12-dev-amd64-cross libc6-dev-amd64-cross",
    },
    Machine {
        name: "i686",
        target: "i686-unknown-linux-gnu",
        triplet: "i686-linux-gnu",
        packages: "gcc-multilib, or on ARM gcc-i686-linux-gnu",
    },
    Machine {
        name: "aarch64",
        target: "aarch64-unknown-linux-gnu",
        triplet: "aarch64-linux-gnu",
        packages: "clang lld libgcc-12-dev-arm64-cross libc6-dev-arm64-cross",
    },
    Machine {
        name: "armhf",
        target: "armv7-unknown-linux-gnueabihf",
        triplet: "arm-linux-gnueabihf",
        packages: "clang lld libgcc-12-dev-armhf-cross libc6-dev-armhf-cross",
    },
];

/// What builds for one machine.
struct Toolchain {
    rustc: String,
    /// The C compiler, which also links.
    compiler: String,
    flags: Vec<String>,
}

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
    for name in ["LV2BRIDGE_32BIT", "LV2BRIDGE_FOREIGN", "LV2BRIDGE_RUSTC_32"] {
        println!("cargo::rerun-if-env-changed={name}");
    }
    // An empty file stands for a part that was not built.
    for (.., part) in PARTS {
        for Machine { name, .. } in MACHINES {
            fs::write(out.join(format!("{part}-{name}")), "").expect("OUT_DIR is writable");
        }
    }
    // Clippy has an OUT_DIR of its own, and makes nothing that runs.
    if cfg!(clippy) {
        return;
    }
    let own = match &*variable("CARGO_CFG_TARGET_ARCH") {
        "x86" => "i686".to_owned(),
        "arm" => "armhf".to_owned(),
        other => other.to_owned(),
    };
    let is_arm = |name: &str| name.starts_with('a');
    for machine in &MACHINES {
        if machine.name == own {
            build(&out, machine.name, &variable("TARGET"), None, &PARTS);
            continue;
        }
        let is_same_processor = is_arm(machine.name) == is_arm(&own);
        let choice = if is_same_processor {
            "LV2BRIDGE_32BIT"
        } else {
            "LV2BRIDGE_FOREIGN"
        };
        if let Some(toolchain) = toolchain(machine, choice, &out) {
            // Hosts of the other word size are served on x86 alone.
            let has_hosts = is_same_processor && !is_arm(&own);
            build(
                &out,
                machine.name,
                machine.target,
                Some(&toolchain),
                &PARTS[if has_hosts { 0 } else { 2 }..],
            );
        }
    }
}

fn variable(name: &str) -> String {
    env::var(name).unwrap_or_else(|error| panic!("{name}: {error}"))
}

/// The toolchain for another machine, if the variable `choice` wants it and there is one.
fn toolchain(machine: &Machine, choice: &str, out: &Path) -> Option<Toolchain> {
    let chosen = env::var(choice).unwrap_or_default();
    assert!(
        ["yes", "no", "auto", ""].contains(&&*chosen),
        "{choice} is '{chosen}', but must be yes, no or auto"
    );
    if chosen == "no" {
        return None;
    }
    let rustcs = match env::var("LV2BRIDGE_RUSTC_32") {
        _ if machine.name != "i686" => vec![variable("RUSTC")],
        Ok(rustc) if !rustc.is_empty() => vec![rustc],
        _ => vec![variable("RUSTC"), "/usr/bin/rustc".to_owned()],
    };
    // Debian's cross compilers cannot be installed beside gcc-multilib, but clang can.
    let compilers = [
        ("cc".to_owned(), vec![]),
        (format!("{}-gcc", machine.triplet), vec![]),
        (
            "clang".to_owned(),
            vec![
                format!("--target={}", machine.triplet),
                "-fuse-ld=lld".to_owned(),
            ],
        ),
    ];
    let found = (rustcs.iter())
        .flat_map(|rustc| {
            compilers.clone().map(|(compiler, flags)| Toolchain {
                rustc: rustc.clone(),
                compiler,
                flags,
            })
        })
        .find(|toolchain| toolchain.links(machine.target, out));
    let Machine {
        name,
        target,
        packages,
        ..
    } = machine;
    let cause = format!(
        "no toolchain here builds for {target}. Install {packages}, and run 'rustup target add {target}'"
    );
    assert!(
        found.is_some() || chosen != "yes",
        "{choice} is yes, but {cause}."
    );
    if found.is_none() && choice == "LV2BRIDGE_32BIT" {
        println!("cargo::warning=Building without {name} support: {cause}.");
    }
    found
}

impl Toolchain {
    fn rust_flags(&self) -> Vec<String> {
        let flags = self.flags.iter().map(|flag| format!("-Clink-arg={flag}"));
        flags
            .chain((self.compiler != "cc").then(|| format!("-Clinker={}", self.compiler)))
            .collect()
    }

    /// Tries the standard library and the linker in one go.
    fn links(&self, target: &str, out: &Path) -> bool {
        let source = out.join("links.rs");
        fs::write(&source, "fn main() {}").expect("OUT_DIR is writable");
        Command::new(&self.rustc)
            .args(self.rust_flags())
            .args(["--target", target, "--out-dir"])
            .args([out, &source])
            .stderr(Stdio::null())
            .status()
            .is_ok_and(|status| status.success())
    }
}

/// Without a toolchain, it builds as the outer build does.
fn build(
    out: &Path,
    machine: &str,
    target: &str,
    toolchain: Option<&Toolchain>,
    parts: &[(&str, &str, &str)],
) {
    let profile = match variable("PROFILE").as_str() {
        "release" => "payload",
        _ => "payload-dev",
    };
    // OUT_DIR is TARGET/[TRIPLE/]PROFILE/build/PACKAGE/out. The outer build has locked its profile's folder,
    // and check, test and build each have their own OUT_DIR, so they share a folder beside it.
    let mut outers = out.ancestors().skip(4);
    let outer = outers.find(|folder| !folder.ends_with(variable("TARGET")));
    let other_rustc = toolchain
        .map(|it| &it.rustc)
        .filter(|rustc| **rustc != variable("RUSTC"));
    let name = if other_rustc.is_some() {
        "payload-32"
    } else {
        "payload"
    };
    let folder = outer.expect("OUT_DIR is in a target folder").join(name);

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
            parts
                .iter()
                .flat_map(|(package, ..)| ["--package", package]),
        )
        .env("CARGO_TARGET_DIR", &folder)
        .env("CARGO_BUILD_BUILD_DIR", &folder)
        // Cargo would take this script's standard output for instructions.
        .stdout(std::io::stderr());
    for (name, _) in env::vars_os().filter(|(name, _)| describes_outer_build(name)) {
        cargo.env_remove(name);
    }
    if let Some(toolchain) = toolchain {
        cargo.env(
            "CARGO_ENCODED_RUSTFLAGS",
            toolchain.rust_flags().join("\x1f"),
        );
        if toolchain.compiler != "cc" {
            cargo.env(
                format!("CC_{}", target.replace('-', "_")),
                &toolchain.compiler,
            );
        }
    }
    // A debug build for another machine is only ever tried out, so a quick build counts for more.
    if target != variable("HOST") {
        cargo.env("CARGO_PROFILE_PAYLOAD_DEV_OPT_LEVEL", "0");
    }
    if let Some(rustc) = other_rustc {
        cargo.env("RUSTC", rustc).arg("--ignore-rust-version");
    }
    let status = cargo.status().expect("cargo runs");
    assert!(
        status.success(),
        "the stub or server did not build for {target}"
    );

    for (_, file, part) in parts {
        let built = folder.join(target).join(profile).join(file);
        fs::copy(&built, out.join(format!("{part}-{machine}")))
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
