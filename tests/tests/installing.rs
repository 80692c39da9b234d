//! Each way of installing gives an `lv2bridge` that works with its checkout and target folder gone.
//!
//! The four ways share one copy of the checkout and of what has been compiled there, which makes them
//! one test. They make debug builds: optimising takes minutes, and changes nothing about what goes where.

#[path = "commands/playback.rs"]
mod playback;

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use end_to_end::{PATIENCE, Run, Sandbox, i386_root, target_dir, workspace};
use playback::Played;

const DELAY: &str = "http://drobilla.net/plugins/mda/Delay";

/// Copies the libraries that cargo has compiled, so that it only builds the programs again.
const COPY_LIBRARIES: &str = r#"mkdir "$0"
    find debug payload*/payload-dev payload*/*86*/payload-dev -type f \( -path '*/.fingerprint/*' -o -path '*/build/*' \
        -o -path '*/deps/lib*' -o -path '*/deps/*.d' \) ! -path '*/lv2bridge-*' -exec cp -a --parents -t "$0" {} +"#;

/// A committed copy of the working tree.
struct Checkout(PathBuf);

impl Checkout {
    fn new(folder: PathBuf) -> Self {
        let mut git = Command::new("git");
        git.current_dir(workspace()).args([
            "ls-files",
            "-z",
            "--cached",
            "--others",
            "--exclude-standard",
        ]);
        for name in git.succeed().split_terminator('\0') {
            let (from, to) = (workspace().join(name), folder.join(name));
            if from.is_file() {
                fs::create_dir_all(to.parent().unwrap()).unwrap();
                fs::copy(&from, &to).unwrap();
                let modified = from.metadata().unwrap().modified().unwrap();
                fs::File::open(to).unwrap().set_modified(modified).unwrap();
            }
        }
        let checkout = Self(folder);
        let commit = "git init -q && git add -A && git -c user.name=test -c user.email=test@localhost \
                      -c commit.gpgsign=false commit -q --no-verify -m test";
        checkout.command("sh").args(["-c", commit]).succeed();
        let mut copy = checkout.command("sh");
        copy.args(["-ec", COPY_LIBRARIES])
            .arg(checkout.0.join("target"));
        copy.current_dir(target_dir()).succeed();
        checkout
    }

    /// A command as typed there, without what cargo and scripts/test have set for this test.
    fn command(&self, program: impl AsRef<Path>) -> Command {
        let mut command = Command::new(program.as_ref());
        for (name, _) in std::env::vars_os() {
            let starts = [
                "CARGO_PKG_",
                "CARGO_MANIFEST_",
                "CARGO_TARGET_DIR",
                "LV2BRIDGE_32BIT",
                "LD_LIBRARY_PATH",
            ];
            if starts
                .iter()
                .any(|start| name.to_string_lossy().starts_with(start))
            {
                command.env_remove(name);
            }
        }
        // The servers for ARM are in the package for arm64, which has tests of its own.
        command.env("LV2BRIDGE_FOREIGN", "no");
        command.current_dir(&self.0);
        command
    }

    fn script(&self, name: &str, flags: &[&str], folder: &Path) {
        let mut script = self.command(self.0.join("scripts").join(name));
        script
            .arg("--debug")
            .args(flags)
            .arg(folder)
            .finish_within(30 * PATIENCE)
            .success();
    }
}

/// `lv2bridge` as installed below `prefix`.
fn installed(sandbox: &Sandbox, prefix: &Path, arguments: &[&str]) -> Command {
    let mut command = sandbox.command(prefix.join("bin/lv2bridge"));
    command.args(arguments).env_remove("LD_LIBRARY_PATH");
    command
}

fn assert_bridges(prefix: &Path) -> (Sandbox, Played) {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let native = Played::of(&sandbox, DELAY);
    installed(&sandbox, prefix, &["wrap", DELAY]).succeed();
    Played::of(&sandbox, DELAY).assert_bridges(&native);
    (sandbox, native)
}

fn assert_complete(prefix: &Path, zsh_folder: &str) {
    let (sandbox, native) = assert_bridges(prefix);
    let said = installed(&sandbox, prefix, &["doctor"]).succeed();
    assert!(said.contains("through the 32-bit server"), "{said}");
    installed(&sandbox, prefix, &["wrap", DELAY, "--host-bits", "32"]).succeed();
    let mut host = sandbox.command(i386_root().join("usr/bin/lv2apply"));
    Played::by(&sandbox, &mut host, DELAY).assert_bridges(&native);

    let in_share = |script: &str| {
        sandbox
            .command("bash")
            .args(["-c", script])
            .current_dir(prefix.join("share"))
            .succeed()
    };
    assert!(in_share("zcat -f man/man1/lv2bridge.1*").contains("doctor"));
    assert!(in_share("zcat -f man/man1/lv2bridge-wrap.1*").contains(r"\-\-memory\-limit"));
    let complete = ". bash-completion/completions/lv2bridge; COMP_WORDS=(lv2bridge wrap --along); COMP_CWORD=2; \
                    _lv2bridge lv2bridge --along wrap; echo ${COMPREPLY[*]}";
    assert_eq!(in_share(complete), "--alongside\n");
    assert!(in_share("cat fish/vendor_completions.d/lv2bridge.fish").contains("alongside"));
    assert!(in_share(&format!("cat zsh/{zsh_folder}/_lv2bridge")).contains("alongside"));
}

#[test]
fn long_run_every_way_of_installing_works_without_the_checkout() {
    let place = Sandbox::new();
    let checkout = Checkout::new(place.path("checkout"));
    let [by_script, by_cargo] = ["my prefix", "by-cargo"].map(|name| place.path(name));
    checkout.script("install", &[], &by_script);
    checkout.script("package", &["--only", "amd64"], &place.path("packages"));
    let mut cargo = checkout.command("cargo");
    cargo.args([
        "install",
        "--debug",
        "--locked",
        "--git",
        &format!("file://{}", checkout.0.display()),
        "lv2bridge",
    ]);
    cargo
        .arg("--root")
        .arg(&by_cargo)
        .arg("--target-dir")
        .arg(checkout.0.join("target"));
    let said = cargo
        .env("LV2BRIDGE_RUSTC_32", "false")
        .env("CARGO_PROFILE_PAYLOAD_DEV_OPT_LEVEL", "0")
        .finish_within(30 * PATIENCE)
        .success()
        .stderr;
    // Cargo built from a copy of its own, which it names.
    let copy = said.lines().find_map(|line| {
        line.trim()
            .strip_prefix("Compiling lv2bridge ")?
            .split_once('(')
    });
    let copy = Path::new(copy.unwrap().1.trim_end_matches(')'))
        .ancestors()
        .nth(2)
        .unwrap();
    let cache = copy.parent().unwrap();
    assert!(cache.ends_with("git/checkouts"), "{said}");
    for folder in [
        copy,
        &cache.with_file_name("db").join(copy.file_name().unwrap()),
        &checkout.0,
    ] {
        fs::remove_dir_all(folder).unwrap();
    }

    assert_complete(&by_script, "site-functions");

    let unpack = "mkdir tar && tar -xf packages/lv2bridge-*.tar.gz --strip-components=1 -C tar && \
                  dpkg -x packages/lv2bridge_*.deb deb && apt-get install --simulate ./packages/lv2bridge_*.deb";
    assert!(
        place
            .command("sh")
            .args(["-c", unpack])
            .succeed()
            .contains("Inst lv2bridge")
    );
    assert_complete(&place.path("tar"), "site-functions");
    assert_complete(&place.path("deb/usr"), "vendor-completions");

    let (sandbox, native) = assert_bridges(&by_cargo);
    let amp_32 = i386_root().join("usr/lib/lv2/eg-amp.lv2");
    for request in [
        &["wrap", amp_32.to_str().unwrap()][..],
        &["wrap", DELAY, "--host-bits", "32"],
    ] {
        let refusal = installed(&sandbox, &by_cargo, request).finish();
        let words = [
            "this install has no 32-bit",
            "gcc-multilib",
            "rustup target add",
        ];
        assert!(
            refusal.status.code() == Some(1)
                && words.iter().all(|word| refusal.stderr.contains(word)),
            "{refusal}"
        );
    }
    let said = installed(&sandbox, &by_cargo, &["doctor"]).succeed();
    assert!(said.contains("no 32-bit server"), "{said}");

    // Its stub outlives it, and another build takes that stub over.
    fs::remove_dir_all(by_cargo).unwrap();
    Played::of(&sandbox, DELAY).assert_bridges(&native);
    installed(&sandbox, &by_script, &["sync"]).succeed();
    Played::of(&sandbox, DELAY).assert_bridges(&native);
}
