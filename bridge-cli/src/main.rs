//! The command line.
//!
//! A [`catalog::Catalog`] knows what is installed, a [`selection::Selection`] picks plugins from it,
//! and [`stub`] wraps them. Each of the [`actions`] puts those together and returns what happened.
//! The [`commands`] read arguments, call an action and print its result, and the [`panel`]
//! calls the same actions for a page in the browser. The [`trials`] run plugins to judge the bridge.

mod actions;
mod alongside;
mod binary;
mod catalog;
mod checks;
mod commands;
mod desktop;
mod naming;
mod panel;
mod payload;
mod privacy;
mod running;
mod search_path;
mod selection;
mod settings;
mod stub;
mod stub_bundle;
mod symbols;
mod terminal;
mod text;
mod trials;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};

/// Runs LV2 plugins in a process of their own, behind a stub that any host can load
#[derive(Parser)]
#[command(
    name = "lv2bridge",
    version,
    max_term_width = 100,
    after_help = "\
Examples:
  lv2bridge setup                  Protect every plugin, from now on
  lv2bridge panel                  See it all in the browser
  lv2bridge list delay             Find a plugin
  lv2bridge wrap 'MDA Delay'       From now on, every host runs it in a process of its own
  lv2bridge status                 See it running
  lv2bridge unwrap 'MDA Delay'     Go back

Exit codes:
  0  success
  1  something failed, or a check found a problem
  2  the command line is wrong
  3  a PLUGIN matches nothing, or more than one thing"
)]
enum Command {
    Setup(commands::setup::Arguments),
    Panel(commands::panel::Arguments),
    List(commands::list::Arguments),
    Wrap(commands::wrap::Arguments),
    Unwrap(commands::unwrap::Arguments),
    Sync(commands::sync::Arguments),
    Status(commands::status::Arguments),
    Restart(commands::restart::Arguments),
    Crashes(commands::crashes::Arguments),
    Doctor(commands::doctor::Arguments),
    #[command(flatten)]
    Trial(trials::Command),
    #[command(hide = true)]
    Manual(commands::manual::Arguments),
    #[command(hide = true, name = shm_protocol::rpc::incident::COMMAND)]
    Notify(commands::notify::Arguments),
    #[command(hide = true)]
    LilvView,
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Setup(arguments) => commands::setup::run(&arguments),
        Command::Notify(arguments) => commands::notify::run(&arguments),
        Command::Panel(arguments) => commands::panel::run(&arguments),
        Command::List(arguments) => commands::list::run(&arguments),
        Command::Wrap(arguments) => commands::wrap::run(&arguments),
        Command::Unwrap(arguments) => commands::unwrap::run(&arguments),
        Command::Sync(arguments) => commands::sync::run(&arguments),
        Command::Status(arguments) => commands::status::run(&arguments),
        Command::Restart(arguments) => commands::restart::run(&arguments),
        Command::Crashes(arguments) => commands::crashes::run(&arguments),
        Command::Doctor(arguments) => commands::doctor::run(&arguments),
        Command::LilvView => {
            terminal::say_json(&checks::lilv::binaries()).map(|()| ExitCode::SUCCESS)
        }
        Command::Trial(command) => trials::run(command),
        Command::Manual(arguments) => commands::manual::run(&arguments, Command::command()),
    };
    result.unwrap_or_else(|error| {
        terminal::complain("error", format!("{error:#}"));
        ExitCode::FAILURE
    })
}
