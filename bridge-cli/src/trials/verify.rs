//! `lv2bridge verify`: whether plugins give the same output bridged as natively.

mod automation;
mod report;
mod verdict;

use std::num::NonZero;
use std::path::PathBuf;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::builder::{NonEmptyStringValueParser, PossibleValuesParser, TypedValueParser};
use indicatif::{ProgressBar, ProgressStyle};
use probe_host::Target;
use probe_host::trial::{NOMINAL_FRAMES, Runner, Scenario};
use shm_protocol::formats::description::{Mode, Settings};
use shm_protocol::formats::machine::Machine;

use self::report::{Entry, Report};
use self::verdict::{Trial, Verdict};
use super::scratch::Scratch;
use super::subject::{Subject, Subjects};
use crate::selection::Selection;
use crate::settings::launch;
use crate::terminal::{self, complain};

const EXAMPLES: &str = "\
Examples:
  lv2bridge verify 'MDA Delay'
  lv2bridge verify --all --json
  lv2bridge verify /usr/lib/lv2/calf.lv2 --mode pipelined --group mix

Plugins are wrapped into a temporary folder; yours stay as they are.
Exits with 1 if a plugin differs, or if one that was named could not be checked.";

/// Checks that plugins give the same output bridged as natively, to the bit
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    #[command(flatten)]
    selection: Selection,
    /// Check this mode; a pipelined output must be the native one, delayed as reported
    #[arg(long, default_value = "direct", value_parser = mode())]
    mode: Mode,
    /// Check each plugin as one of two members of a group
    #[arg(long, value_name = "NAME", value_parser = NonEmptyStringValueParser::new())]
    group: Option<String>,
    /// Check each plugin confined. Its native runs are not
    #[arg(long)]
    confine: bool,
    /// Find the plugins' libraries below this folder
    #[arg(long, value_name = "DIR", value_parser = launch::folder())]
    sysroot: Option<PathBuf>,
    /// How long one run of one plugin may take
    #[arg(long, value_name = "SECONDS", default_value = "60")]
    timeout: NonZero<u32>,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

fn mode() -> impl TypedValueParser<Value = Mode> {
    PossibleValuesParser::new(["direct", "pipelined"])
        .try_map(|word| serde_json::from_value(word.into()))
}

impl Arguments {
    pub fn run(self) -> Result<ExitCode> {
        let (start, all) = (Instant::now(), self.selection.all);
        let Subjects {
            readable,
            unreadable,
            mut unmatched,
            broken,
        } = Subjects::of(&self.selection);
        if all && readable.is_empty() && unreadable.is_empty() {
            unmatched.push("there is no plugin on LV2_PATH.".into());
        }
        unmatched
            .iter()
            .for_each(|message| complain("error", message));
        let broken_was_named = !all && unmatched.is_empty() && !broken.is_empty();
        broken.iter().for_each(|message| {
            complain(if broken_was_named { "error" } else { "warning" }, message)
        });
        if readable.is_empty() && unreadable.is_empty() {
            return Ok(terminal::exit_code(broken_was_named, true));
        }

        let scratch = Scratch::open()?;
        let settings = Settings {
            mode: self.mode,
            group: self.group.clone(),
            confine: self.confine,
            sysroot: self.sysroot.clone(),
            ..Settings::default()
        };
        let mut entries = self.check_all(&scratch, &readable, &scratch.wrap(&readable, &settings)?);
        scratch.check_interrupt()?;
        entries.extend(
            unreadable
                .into_iter()
                .map(|(original, cause)| Entry::unreadable(original, cause)),
        );
        let report = Report::new(settings, entries, start.elapsed());
        match self.json {
            true => terminal::say_json(&report)?,
            false => report.print(all),
        }
        let unchecked =
            broken_was_named || (report.summary.not_checked > 0 && (!all || report.judged() == 0));
        Ok(terminal::exit_code(
            report.summary.differs > 0 || unchecked,
            !unmatched.is_empty(),
        ))
    }

    fn check_all(
        &self,
        scratch: &Scratch,
        subjects: &[Subject],
        stubs: &[Result<Target>],
    ) -> Vec<Entry> {
        let style = ProgressStyle::with_template("{bar:30} {pos}/{len} {wide_msg}");
        let progress = ProgressBar::new(subjects.len() as u64)
            .with_style(style.expect("the template is valid"));
        let (next, entries) = (AtomicUsize::new(0), Mutex::new(Vec::new()));
        let work = || {
            while scratch.check_interrupt().is_ok() {
                let index = next.fetch_add(1, Ordering::Relaxed);
                let Some(subject) = subjects.get(index) else {
                    break;
                };
                progress.set_message(terminal::printable(&subject.plugin.name));
                let verdict = match &stubs[index] {
                    Ok(stub) => self.check(scratch, subject, stub),
                    Err(error) => self.explain(scratch, subject, error),
                };
                let verdict = verdict.unwrap_or_else(|error| Verdict::NotChecked {
                    cause: format!("{error:#}"),
                });
                entries
                    .lock()
                    .expect("no worker panics")
                    .push(Entry::new(&subject.plugin, verdict));
                progress.inc(1);
                let done = progress.position();
                if progress.is_hidden() && done.is_multiple_of(100) {
                    eprintln!("Checked {done} of {} plugins", subjects.len());
                }
            }
        };
        thread::scope(|scope| {
            for _ in 0..thread::available_parallelism().map_or(1, usize::from) {
                scope.spawn(work);
            }
        });
        progress.finish_and_clear();
        entries.into_inner().expect("no worker panics")
    }

    fn runner(&self, scratch: &Scratch, program: PathBuf) -> Runner {
        Runner {
            program,
            // One for all runs of a plugin, whose state may name it.
            folder: scratch
                .folder()
                .join(format!("run-{}", nix::unistd::gettid())),
            limit: Duration::from_secs(self.timeout.get().into()),
        }
    }

    fn native_runner(&self, scratch: &Scratch, subject: &Subject) -> Result<Runner> {
        Ok(self.runner(
            scratch,
            scratch.native_runner(&subject.plugin, self.sysroot.clone())?,
        ))
    }

    fn check(&self, scratch: &Scratch, subject: &Subject, stub: &Target) -> Result<Verdict> {
        let mut scenario = Scenario {
            neighbour: self.group.is_some(),
            ..Scenario::new(&subject.plugin)
        };
        automation::add(&mut scenario, &subject.data);
        let trial = Trial {
            native: self.native_runner(scratch, subject)?,
            bridged: self.runner(scratch, scratch.runner(Machine::OWN)?),
            stub,
            delay: if self.mode == Mode::Pipelined {
                NOMINAL_FRAMES.into()
            } else {
                0
            },
        };
        Ok(trial.judge(&scenario)?)
    }

    /// A plugin that `wrap` refuses may be one that no host can load.
    fn explain(
        &self,
        scratch: &Scratch,
        subject: &Subject,
        refusal: &anyhow::Error,
    ) -> Result<Verdict> {
        let runner = self.native_runner(scratch, subject);
        let native =
            runner.and_then(|runner| Ok(runner.run(&Scenario::new(&subject.plugin).gentle())?));
        Ok(match native {
            Ok(Err(failure)) => Verdict::FailsNatively {
                cause: failure.to_string(),
                matches_when_gentle: false,
            },
            _ => Verdict::NotChecked {
                cause: format!("{refusal:#}"),
            },
        })
    }
}
