//! The text of the systemd units and of the autostart entry. Paths in them are quoted by each format's rules.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

/// The arguments with which the program is run.
const ARGUMENTS: &str = "setup --update";
const NOTE: &str = "# Made by 'lv2bridge setup', and removed by 'lv2bridge setup --undo'.";
const DESCRIPTION: &str = "Wrap new LV2 plugins and sync upgraded ones";

fn is_plain(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || b"/._+-".contains(&byte)
}

fn systemd_command(program: &Path) -> String {
    let bytes = program.as_os_str().as_bytes();
    if bytes.iter().copied().all(is_plain) {
        return format!("{} {ARGUMENTS}", program.display());
    }
    let escape = |&byte: &u8| match byte {
        b'%' => "%%".to_owned(),
        b'$' => "$$".to_owned(),
        _ if is_plain(byte) => char::from(byte).to_string(),
        _ => format!("\\x{byte:02x}"),
    };
    // systemd refuses some characters in a program's path, but none in an argument.
    let quoted: String = bytes.iter().map(escape).collect();
    format!("/bin/sh -c 'exec \"$$0\" {ARGUMENTS}' \"{quoted}\"")
}

/// The unit that runs `program` once. It also runs at login, for what has changed in the meantime.
pub fn service_unit(program: &Path) -> String {
    format!(
        "{NOTE}
[Unit]
Description={DESCRIPTION}
# A package manager may trigger it many times in a row.
StartLimitIntervalSec=0

[Service]
ExecStart={}
Nice=19
IOSchedulingClass=idle

[Install]
WantedBy=default.target
",
        systemd_command(program)
    )
}

/// A path as the value of a setting, if it can be one. systemd has no quoting there.
pub fn watchable(path: &Path) -> Option<String> {
    let text = path.to_str()?;
    (!text.contains(char::is_control) && !text.ends_with([' ', '\\']))
        .then(|| text.replace('%', "%%"))
}

/// The unit that starts the service when one of the [`watchable`] paths changes.
pub fn path_unit(paths: &[PathBuf]) -> String {
    let line = |path: &PathBuf| Some(format!("PathChanged={}\n", watchable(path)?));
    format!(
        "{NOTE}
[Unit]
Description=Watch for new and upgraded LV2 plugins

[Path]
{}
[Install]
WantedBy=default.target
",
        paths.iter().filter_map(line).collect::<String>()
    )
}

/// The entry that runs `program` at login, if its path can be written in one.
pub fn autostart_entry(program: &Path) -> Option<String> {
    let text = (program.to_str()).filter(|text| !text.contains(char::is_control))?;
    // An argument is escaped once for its quotes, and its backslashes again as part of a string.
    let escape = |character| match character {
        '%' => "%%".to_owned(),
        '\\' => r"\\\\".to_owned(),
        '"' | '`' | '$' => format!(r"\\{character}"),
        _ => character.to_string(),
    };
    let command = match text.bytes().all(is_plain) {
        true => text.to_owned(),
        // Launchers look the program up before they unescape a percent sign in it.
        false => format!(
            r#"/bin/sh -c "exec \\"\\$@\\"" sh "{}""#,
            text.chars().map(escape).collect::<String>()
        ),
    };
    Some(format!(
        "{NOTE}
[Desktop Entry]
Type=Application
Name=lv2bridge
Comment={DESCRIPTION}
Exec={command} {ARGUMENTS}
Terminal=false
NoDisplay=true
"
    ))
}
