//! What `bench` found, as text and as JSON.

use std::{fmt, fs};

use serde::Serialize;

use super::case::Case;
use super::experiment::Samples;

#[derive(Serialize)]
pub struct Report {
    pub plugin: String,
    pub machine: Machine,
    pub cases: Vec<Findings>,
}

#[derive(Serialize)]
pub struct Machine {
    cpu: String,
    cores: usize,
    kernel: String,
    /// Whether callers could be `SCHED_FIFO`.
    pub realtime: bool,
}

impl Machine {
    pub fn this() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let cpus = read("/proc/cpuinfo");
        let model = cpus
            .lines()
            .find_map(|line| Some(line.strip_prefix("model name")?.split_once(':')?.1));
        Self {
            cpu: model.unwrap_or(std::env::consts::ARCH).trim().into(),
            cores: std::thread::available_parallelism().map_or(1, usize::from),
            kernel: read("/proc/sys/kernel/osrelease").trim().into(),
            realtime: super::process::may_be_realtime(),
        }
    }
}

impl fmt::Display for Machine {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(
            f,
            "{}, {} cores, Linux {}",
            self.cpu, self.cores, self.kernel
        )?;
        if !self.realtime {
            write!(
                f,
                "\nThis user has no real-time rights, so every caller has normal priority."
            )?;
        }
        Ok(())
    }
}

/// The outcome of one case.
#[derive(Serialize)]
pub struct Findings {
    pub case: Case,
    pub title: String,
    /// The unit of the rows.
    pub unit: &'static str,
    pub rows: Vec<Row>,
    pub figures: Vec<Figure>,
    /// Why there are no rows, if there are none.
    pub not_measured: Option<String>,
}

/// The distribution of one contender's samples.
#[derive(Clone, Serialize)]
pub struct Row {
    pub name: String,
    pub samples: usize,
    pub median: f64,
    pub p99: f64,
    pub max: f64,
    /// The median of each round.
    pub rounds: Vec<f64>,
    pub late_cycles: u64,
    pub missed_blocks: f64,
    #[serde(skip)]
    pub offline_turns: u32,
}

impl Row {
    pub fn new(name: &str, rounds: &[Samples]) -> Self {
        let values: Vec<_> = rounds
            .iter()
            .flat_map(|round| &round.values)
            .copied()
            .collect();
        Self {
            name: name.into(),
            samples: values.len(),
            median: percentile(&values, 50),
            p99: percentile(&values, 99),
            max: percentile(&values, 100),
            rounds: rounds
                .iter()
                .map(|round| percentile(&round.values, 50))
                .collect(),
            late_cycles: rounds.iter().map(|round| round.late_cycles).sum(),
            missed_blocks: rounds.iter().map(|round| round.missed_blocks).sum(),
            offline_turns: rounds.iter().map(|round| round.offline_turns).sum(),
        }
    }

    /// How many times as much this takes as the `others` together, in the median round.
    ///
    /// A machine's speed changes from second to second. The medians of all samples may then stem from
    /// different spells, while those of one round mostly do not.
    pub fn times(&self, others: &[&Self]) -> f64 {
        let ratio = |(round, own): (usize, &f64)| {
            own / others.iter().map(|other| other.rounds[round]).sum::<f64>()
        };
        let mut ratios: Vec<_> = self.rounds.iter().enumerate().map(ratio).collect();
        ratios.sort_by(f64::total_cmp);
        ratios[(ratios.len() - 1) / 2].midpoint(ratios[ratios.len() / 2])
    }
}

fn percentile(values: &[f64], share: usize) -> f64 {
    let rank = (values.len() * share).div_ceil(100) - 1;
    *values
        .to_vec()
        .select_nth_unstable_by(rank, f64::total_cmp)
        .1
}

/// A ratio, share or amount that follows from the rows.
#[derive(Serialize)]
pub struct Figure {
    name: String,
    value: f64,
    unit: &'static str,
    /// The project's target for eg-amp, where it has one.
    at_most: Option<f64>,
}

impl Figure {
    pub fn new(name: impl Into<String>, value: f64, unit: &'static str) -> Self {
        Self {
            name: name.into(),
            value,
            unit,
            at_most: None,
        }
    }

    pub fn at_most(self, limit: f64) -> Self {
        Self {
            at_most: Some(limit),
            ..self
        }
    }
}

impl Findings {
    pub fn unmeasured(
        case: Case,
        title: String,
        unit: &'static str,
        reason: impl Into<String>,
    ) -> Self {
        Self {
            case,
            title,
            unit,
            rows: Vec::new(),
            figures: Vec::new(),
            not_measured: Some(reason.into()),
        }
    }

    /// Drops the targets, which say nothing about a plugin that does real work.
    pub fn without_targets(mut self) -> Self {
        for figure in &mut self.figures {
            figure.at_most = None;
        }
        self
    }
}

impl fmt::Display for Findings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.title)?;
        if let Some(reason) = &self.not_measured {
            return writeln!(f, "  not measured: {reason}");
        }
        let spread = self.rows.iter().any(|row| row.samples > 1);
        if spread {
            writeln!(
                f,
                "  {:32} {:>9} {:>9} {:>9}",
                self.unit, "median", "p99", "max"
            )?;
        }
        for Row {
            name,
            median,
            p99,
            max,
            ..
        } in &self.rows
        {
            match spread {
                true => writeln!(f, "  {name:32} {median:9.2} {p99:9.2} {max:9.2}")?,
                false => writeln!(f, "  {name:32} {median:9.1} {}", self.unit)?,
            }
        }
        for Figure {
            name,
            value,
            unit,
            at_most,
        } in &self.figures
        {
            write!(f, "  {name}: {value:.2} {unit}")?;
            if let Some(limit) = at_most {
                let outcome = if value <= limit { "met" } else { "missed" };
                write!(f, " (target: at most {limit}, {outcome})")?;
            }
            writeln!(f)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn row(rounds: impl IntoIterator<Item = Vec<f64>>) -> Row {
        Row::new("", &rounds.into_iter().map(Samples::of).collect::<Vec<_>>())
    }

    #[test]
    fn percentiles_are_samples_by_rank() {
        let many = row([101..=200, 1..=100].map(|round| round.rev().map(f64::from).collect()));
        assert_eq!((many.median, many.p99, many.max), (100.0, 198.0, 200.0));
        assert_eq!(many.rounds, [150.0, 50.0]);
        let one = row([vec![7.0]]);
        assert_eq!((one.median, one.p99, one.max), (7.0, 7.0, 7.0));
    }

    #[test]
    fn ratio_holds_when_the_machine_slows_down_within_a_round() {
        let of = |medians: &[f64]| row(medians.iter().map(|&median| vec![median]));
        let (over, under) = (of(&[3.0, 6.0, 6.0]), of(&[2.0, 2.0, 4.0]));
        assert_eq!(over.median / under.median, 3.0);
        assert_eq!(over.times(&[&under]), 1.5);
        assert_eq!(over.times(&[&under, &under]), 0.75);
        assert_eq!(of(&[2.0, 4.0]).times(&[&of(&[2.0, 2.0])]), 1.5);
    }
}
