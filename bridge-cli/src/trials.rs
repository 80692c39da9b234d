//! The commands that run plugins to judge the bridge.

use std::process::ExitCode;

/// `verify`, `bench` and their hidden child commands.
#[derive(clap::Subcommand)]
pub enum Command {}

/// Runs one of them.
pub fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {}
}
