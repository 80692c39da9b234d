//! `lv2bridge setup`.

use std::env;
use std::io::{self, Write};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, ExitCode};

use anyhow::{Context, bail};
use indicatif::{ProgressBar, ProgressStyle};

use super::doctor::say_finding;
use super::stub_folder::StubFolder;
use crate::actions::setup::plugins::{Changes, Progress};
use crate::actions::setup::{self, Done, Plan, undo, update};
use crate::checks::Level;
use crate::desktop::service::Service;
use crate::terminal::{self, complain, say};
use crate::text::{count, printable};

/// Protects every plugin, now and as plugins come and go
#[derive(clap::Args)]
#[command(after_help = "\
It wraps every plugin with --auto-share and --guard-output, turns on desktop notifications, and has
new and upgraded plugins wrapped by themselves. Running it again keeps the choices that you made.

Examples:
  lv2bridge setup
  lv2bridge setup --yes --no-service --into ~/stubs
  lv2bridge setup --undo")]
pub struct Arguments {
    #[command(flatten)]
    into: StubFolder,
    /// Do not ask first
    #[arg(long, short)]
    yes: bool,
    /// Do not have new and upgraded plugins wrapped by themselves
    #[arg(long)]
    no_service: bool,
    /// Remove all that setup has made
    #[arg(long)]
    undo: bool,
    /// Only wrap new plugins and sync upgraded ones, as the service does
    #[arg(long, conflicts_with_all = ["into", "no_service", "undo"])]
    update: bool,
}

/// Runs the command.
pub fn run(arguments: &Arguments) -> anyhow::Result<ExitCode> {
    if arguments.update {
        return run_update();
    } else if arguments.undo {
        return run_undo(arguments.into.given());
    }
    let folder = match arguments.into.given().or(setup::folder()?) {
        Some(folder) => folder,
        None => arguments.into.folder()?,
    };
    let plan = Plan::make(folder, !arguments.no_service)?;
    if env::var_os("SUDO_USER").is_some() && nix::unistd::geteuid().is_root() {
        complain(
            "warning",
            "this sets lv2bridge up for root. For your own hosts, run it without sudo.",
        );
    }
    say_plan(&plan);
    if !arguments.yes && !is_confirmed()? {
        say("Nothing was changed.");
        return Ok(ExitCode::FAILURE);
    }
    say("");
    let done = plan.carry_out(&Bar::new()?)?;
    say_summary(&done);
    let failed = !done.changes.failures.is_empty() || done.diagnosis.count(Level::Problem) > 0;
    Ok(terminal::exit_code(failed, false))
}

struct Bar(ProgressBar);

impl Bar {
    fn new() -> anyhow::Result<Self> {
        let style = ProgressStyle::with_template("Wrapping {wide_bar} {pos}/{len}")?;
        Ok(Self(ProgressBar::no_length().with_style(style)))
    }
}

impl Progress for Bar {
    fn begin(&self, plugins: usize) {
        self.0.reset();
        self.0.set_length(plugins as u64);
    }

    fn advance(&self, plugins: usize) {
        self.0.inc(plugins as u64);
    }

    fn end(&self) {
        self.0.finish_and_clear();
    }
}

fn say_plan(
    Plan {
        folder,
        counts,
        service,
    }: &Plan,
) {
    let plugins = |number| count(number, "plugin");
    let folder = printable(&folder.display().to_string());
    let steps = [
        Some(format!("Wrap {} into {folder}. The originals stay as they are.", plugins(counts.new))),
        (counts.adjusted + counts.kept > 0).then(|| {
            format!("Keep your choices for {} wrapped before.", plugins(counts.adjusted + counts.kept))
        }),
        (counts.declined > 0).then(|| format!("Leave out {} that you have unwrapped.", plugins(counts.declined))),
        Some("Let a host's plugins share one process, but for those that crash, hang or load slowly.".into()),
        Some("Keep NaN and infinity out of your mix.".into()),
        Some("Show a desktop notification when a plugin fails.".into()),
        service.map(|service| match service {
            Service::Systemd => "Wrap new and upgraded plugins as they come, with a systemd user unit.".into(),
            Service::Autostart => "Wrap new and upgraded plugins at each login, with an autostart entry.".into(),
        }),
    ];
    say("This will:");
    for step in steps.into_iter().flatten() {
        say(format!("  - {step}"));
    }
    say("'lv2bridge setup --undo' takes it all back.");
}

fn is_confirmed() -> anyhow::Result<bool> {
    let mut answer = String::new();
    write!(io::stdout(), "Go on? [Y/n] ").and_then(|()| io::stdout().flush())?;
    if io::stdin().read_line(&mut answer)? == 0 {
        say("");
        bail!("there is no answer, so nothing was changed. Add --yes to go on without one");
    }
    Ok(["", "y", "yes"].contains(&answer.trim().to_lowercase().as_str()))
}

fn say_problems(changes: &Changes) {
    for message in &changes.skipped {
        complain("skipped", message);
    }
    for message in &changes.warnings {
        complain("warning", message);
    }
    for message in &changes.failures {
        complain("error", format!("{message}."));
    }
}

fn say_summary(
    Done {
        changes,
        service,
        warnings,
        diagnosis,
    }: &Done,
) {
    say_problems(changes);
    for warning in warnings {
        complain("warning", format!("{warning}."));
    }
    let findings = diagnosis.findings.iter();
    findings
        .filter(|finding| finding.level != Level::Ok)
        .for_each(say_finding);
    let counts = &changes.counts;
    say(format!(
        "\nWrapped {}, kept {} and skipped {}. The check found {} and {}.",
        count(counts.new, "plugin"),
        counts.adjusted + counts.kept,
        changes.skipped.len(),
        count(diagnosis.count(Level::Problem), "problem"),
        count(diagnosis.count(Level::Warning), "warning"),
    ));
    say(match service {
        Some(Service::Systemd) => "New and upgraded plugins will be wrapped as they come.",
        Some(Service::Autostart) => "New and upgraded plugins will be wrapped at your next login.",
        None => "Run 'lv2bridge setup --update' after you install or upgrade plugins.",
    });
    say("Restart any host that is open. 'lv2bridge panel' shows your plugins at work.");
}

fn run_update() -> anyhow::Result<ExitCode> {
    let lv2_path = update::lv2_path()?;
    if lv2_path != env::var_os("LV2_PATH").map(PathBuf::from) {
        let mut again = Command::new(env::current_exe()?);
        again.args(env::args_os().skip(1)).env_remove("LV2_PATH");
        again.envs(lv2_path.map(|path| ("LV2_PATH", path)));
        return Err(again.exec()).context("cannot run with the LV2_PATH that setup had");
    }
    let rounds = update::run(&Bar::new()?)?;
    if rounds.is_empty() {
        say("No plugin has changed.");
    }
    for changes in &rounds {
        say_problems(changes);
        let (new, synced) = (
            count(changes.counts.new, "new plugin"),
            count(changes.synced, "stub bundle"),
        );
        say(format!("Wrapped {new}, and synced {synced}."));
    }
    let failed = rounds
        .last()
        .is_some_and(|changes| !changes.failures.is_empty());
    Ok(terminal::exit_code(failed, false))
}

fn run_undo(folder: Option<PathBuf>) -> anyhow::Result<ExitCode> {
    let Some(undone) = undo::run(folder.as_deref())? else {
        say("lv2bridge is not set up, so there is nothing to undo.");
        return Ok(ExitCode::SUCCESS);
    };
    for failure in &undone.failures {
        complain("error", format!("{failure}."));
    }
    let folder = printable(&undone.folder.display().to_string());
    say(format!(
        "Unwrapped {} in {folder}.",
        count(undone.unwrapped, "plugin")
    ));
    if undone.restored > 0 {
        say(format!(
            "Restored the settings of {} that you had wrapped.",
            count(undone.restored, "plugin")
        ));
    }
    say(match undone.had_service {
        true => "Turned off notifications, and the wrapping of new plugins.",
        false => "Turned off notifications.",
    });
    Ok(terminal::exit_code(!undone.failures.is_empty(), false))
}
