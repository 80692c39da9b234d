//! Who takes part in a benchmark, and how they are set against each other.

use anyhow::Result;
use probe_host::Target;
use shm_protocol::formats::description::{Mode, Settings};
use shm_protocol::formats::machine::Machine;

use super::case::Case;
use super::child;
use super::experiment::{Chain, Experiment, Link, Samples};
use super::floor::{Leg, Way};
use super::report::{Figure, Findings, Row};
use crate::trials::scratch::Scratch;
use crate::trials::subject::Subject;

/// 128 tracks with three plugins each.
pub const SESSION: usize = 384;
pub const SERIES: usize = 16;
pub const MDA_DELAY: &str = "http://drobilla.net/plugins/mda/Delay";
/// At this length a block of Delay takes as long as a short block of a heavy plugin.
pub const HEAVY_FRAMES: u16 = 8192;

/// Who can take part.
pub struct Contenders<'a> {
    pub scratch: &'a Scratch,
    pub subject: Subject,
    /// Its stub in direct mode.
    pub stub: Target,
    pub against: Option<Target>,
    /// Its 32-bit build, or why there is none.
    pub narrow: Result<Subject, String>,
    pub frames: u16,
    pub rounds: u32,
    pub realtime: bool,
}

/// Chains, each under the name of its row.
pub type Entries = Vec<(String, Chain)>;

/// The rows of a case, by name.
pub struct Rows(pub Vec<Row>);

impl Rows {
    pub fn of(names: &[String], rounds: impl IntoIterator<Item = Vec<Samples>>) -> Self {
        Self(
            names
                .iter()
                .zip(rounds)
                .map(|(name, rounds)| Row::new(name, &rounds))
                .collect(),
        )
    }

    pub fn get(&self, name: &str) -> Option<&Row> {
        self.0.iter().find(|row| row.name == name)
    }

    pub fn median(&self, name: &str) -> Option<f64> {
        Some(self.get(name)?.median)
    }

    pub fn ratio(&self, over: &str, under: &str) -> Option<Figure> {
        Some(Figure::new(
            format!("{over} / {under}"),
            self.get(over)?.times(&[self.get(under)?]),
            "times",
        ))
    }

    pub fn findings(
        self,
        case: Case,
        title: String,
        unit: &'static str,
        figures: impl IntoIterator<Item = Option<Figure>>,
    ) -> Findings {
        let figures = figures.into_iter().flatten().collect();
        Findings {
            case,
            title,
            unit,
            rows: self.0,
            figures,
            not_measured: None,
        }
    }
}

impl Contenders<'_> {
    pub fn entry(&self, name: &str, target: &Target, count: usize) -> (String, Chain) {
        (
            name.into(),
            Chain {
                link: Link::Plugin(target.clone()),
                count,
                frames: self.frames,
            },
        )
    }

    pub fn bare(&self, name: &str, way: Way, leg: Option<Leg>, count: usize) -> (String, Chain) {
        (
            name.into(),
            Chain {
                link: Link::Bare(way, leg),
                count,
                frames: self.frames,
            },
        )
    }

    /// The original, where this process can load it, and its stub.
    pub fn pair(&self, subject: &Subject, stub: &Target, count: usize) -> Entries {
        let loadable = subject.plugin.machine() == Machine::OWN;
        let native =
            loadable.then(|| self.entry("native", &Target::original(&subject.plugin), count));
        native
            .into_iter()
            .chain([self.entry("bridged", stub, count)])
            .collect()
    }

    pub fn contenders(&self, count: usize) -> Entries {
        let mut entries = self.pair(&self.subject, &self.stub, count);
        entries.extend(
            self.against
                .iter()
                .map(|other| self.entry("against", other, count)),
        );
        entries
    }

    pub fn together(
        &self,
        entries: Entries,
        experiment: impl FnOnce(Vec<Chain>) -> Experiment,
    ) -> Result<Rows> {
        let (names, chains): (Vec<_>, _) = entries.into_iter().unzip();
        let samples = child::run(experiment(chains), self.scratch.folder())?;
        Ok(Rows::of(&names, samples.into_iter().map(|only| vec![only])))
    }

    pub fn apart(&self, entries: Entries, experiment: fn(Chain) -> Experiment) -> Result<Rows> {
        let mut rows = Vec::new();
        for entry in entries {
            rows.extend(
                self.together(vec![entry], |mut chains| experiment(chains.remove(0)))?
                    .0,
            );
        }
        Ok(Rows(rows))
    }

    /// Each round has new processes, since where one happens to lie in memory moves its time by a tenth.
    pub fn cycles(&self, entries: Entries, paced: bool, realtime: bool) -> Result<Rows> {
        let (names, chains): (Vec<_>, Vec<_>) = entries.into_iter().unzip();
        let mut all = vec![Vec::new(); chains.len()];
        for first in 0..self.rounds as usize {
            self.scratch.check_interrupt()?;
            let round = Experiment::Cycles {
                chains: chains.clone(),
                paced,
                realtime: realtime && self.realtime,
                first,
            };
            for (all, turn) in all
                .iter_mut()
                .zip(child::run(round, self.scratch.folder())?)
            {
                all.push(turn);
            }
        }
        Ok(Rows::of(&names, all))
    }

    pub fn grouped(&self, mode: Mode) -> Result<Target> {
        let settings = Settings {
            mode,
            group: Some("bench".into()),
            ..Settings::default()
        };
        self.scratch.wrap_one(&self.subject, &settings)
    }
}
