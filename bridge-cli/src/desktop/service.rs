//! Has the session run `lv2bridge setup --update`: through systemd whenever plugins change, or else at login.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, bail};
use shm_protocol::formats::folders;

use super::service_files;

const PATH_UNIT: &str = "lv2bridge-sync.path";
const SERVICE_UNIT: &str = "lv2bridge-sync.service";
const UNITS: &str = "systemd/user";
const ENABLED_UNITS: &str = "systemd/user/default.target.wants";
const AUTOSTART_ENTRY: &str = "autostart/lv2bridge-sync.desktop";

/// What package managers change. A watch on a folder of bundles does not see an upgrade inside a bundle.
const PACKAGE_DATABASES: [&str; 6] = [
    "/var/lib/dpkg/status",
    "/var/lib/pacman/local",
    "/usr/lib/sysimage/rpm",
    "/var/lib/rpm",
    "/var/db/xbps",
    "/var/lib/flatpak/.changed",
];

/// How the session runs the update.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Service {
    /// A path unit and a service of the user's systemd.
    Systemd,
    /// An XDG autostart entry.
    Autostart,
}

fn configuration() -> anyhow::Result<PathBuf> {
    let own = folders::below("XDG_CONFIG_HOME", ".config");
    let base = own.as_deref().and_then(Path::parent);
    Ok(base
        .context("there is no home folder. Set HOME")?
        .to_owned())
}

fn systemctl(arguments: &[&str]) -> anyhow::Result<()> {
    let mut command = Command::new("systemctl");
    command.arg("--user").args(arguments).stdin(Stdio::null());
    let output = command.output().context("cannot run systemctl")?;
    if !output.status.success() {
        let said = String::from_utf8_lossy(&output.stderr);
        let said = said.trim().trim_end_matches('.');
        bail!("'systemctl --user {}' failed: {said}", arguments.join(" "));
    }
    Ok(())
}

fn write(path: &Path, text: &str) -> anyhow::Result<()> {
    (path.parent().map_or(Ok(()), fs::create_dir_all))
        .and_then(|()| fs::write(path, text))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Removes a file or a link, and says whether it was there.
pub fn remove_file(path: &Path) -> anyhow::Result<bool> {
    match fs::remove_file(path) {
        Ok(()) => Ok(true),
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            Ok(false)
        }
        Err(error) => Err(error).with_context(|| format!("cannot remove {}", path.display())),
    }
}

impl Service {
    pub const ALL: [Self; 2] = [Self::Systemd, Self::Autostart];

    /// The better one that this session has.
    pub fn available() -> Self {
        match systemctl(&["show-environment"]) {
            Ok(()) => Self::Systemd,
            Err(_) => Self::Autostart,
        }
    }

    /// The files that it consists of.
    pub fn files(self) -> anyhow::Result<Vec<PathBuf>> {
        let base = configuration()?;
        Ok(match self {
            Self::Autostart => vec![base.join(AUTOSTART_ENTRY)],
            Self::Systemd => [UNITS, ENABLED_UNITS]
                .iter()
                .flat_map(|folder| {
                    [PATH_UNIT, SERVICE_UNIT].map(|unit| base.join(folder).join(unit))
                })
                .collect(),
        })
    }

    /// Installs it, to run `program` when something in `folders` changes. Returns warnings.
    pub fn install(self, program: &Path, folders: &[PathBuf]) -> anyhow::Result<Vec<String>> {
        let base = configuration()?;
        if self == Self::Autostart {
            let entry = service_files::autostart_entry(program).with_context(|| {
                format!(
                    "an autostart entry cannot name {}. Install lv2bridge elsewhere",
                    program.display()
                )
            })?;
            return write(&base.join(AUTOSTART_ENTRY), &entry).map(|()| Vec::new());
        }
        let users_flatpaks = folders::below("XDG_DATA_HOME", ".local/share")
            .map(|own| own.with_file_name("flatpak/.changed"));
        let databases = PACKAGE_DATABASES
            .into_iter()
            .map(PathBuf::from)
            .chain(users_flatpaks);
        let watched: Vec<_> = (folders.iter().cloned())
            .chain(databases.filter(|database| database.exists()))
            .chain([program.to_owned()])
            .collect();
        let units = base.join(UNITS);
        write(
            &units.join(SERVICE_UNIT),
            &service_files::service_unit(program),
        )?;
        write(&units.join(PATH_UNIT), &service_files::path_unit(&watched))?;
        systemctl(&["daemon-reload"])?;
        systemctl(&["enable", PATH_UNIT, SERVICE_UNIT])?;
        systemctl(&["restart", PATH_UNIT])?;
        let unwatched =
            (folders.iter()).filter(|folder| service_files::watchable(folder).is_none());
        let warning = |folder: &PathBuf| {
            format!(
                "systemd cannot watch a folder named {folder:?}, so its new plugins are wrapped at the next login"
            )
        };
        Ok(unwatched.map(warning).collect())
    }

    /// Removes it, and says whether it was there.
    pub fn remove(self) -> anyhow::Result<bool> {
        let files = self.files()?;
        let has_units = self == Self::Systemd && files.iter().any(|file| file.exists());
        // Outside a session systemd does not answer, and then has nothing to stop.
        if has_units {
            let _ = systemctl(&["disable", "--now", PATH_UNIT, SERVICE_UNIT]);
        }
        let mut was_there = false;
        for file in files {
            was_there |= remove_file(&file)?;
        }
        if has_units {
            let _ = systemctl(&["daemon-reload"]);
        }
        Ok(was_there)
    }
}
