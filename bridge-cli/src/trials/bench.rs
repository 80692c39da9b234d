//! `lv2bridge bench`: what the bridge costs, beside the native plugin and a bare futex.

mod case;
mod cases;
pub mod child;
mod contenders;
mod experiment;
mod floor;
mod process;
mod report;
mod servers;
mod spinning;

use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::ValueEnum;
use probe_host::Target;
use shm_protocol::formats::description::Settings;

use self::case::Case;
use self::cases::EG_AMP;
use self::contenders::Contenders;
use self::report::{Machine, Report};
use super::scratch::Scratch;
use super::subject::Subject;
use crate::catalog::Catalog;
use crate::terminal::{self, complain, printable, say};

const EXAMPLES: &str = "\
Examples:
  lv2bridge bench                        The handoff and recovery, with eg-amp
  lv2bridge bench 'MDA Delay' --frames 256
  lv2bridge bench --case session --case memory
  lv2bridge bench --all --json           Every case, in about four minutes

The targets that it shows are for eg-amp at 64 frames. Missing one is not an error.";

/// Times a plugin natively and bridged, beside the cheapest possible switch of process
#[derive(clap::Args)]
#[command(after_help = EXAMPLES)]
pub struct Arguments {
    /// A URI, a name or a bundle folder
    #[arg(default_value = EG_AMP)]
    plugin: String,
    /// What to measure; can be repeated
    #[arg(long, value_enum, default_values = ["paced", "back-to-back", "recovery"])]
    case: Vec<Case>,
    /// Measure every case
    #[arg(long, conflicts_with = "case")]
    all: bool,
    /// Also time this installed plugin as it is, such as another bridge's wrapper
    #[arg(long, value_name = "URI")]
    against: Option<String>,
    /// The plugin's 32-bit build for the word-size case, if it is not on LV2_PATH
    #[arg(long, value_name = "BUNDLE")]
    bundle_32: Option<String>,
    /// The block length, at 48 kHz
    #[arg(long, default_value_t = 64, value_parser = clap::value_parser!(u16).range(16..=8192))]
    frames: u16,
    /// How many turns each contender gets
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

impl Arguments {
    pub fn run(self) -> Result<ExitCode> {
        let usual = |problem| match self.plugin.as_str() {
            EG_AMP => {
                "eg-amp is not on LV2_PATH. Install lv2-examples, or name another plugin.".into()
            }
            _ => problem,
        };
        let found = Subject::only(&self.plugin)
            .map_err(usual)
            .and_then(|subject| {
                let against = self
                    .against
                    .as_ref()
                    .map(|uri| as_installed(&subject.catalog, uri));
                Ok((subject, against.transpose()?))
            });
        match found {
            Ok((subject, against)) => self.measure(subject, against).map(|()| ExitCode::SUCCESS),
            Err(problem) => {
                complain("error", problem);
                Ok(terminal::exit_code(false, true))
            }
        }
    }

    /// The 32-bit build of a 64-bit plugin, or why there is none.
    fn narrow_build(&self, subject: &Subject) -> Result<Subject, String> {
        if subject.plugin.bits != 64 {
            return Err("the plugin is not 64-bit".into());
        }
        let builds = match &self.bundle_32 {
            Some(bundle) => Subject::named(bundle, Some(32))?,
            None => Subject::named(&subject.plugin.uri, Some(32)).unwrap_or_default(),
        };
        let same = builds
            .into_iter()
            .find(|build| build.plugin.uri == subject.plugin.uri);
        same.ok_or_else(|| {
            "no 32-bit build of the plugin was found. Name its bundle with --bundle-32.".into()
        })
    }

    fn measure(&self, subject: Subject, against: Option<Target>) -> Result<()> {
        let scratch = Scratch::open()?;
        let mut report = Report {
            plugin: subject.plugin.uri.clone(),
            machine: Machine::this(),
            cases: Vec::new(),
        };
        let contenders = Contenders {
            scratch: &scratch,
            stub: scratch.wrap_one(&subject, &Settings::default())?,
            against,
            narrow: self.narrow_build(&subject),
            subject,
            frames: self.frames,
            rounds: self.rounds,
            realtime: report.machine.realtime,
        };
        if !self.json {
            say(format!(
                "{} on {}",
                printable(&contenders.subject.plugin.name),
                report.machine
            ));
        }
        let has_targets = report.plugin == EG_AMP && self.frames == 64;
        for &case in if self.all {
            Case::value_variants()
        } else {
            &self.case
        } {
            let findings = contenders.measure(case);
            scratch.check_interrupt()?;
            let findings = findings.with_context(|| {
                let name = &contenders.subject.plugin.name;
                // They share a process, so either may have ended it.
                match &contenders.against {
                    Some(other) => format!("cannot time {name} beside {}", other.uri),
                    None => format!("cannot time {name}"),
                }
            })?;
            let findings = if has_targets {
                findings
            } else {
                findings.without_targets()
            };
            if !self.json {
                say(format!("\n{findings}").trim_end());
            }
            report.cases.push(findings);
        }
        if self.json {
            terminal::say_json(&report)?;
        }
        Ok(())
    }
}

/// What a host would load for `uri`: a stub, if the user has wrapped it.
fn as_installed(catalog: &Catalog, uri: &str) -> Result<Target, String> {
    let stub = catalog
        .stubs
        .iter()
        .find_map(|stub| Target::stub(&stub.folder, uri).ok());
    stub.map_or_else(|| Ok(Target::original(&Subject::only(uri)?.plugin)), Ok)
}
