//! Has a server load a binary, to learn whether it yields its plugins and with which interfaces.

use std::collections::BTreeSet;
use std::io;
use std::path::Path;
use std::process::Command;
use std::time::Duration;

use shm_protocol::formats::description::{Plugin, Probe};
use shm_protocol::formats::originals::USAGE_START;

use crate::payload::child::{Finished, finish};

/// A binary that takes longer than this to load is wrapped unseen.
const PATIENCE: Duration = Duration::from_secs(20);

/// What a server found out.
pub struct Answers {
    /// One for each plugin that it got to.
    pub probes: Vec<Probe>,
    /// How it ended, which explains any that are missing.
    pub ending: String,
}

/// Probes plugins that share one binary. The error says why the server itself does not run.
pub fn run(server: &Path, plugins: &[&Plugin]) -> Result<Answers, String> {
    let first = plugins[0];
    let mut command = Command::new(server);
    command.arg("--probe").args([&first.binary, &first.bundle]);
    command.args(plugins.iter().map(|plugin| &plugin.uri));
    let patience = PATIENCE
        .min(Duration::from_millis(first.settings.call_timeout_ms.into()).max(PATIENCE / 4));
    let Finished {
        status,
        ending,
        output,
        errors,
    } = finish(&mut command, patience)
        .map_err(|error| start_failure(server, first.bits, &error))?;
    if status.and_then(|status| status.code()) == Some(127)
        && errors.contains("error while loading shared libraries")
    {
        return Err(format!(
            "the server does not start: {}. {}",
            errors.trim(),
            runtime_remedy(first.bits)
        ));
    }
    let mut probes: Vec<Probe> = output
        .lines()
        .filter_map(|line| serde_json::from_str(line).ok())
        .collect();
    for cause in probes
        .iter_mut()
        .filter_map(|probe| probe.interfaces.as_mut().err())
    {
        *cause = with_remedy(cause, first);
    }
    Ok(Answers { probes, ending })
}

/// Whether a server gets as far as reading its arguments.
pub fn starts(server: &Path) -> bool {
    finish(&mut Command::new(server), PATIENCE).is_ok_and(|it| it.errors.contains(USAGE_START))
}

/// Why a server that exists could not be started, and the remedy.
pub fn start_failure(server: &Path, bits: u8, error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::ENOENT) => format!(
            "this system has no loader for {bits}-bit programs. {}",
            runtime_remedy(bits)
        ),
        Some(libc::ENOEXEC) => format!(
            "this kernel does not run {bits}-bit programs. Boot with ia32_emulation=1, or use another kernel"
        ),
        Some(libc::EACCES) => format!(
            "{} may not be run, as on a noexec mount. Choose another folder with --into",
            server.display()
        ),
        _ => format!("cannot start {}: {error}", server.display()),
    }
}

fn runtime_remedy(bits: u8) -> &'static str {
    match bits {
        32 => {
            "On Debian, run 'sudo dpkg --add-architecture i386 && sudo apt update && \
             sudo apt install libc6:i386 libgcc-s1:i386'"
        }
        _ => "Install the 64-bit C library and libgcc",
    }
}

fn with_remedy(cause: &str, plugin: &Plugin) -> String {
    let (cause, bits) = (cause.trim_end_matches('.'), plugin.bits);
    if !cause.contains("cannot open shared object") && !cause.contains("wrong ELF class") {
        return format!("{cause}. Reinstall the plugin, or tell its author");
    }
    let missing = missing_libraries(&plugin.binary).filter(|names| !names.is_empty());
    let names = missing.map_or("library".to_owned(), |names| names.join(" and "));
    let hint = match bits {
        32 => " (on Debian, package names then end in :i386)",
        _ => "",
    };
    format!("{cause}. Install the {bits}-bit {names}{hint}")
}

/// `dlopen` names only the first.
fn missing_libraries(binary: &Path) -> Option<Vec<String>> {
    let Finished { output, .. } = finish(Command::new("ldd").arg(binary), PATIENCE).ok()?;
    let name = |line: &str| Some(line.trim().strip_suffix(" => not found")?.to_owned());
    let names: BTreeSet<_> = output.lines().filter_map(name).collect();
    Some(names.into_iter().collect())
}
