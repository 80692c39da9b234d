//! Names for the frames of a crash report.

use std::fs;
use std::os::unix::fs::MetadataExt;

use object::{Object, ObjectSymbol, SymbolKind};
use shm_protocol::formats::report::Report;

/// Makes C++ names readable, and names the functions that a module has symbols for but does not
/// export.
pub fn name_frames(report: &mut Report) {
    for frames in report.backtrace.chunk_by_mut(|a, b| a.module == b.module) {
        let bytes = (frames.iter().any(|frame| frame.symbol.is_none()))
            .then(|| read_unchanged(&frames[0].module, report.time_ms))
            .flatten();
        let module = (bytes.as_deref()).and_then(|bytes| object::File::parse(bytes).ok());
        for frame in frames {
            let name =
                (frame.symbol.take()).or_else(|| function_at(module.as_ref()?, frame.offset));
            frame.symbol = name.map(|name| demangle(&name).unwrap_or(name));
        }
    }
}

/// A module that was replaced after the crash would give wrong names.
fn read_unchanged(module: &str, crash_ms: u64) -> Option<Vec<u8>> {
    let file = fs::metadata(module).ok()?;
    let changed_ms = u64::try_from(file.ctime() * 1000 + file.ctime_nsec() / 1_000_000).ok()?;
    (file.is_file() && changed_ms <= crash_ms).then(|| fs::read(module).ok())?
}

fn function_at(module: &object::File, address: u64) -> Option<String> {
    let symbol = module
        .symbols()
        .chain(module.dynamic_symbols())
        .find(|symbol| {
            symbol.kind() == SymbolKind::Text
                && address.wrapping_sub(symbol.address()) < symbol.size()
        })?;
    Some(symbol.name().ok()?.to_owned())
}

fn demangle(name: &str) -> Option<String> {
    // Without the prefix, a C function named `f` would be taken for the type `float`.
    let symbol = name
        .starts_with("_Z")
        .then(|| cpp_demangle::Symbol::new(name))?;
    symbol.ok()?.demangle().ok()
}
