//! Plugins' editors: Debian's in jalv, and the fixture's in jalv and in a host that offers everything.

mod calls;
mod declaration;
mod failures;
mod host;
mod packaged;
mod studio;
mod windows;

use end_to_end::{FIXTURE, Fixture, Run, Sandbox, workspace};

/// Wraps one plugin of the fixture `editor`, and gives its URI.
fn wrap(sandbox: &Sandbox, name: &str, bits: u8, flags: &str) -> (Fixture, String) {
    let (fixture, uri) = (
        Fixture::install(sandbox, "editor", bits),
        format!("{FIXTURE}{name}"),
    );
    if name == "qt5" {
        let qt = (sandbox
            .command("pkg-config")
            .args(["--cflags", "--libs", "Qt5Widgets"]))
        .succeed();
        let mut compiler = sandbox.command("cc");
        compiler.current_dir(workspace().join("tests/fixtures"));
        compiler.args([
            "-shared",
            "-fPIC",
            "-D_GNU_SOURCE",
            "editor_qt.cpp",
            "fixture.c",
            "-lstdc++",
        ]);
        compiler
            .args(qt.split_whitespace())
            .arg("-o")
            .arg(fixture.bundle.join("editor_qt.so"));
        compiler.succeed();
    }
    sandbox
        .lv2bridge(&["wrap", &uri])
        .args(flags.split_whitespace())
        .succeed();
    (fixture, uri)
}
