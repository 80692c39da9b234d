//! Where the things under test are.

use std::env;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::LazyLock;

use crate::Run;

/// Names an `lv2bridge` to test in place of the checkout's.
pub(crate) const PROGRAM_VARIABLE: &str = "LV2BRIDGE_UNDER_TEST";

/// The top of the checkout.
pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The folder of the profile that the running test was built with, such as `target/debug`.
fn profile_dir() -> PathBuf {
    let test = env::current_exe().unwrap();
    test.ancestors().nth(2).unwrap().to_owned()
}

/// Cargo's target folder.
pub fn target_dir() -> PathBuf {
    profile_dir().parent().unwrap().to_owned()
}

/// The `lv2bridge` program. Cargo does not build one package's programs for another's tests, so
/// the first call brings it up to date.
pub fn lv2bridge() -> &'static Path {
    static PROGRAM: LazyLock<PathBuf> = LazyLock::new(|| {
        if let Some(program) = env::var_os(PROGRAM_VARIABLE) {
            return program.into();
        }
        let mut cargo = Command::new(env!("CARGO"));
        cargo.current_dir(workspace());
        cargo.args(["build", "--workspace", "--bin", "lv2bridge", "--target-dir"]);
        cargo.arg(target_dir());
        // With a test named too, the dependencies serve as they have been built for the tests.
        cargo.args(["--test", "layers"]);
        if !profile_dir().ends_with("debug") {
            cargo.arg("--profile");
            cargo.arg(profile_dir().file_name().unwrap());
        }
        // Build scripts watch these, and would run again because cargo set them for this test.
        for (name, _) in env::vars_os() {
            let text = name.to_string_lossy();
            if text.starts_with("CARGO_PKG_") || text.starts_with("CARGO_MANIFEST_") {
                cargo.env_remove(name);
            }
        }
        cargo.finish_within(20 * crate::PATIENCE).success();
        profile_dir().join("lv2bridge")
    });
    &PROGRAM
}

/// Where Debian's packages for another architecture are unpacked: `usr/lib/lv2` is below it.
pub fn debian_root(architecture: &str) -> PathBuf {
    let root = target_dir().join(architecture);
    assert!(
        root.join("usr/lib/lv2/mda.lv2").exists(),
        "{} lacks Debian's {architecture} packages. scripts/test unpacks them.",
        root.display()
    );
    root
}

/// That for i386, which has `usr/bin/lv2apply` too.
pub fn i386_root() -> PathBuf {
    debian_root("i386")
}
