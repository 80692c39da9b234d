//! `--probe`: tells `lv2bridge wrap` whether a library yields its plugins, and their interfaces.

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use plugin_turtle::{Document, MANIFEST};
use shm_protocol::formats::description::Probe;

use crate::plugin::features::Features;
use crate::plugin::generator;
use crate::plugin::library::Library;

pub fn run(binary: &Path, bundle: &Path, uris: &[OsString]) -> io::Result<()> {
    // Whatever the library prints must not get between the results.
    let mut results = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    nix::unistd::dup2_stdout(io::stderr())?;
    // A dynamic manifest's plugins exist only while it is open.
    let manifest = Document::read(&bundle.join(MANIFEST));
    for binary in manifest.iter().flat_map(plugin_turtle::generators) {
        let _ = generator::generate(&binary, None);
    }
    let library = Library::open(binary, bundle, Features::default());
    for uri in uris {
        let descriptor = library
            .as_ref()
            .map_err(String::clone)
            .and_then(|(library, _)| library.descriptor(uri.as_bytes()));
        let probe = Probe {
            uri: uri.to_string_lossy().into(),
            interfaces: descriptor.map(|(_, interfaces)| interfaces().present()),
        };
        writeln!(results, "{}", serde_json::to_string(&probe)?)?;
    }
    // Unloading could only crash or hang.
    std::mem::forget(library);
    Ok(())
}
