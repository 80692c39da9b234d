//! The settings that say how a plugin's server is started: its sysroot, its launcher and its confinement.

use std::path::{Path, PathBuf};

use clap::builder::{PathBufValueParser, TypedValueParser};
use nix::unistd::{AccessFlags, access};
use shm_protocol::formats::description::Settings;

use crate::search_path;

#[derive(clap::Args, Clone, Debug, Default)]
pub struct LaunchFlags {
    /// Find the plugin's libraries below this folder, as for a plugin that is built for another processor
    #[arg(long, value_name = "DIR", value_parser = folder())]
    sysroot: Option<PathBuf>,
    /// Use the system's libraries again
    #[arg(long, conflicts_with = "sysroot")]
    no_sysroot: bool,
    /// Start the server under this command, such as 'valgrind -q'. It is split into words without a shell
    #[arg(long, value_name = "COMMAND", value_parser = launcher)]
    pub launcher: Option<Words>,
    /// Start it directly again
    #[arg(long, conflicts_with = "launcher")]
    no_launcher: bool,
    /// Keep the plugin from your files, the network and other processes
    #[arg(long)]
    confine: bool,
    /// Give it all your rights again
    #[arg(long, conflicts_with_all = ["confine", "allow", "allow_read", "allow_network"])]
    no_confine: bool,
    /// Let a confined plugin read and write this file or folder. Those given replace the earlier ones
    #[arg(long, value_name = "PATH", value_parser = existing())]
    allow: Vec<PathBuf>,
    /// Withdraw all of those
    #[arg(long, conflicts_with = "allow")]
    no_allow: bool,
    /// The same for reading alone
    #[arg(long, value_name = "PATH", value_parser = existing())]
    allow_read: Vec<PathBuf>,
    /// Withdraw all of those
    #[arg(long, conflicts_with = "allow_read")]
    no_allow_read: bool,
    /// Let a confined plugin use the network
    #[arg(long)]
    allow_network: bool,
    /// Keep it from the network again
    #[arg(long, conflicts_with = "allow_network")]
    no_allow_network: bool,
}

/// A command's words.
#[derive(Clone, Debug)]
pub struct Words(Vec<String>);

impl LaunchFlags {
    /// The settings that result from these changes.
    pub fn apply(&self, base: Settings) -> Settings {
        let paths = |given: &[PathBuf], is_withdrawn: bool, earlier| match given {
            [] if !is_withdrawn && !self.no_confine => earlier,
            _ => given.to_vec(),
        };
        Settings {
            sysroot: self
                .sysroot
                .clone()
                .or(base.sysroot)
                .filter(|_| !self.no_sysroot),
            launcher: match &self.launcher {
                Some(Words(words)) => words.clone(),
                None if self.no_launcher => Vec::new(),
                None => base.launcher,
            },
            confine: (base.confine || self.confine) && !self.no_confine,
            allow: paths(&self.allow, self.no_allow, base.allow),
            allow_read: paths(&self.allow_read, self.no_allow_read, base.allow_read),
            allow_network: (base.allow_network || self.allow_network)
                && !self.no_allow_network
                && !self.no_confine,
            ..base
        }
    }
}

/// Those of these settings that differ from the defaults.
pub fn summary(settings: &Settings) -> Vec<String> {
    let each = |name: &str, paths: &[PathBuf]| {
        Vec::from_iter(
            paths
                .iter()
                .map(|path| format!("{name} {}", path.display())),
        )
    };
    let mut parts = each("sysroot", settings.sysroot.as_slice());
    parts.extend(
        settings
            .has_launcher()
            .then(|| format!("launcher {}", shell_words::join(&settings.launcher))),
    );
    parts.extend(settings.confine.then(|| "confined".to_owned()));
    parts.extend(each("may write", &settings.allow));
    parts.extend(each("may read", &settings.allow_read));
    parts.extend(
        settings
            .allow_network
            .then(|| "may use the network".to_owned()),
    );
    parts
}

fn existing() -> impl TypedValueParser<Value = PathBuf> {
    PathBufValueParser::new().try_map(|path| path.metadata().map(|_| search_path::absolute(&path)))
}

/// Parses the path of a folder that exists.
pub fn folder() -> impl TypedValueParser<Value = PathBuf> {
    existing().try_map(|path| {
        if path.is_dir() {
            Ok(path)
        } else {
            Err("it is not a folder")
        }
    })
}

/// Whether this first word of a launcher names a program here.
pub fn is_installed(program: &str) -> bool {
    let is_program = |file: &Path| file.is_file() && access(file, AccessFlags::X_OK).is_ok();
    let path = std::env::var_os("PATH").unwrap_or_default();
    is_program(program.as_ref()) && program.contains('/')
        || std::env::split_paths(&path).any(|folder| is_program(&folder.join(program)))
}

fn launcher(command: &str) -> Result<Words, String> {
    let mut words = shell_words::split(command).map_err(|error| error.to_string())?;
    let program =
        (words.first_mut()).ok_or("it names no program. To do without one, use --no-launcher")?;
    // Hosts run in other folders.
    if program.contains('/') {
        *program = search_path::absolute(program.as_ref())
            .to_string_lossy()
            .into();
    }
    if !is_installed(program) {
        return Err(format!(
            "{program} is not a program here. Install it, or give its whole path"
        ));
    }
    Ok(Words(words))
}
