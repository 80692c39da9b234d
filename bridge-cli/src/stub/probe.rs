//! Has a server load a binary, to learn whether it yields its plugins and with which interfaces.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Duration;

use shm_protocol::formats::description::{Plugin, Probe};
use shm_protocol::formats::machine::Machine;
use shm_protocol::formats::originals::USAGE_START;
use shm_protocol::rpc::launch::{self, Launch, REFUSAL_START};
use tempfile::TempDir;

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

fn launch(plugin: &Plugin) -> Option<Launch> {
    // A launcher may wait for a debugger, or write a profile.
    Launch::of(plugin, false).map(|launch| launch.without_launcher())
}

/// It is equal for plugins that can be probed together.
pub fn key(plugin: &Plugin) -> (PathBuf, PathBuf, Option<String>) {
    (
        plugin.binary.clone(),
        plugin.bundle.clone(),
        launch(plugin).map(|it| it.text()),
    )
}

/// The command that runs a server as this plugin needs it, and the folder that it needs while it runs.
fn command(
    server: &Path,
    starter: Option<&Path>,
    plugin: &Plugin,
) -> Result<(Command, Option<TempDir>), String> {
    let Some(mut launch) = launch(plugin) else {
        return Ok((Command::new(server), None));
    };
    let mut home = None;
    if let Some(rights) = &mut launch.rights {
        // A plugin that is only tried out leaves no settings folder behind.
        let folder = TempDir::with_prefix("lv2bridge-")
            .map_err(|error| format!("cannot make a temporary folder: {error}. Check TMPDIR"))?;
        rights.write.push(folder.path().to_owned());
        rights.home = Some(home.insert(folder).path().to_owned());
    }
    let mut command =
        Command::new(starter.ok_or("its stub lacks the starter. Run 'lv2bridge sync'")?);
    command.env(launch::VARIABLE, launch.text()).arg(server);
    Ok((command, home))
}

/// Probes plugins with one [`key`]. The error says why the server itself does not run.
pub fn run(server: &Path, starter: Option<&Path>, plugins: &[&Plugin]) -> Result<Answers, String> {
    let first = plugins[0];
    let (mut command, _home) = command(server, starter, first)?;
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
    if let Some(cause) = errors.strip_prefix(REFUSAL_START) {
        return Err(cause.trim().to_owned());
    }
    if status.and_then(|status| status.code()) == Some(127)
        && errors.contains("error while loading shared libraries")
    {
        return Err(format!(
            "the server does not start: {}. {}",
            errors.trim(),
            runtime_remedy(first.machine())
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
pub fn starts(server: &Path, starter: Option<&Path>, plugin: &Plugin) -> bool {
    command(server, starter, plugin).is_ok_and(|(mut command, _home)| {
        finish(&mut command, PATIENCE).is_ok_and(|it| it.errors.contains(USAGE_START))
    })
}

/// Why a server that exists could not be started, and the remedy.
pub fn start_failure(server: &Path, bits: u8, error: &io::Error) -> String {
    match error.raw_os_error() {
        Some(libc::ENOENT) => format!(
            "this system has no loader for {bits}-bit programs. {}",
            runtime_remedy(Machine::OWN.with_bits(bits))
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

fn runtime_remedy(machine: Machine) -> String {
    let debian = machine.names().debian;
    match machine == Machine::OWN {
        true => format!("Install the {machine} C library and libgcc"),
        false => format!(
            "On Debian, run 'sudo dpkg --add-architecture {debian} && sudo apt update && \
             sudo apt install libc6:{debian} libgcc-s1:{debian}'"
        ),
    }
}

fn with_remedy(cause: &str, plugin: &Plugin) -> String {
    let (cause, machine) = (cause.trim_end_matches('.'), plugin.machine());
    let is_missing =
        cause.contains("cannot open shared object") || cause.contains("wrong ELF class");
    let is_denied = plugin.settings.confine && cause.contains("Permission denied");
    if is_denied {
        return format!("{cause}. It is confined, so name that library's folder with --allow-read");
    } else if !is_missing {
        return format!("{cause}. Reinstall the plugin, or tell its author");
    }
    // Some systems' `ldd` runs the binary's own loader, and none knows of a sysroot.
    let all = launch(plugin)
        .is_none()
        .then(|| missing_libraries(&plugin.binary));
    let first = cause.split(": ").find(|part| part.contains(".so"));
    let names = (all.flatten().filter(|names| !names.is_empty()))
        .map_or(first.unwrap_or("library").to_owned(), |names| {
            names.join(" and ")
        });
    let hint = match machine == Machine::OWN {
        true => String::new(),
        false => format!(
            " (on Debian, package names then end in :{}, and 'apt-file search' finds them), or name a folder that has it with --sysroot",
            machine.names().debian
        ),
    };
    format!("{cause}. Install the {machine} {names}{hint}")
}

/// `dlopen` names only the first.
fn missing_libraries(binary: &Path) -> Option<Vec<String>> {
    let Finished { output, .. } = finish(Command::new("ldd").arg(binary), PATIENCE).ok()?;
    let name = |line: &str| Some(line.trim().strip_suffix(" => not found")?.to_owned());
    let names: BTreeSet<_> = output.lines().filter_map(name).collect();
    Some(names.into_iter().collect())
}
