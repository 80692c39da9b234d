//! The commands that run plugins to judge the bridge.

mod bench;
mod scratch;
mod subject;
mod verify;

use std::process::ExitCode;

/// `verify`, `bench` and their hidden child commands.
#[derive(clap::Subcommand)]
pub enum Command {
    Verify(verify::Arguments),
    Bench(bench::Arguments),
    #[command(name = bench::child::COMMAND, hide = true)]
    BenchChild {
        channel: String,
    },
}

/// Runs one of them.
pub fn run(command: Command) -> anyhow::Result<ExitCode> {
    match command {
        Command::Verify(arguments) => arguments.run(),
        Command::Bench(arguments) => arguments.run(),
        Command::BenchChild { channel } => bench::child::serve(channel).map(|()| ExitCode::SUCCESS),
    }
}
