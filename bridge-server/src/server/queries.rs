//! `--locate` and `--dynamic-manifest`: answers about an original that take Turtle or foreign code.

use std::ffi::OsStr;
use std::io::{self, Write};
use std::path::Path;

use shm_protocol::formats::description::Index;
use shm_protocol::formats::originals::{EditorFile, Located};

use crate::instance::upgrade;
use crate::plugin::generator;

/// Tells a stub where the original is that it is to load into its host.
pub fn locate(stub_bundle: &Path, uri: &OsStr) -> io::Result<()> {
    let find = || -> Result<Located, String> {
        let index = Index::read(stub_bundle)?;
        let entry = index.entry(uri.as_encoded_bytes());
        let entry = entry.ok_or_else(|| format!("{} has changed.", stub_bundle.display()))?;
        let mut plugin = entry.read(stub_bundle)?;
        plugin.suit_host();
        let build = upgrade::current_build(&plugin)?;
        let editors = build.editors.into_iter();
        Ok(Located {
            bundle: build.plugin.bundle,
            binary: build.plugin.binary,
            generator: build.plugin.generator,
            has_same_ports: build.ports.is_none(),
            editors: (editors.map(|(uri, binary)| EditorFile { uri, binary })).collect(),
        })
    };
    print(&serde_json::to_string(&find())?)
}

/// Tells `lv2bridge` what a dynamic manifest declares.
pub fn dynamic_manifest(binary: &Path) -> io::Result<()> {
    print(&serde_json::to_string(&generator::generate(binary, None))?)
}

/// A library may have left a line unfinished.
fn print(answer: &str) -> io::Result<()> {
    io::stdout().write_all(format!("\n{answer}\n").as_bytes())
}
