//! A bundle that a test can edit: eg-amp's binary under Turtle of its own.

use std::fs;
use std::path::{Path, PathBuf};

use end_to_end::{SYSTEM_PLUGINS, Sandbox};

use crate::playback::Played;

pub const URI: &str = "http://lv2plug.in/plugins/eg-amp";
pub const PREFIXES: &str = "\
@prefix doap: <http://usefulinc.com/ns/doap#> .
@prefix lv2: <http://lv2plug.in/ns/lv2core#> .
@prefix pset: <http://lv2plug.in/ns/ext/presets#> .
@prefix rdfs: <http://www.w3.org/2000/01/rdf-schema#> .
";
pub const PORTS: &str = r#"lv2:port
  [ a lv2:InputPort, lv2:ControlPort; lv2:index 0; lv2:symbol "gain"; lv2:name "Gain"; lv2:default -6.0 ],
  [ a lv2:InputPort, lv2:AudioPort; lv2:index 1; lv2:symbol "in"; lv2:name "In" ],
  [ a lv2:OutputPort, lv2:AudioPort; lv2:index 2; lv2:symbol "out"; lv2:name "Out" ] .
"#;

pub struct Amp {
    pub bundle: PathBuf,
}

impl Amp {
    /// A new sandbox, and the bundle among its originals.
    pub fn installed() -> (Sandbox, Self) {
        let sandbox = Sandbox::new();
        let amp = Self::at(sandbox.originals().join("amp.lv2"));
        (sandbox, amp)
    }

    pub fn at(bundle: PathBuf) -> Self {
        fs::create_dir_all(&bundle).unwrap();
        let amp = Self { bundle };
        fs::copy(
            Path::new(SYSTEM_PLUGINS).join("eg-amp.lv2/amp.so"),
            amp.file("amp.so"),
        )
        .unwrap();
        amp.write(
            "manifest.ttl",
            &format!("<{URI}> a lv2:Plugin; lv2:binary <amp.so>; rdfs:seeAlso <amp.ttl> .\n"),
        );
        amp.write("amp.ttl", &format!("<{URI}> doap:name \"Amp\"; {PORTS}"));
        amp
    }

    pub fn file(&self, name: &str) -> PathBuf {
        self.bundle.join(name)
    }

    /// Writes a Turtle file, with the usual prefixes on its first four lines.
    pub fn write(&self, name: &str, turtle: &str) {
        fs::write(self.file(name), format!("{PREFIXES}{turtle}")).unwrap();
    }

    /// Says one more thing of the plugin, such as `lv2:minorVersion 2`.
    pub fn declare(&self, property: &str) {
        crate::edit(
            &self.file("amp.ttl"),
            "doap:name",
            &format!("{property}; doap:name"),
        );
    }

    /// Replaces its binary with one that is built from C with these flags.
    pub fn compile(&self, sandbox: &Sandbox, source: &str, flags: &[&str]) {
        compile(sandbox, &self.file("amp.so"), source, flags);
    }

    /// Makes its binary need two libraries that are not installed.
    pub fn need_missing_libraries(&self, sandbox: &Sandbox, bits: u8) {
        let size = format!("-m{bits}");
        for name in ["libabsent.so", "libgone.so"] {
            compile(sandbox, &sandbox.path(name), "int unused;", &[&size]);
        }
        self.compile(
            sandbox,
            "int unused;",
            &[&size, "-Wl,--no-as-needed", "-L.", "-labsent", "-lgone"],
        );
    }
}

fn compile(sandbox: &Sandbox, library: &Path, source: &str, flags: &[&str]) {
    fs::write(sandbox.path("source.c"), source).unwrap();
    let mut compiler = sandbox.command("cc");
    compiler
        .args(["-shared", "-fPIC", "source.c", "-o"])
        .arg(library);
    crate::expect(compiler.args(flags), 0, &[]);
}

/// What the unedited bundle gives natively.
pub fn native() -> Played {
    Played::of(&Amp::installed().0, URI)
}

/// Asserts that the sandbox's hosts get the native samples through the bridge.
#[track_caller]
pub fn assert_bridged(sandbox: &Sandbox) {
    Played::of(sandbox, URI).assert_bridges(&native());
}
