//! `lv2bridge panel`.

use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode, Stdio};
use std::thread;

use super::stub_folder::StubFolder;
use crate::actions::setup;
use crate::panel::Server;
use crate::terminal::{complain, say};

/// Shows your plugins, hosts and crashes in the browser
#[derive(clap::Args)]
#[command(after_help = "\
The first line of output is the panel's address. It holds a secret, and works only on this machine.

Examples:
  lv2bridge panel
  lv2bridge panel --no-open")]
pub struct Arguments {
    /// Only print the address
    #[arg(long)]
    no_open: bool,
    #[command(flatten)]
    into: StubFolder,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    let folder = match arguments
        .into
        .given()
        .or(setup::folder().unwrap_or_default())
    {
        Some(folder) => folder,
        None => arguments.into.folder()?,
    };
    let server = Server::bind(folder)?;
    let url = server.url();
    say(&url);
    complain(
        "note",
        "the panel works while this command runs. Ctrl-C ends it.",
    );
    if !arguments.no_open {
        // With some browsers, xdg-open returns only when they are closed.
        thread::spawn(move || open_browser(&url));
    }
    match server.serve()? {}
}

fn open_browser(url: &str) {
    let mut opener = Command::new("xdg-open");
    opener
        .arg(url)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    // A group of its own keeps Ctrl-C from closing the browser.
    if !opener
        .process_group(0)
        .status()
        .is_ok_and(|status| status.success())
    {
        complain(
            "note",
            "xdg-open has opened no browser. Open the address above yourself.",
        );
    }
}
