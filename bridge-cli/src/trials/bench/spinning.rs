//! The cases that show what handing blocks to a spinning thread gains, and what it must not cost.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Instant;

use anyhow::{Result, ensure};
use probe_host::{Random, Target};
use shm_protocol::formats::description::{Mode, Settings};

use super::case::Case;
use super::child;
use super::contenders::{Contenders, HEAVY_FRAMES, MDA_DELAY, Rows, SERIES, SESSION};
use super::experiment::{Cores, Experiment, SAMPLE_RATE, Samples};
use super::report::{Figure, Findings};
use crate::trials::subject::Subject;

const FILE_FRAMES: u32 = 480_000;

impl Contenders<'_> {
    pub fn direct_session(&self) -> Result<Findings> {
        let entries = self.pair(&self.subject, &self.grouped(Mode::Direct)?, SESSION);
        let rows = self.cycles(entries, true, true)?;
        let period = f64::from(self.frames) / SAMPLE_RATE * 1e6;
        let share = rows.median("bridged").map(|median| {
            Figure::new("share of the period", 100.0 * median / period, "%").at_most(50.0)
        });
        let title = format!(
            "Paced, {} frames, {SESSION} instances in one direct group",
            self.frames
        );
        Ok(rows.findings(Case::DirectSession, title, "µs", [share]))
    }

    /// The series of [`Case::Series`] in one server, which is how a chain runs after `setup`.
    pub fn shared_series(&self) -> Result<Findings> {
        let mut entries = self.pair(&self.subject, &self.grouped(Mode::Direct)?, SERIES);
        entries.extend(
            self.against
                .iter()
                .map(|other| self.entry("against", other, SERIES)),
        );
        let rows = self.cycles(entries, true, true)?;
        let figures = [rows.ratio("against", "bridged")];
        let title = format!(
            "Paced, {} frames, {SERIES} in series in one direct group",
            self.frames
        );
        Ok(rows.findings(Case::SharedSeries, title, "µs", figures))
    }

    pub fn spinning(&self) -> Result<Findings> {
        let group = self.grouped(Mode::Direct)?;
        let mut situations = vec![
            (self.entry("alone", &self.stub, 1), Cores::Free),
            (self.entry("series", &group, SERIES), Cores::Free),
            (self.entry("one core", &group, SERIES), Cores::One),
            (self.entry("busy cores", &group, SERIES), Cores::Busy),
        ];
        if let Ok(delay) = Subject::only(MDA_DELAY) {
            let settings = Settings {
                group: Some("bench".into()),
                ..Settings::default()
            };
            let mut heavy = self.entry("heavy", &self.scratch.wrap_one(&delay, &settings)?, SERIES);
            heavy.1.frames = HEAVY_FRAMES;
            situations.push((heavy, Cores::Free));
        }
        let (mut all, mut figures) = (Vec::new(), Vec::new());
        for ((name, chain), cores) in situations {
            let mut samples = [const { Vec::new() }; 4];
            for turn in 0..2 * self.rounds {
                self.scratch.check_interrupt()?;
                let only_lends = turn % 2 == 1;
                let cost = Experiment::Cost {
                    chain: chain.clone(),
                    cores,
                    only_lends,
                    realtime: self.realtime,
                };
                let measured = child::run(cost, self.scratch.folder())?;
                for (row, measured) in samples[2 * usize::from(only_lends)..]
                    .iter_mut()
                    .zip(measured)
                {
                    row.push(measured);
                }
            }
            let names = ["", ", processor", ", lent", ", lent, processor"]
                .map(|suffix| format!("{name}{suffix}"));
            let rows = Rows::of(&names, samples);
            figures.extend(
                [0, 1].map(|row| Some(rows.ratio(&names[row], &names[row + 2])?.at_most(1.1))),
            );
            all.extend(rows.0);
        }
        let title = format!(
            "Paced, {} frames, with spinning and with every block lent",
            self.frames
        );
        Ok(Rows(all).findings(Case::Spinning, title, "µs", figures))
    }

    pub fn file(&self) -> Result<Findings> {
        let title = "lv2apply on a file of 10 s, with MDA Delay".to_owned();
        let unmeasured = |reason: String| {
            Ok(Findings::unmeasured(
                Case::File,
                title.clone(),
                "ms",
                reason,
            ))
        };
        let delay = match Subject::only(MDA_DELAY) {
            Ok(delay) => delay,
            Err(reason) => return unmeasured(reason),
        };
        let targets = [
            Target::original(&delay.plugin),
            self.scratch.wrap_one(&delay, &Settings::default())?,
        ];
        let input = self.scratch.folder().join("noise.au");
        fs::write(&input, noise_file())?;
        let mut samples = [const { Vec::new() }; 2];
        for _ in 0..self.rounds {
            self.scratch.check_interrupt()?;
            for (target, samples) in targets.iter().zip(&mut samples) {
                let start = Instant::now();
                match lv2apply(target, &input).status() {
                    Err(error) if error.kind() == ErrorKind::NotFound => {
                        return unmeasured("lv2apply is not installed.".into());
                    }
                    status => ensure!(
                        status?.success(),
                        "lv2apply fails with {}",
                        target.bundle.display()
                    ),
                }
                samples.push(Samples::of(vec![start.elapsed().as_secs_f64() * 1e3]));
            }
        }
        let rows = Rows::of(&["native".into(), "bridged".into()], samples);
        let ratio = rows
            .ratio("bridged", "native")
            .map(|figure| figure.at_most(1.6));
        Ok(rows.findings(Case::File, title, "ms", [ratio]))
    }
}

fn lv2apply(target: &Target, input: &Path) -> Command {
    let mut command = Command::new("lv2apply");
    command.env("LV2_PATH", target.bundle.parent().unwrap_or(&target.bundle));
    command
        .arg("-i")
        .arg(input)
        .arg("-o")
        .arg(input.with_file_name("applied.au"));
    command.arg(&target.uri).stderr(Stdio::null());
    command
}

/// Stereo noise in the Sun audio format, whose header is six big-endian words.
fn noise_file() -> Vec<u8> {
    const FLOATS: u32 = 6;
    let header = [
        u32::from_be_bytes(*b".snd"),
        24,
        8 * FILE_FRAMES,
        FLOATS,
        48_000,
        2,
    ];
    let samples = Random::new(1).noise(2 * FILE_FRAMES as usize);
    let words = header
        .into_iter()
        .chain(samples.into_iter().map(f32::to_bits));
    words.flat_map(u32::to_be_bytes).collect()
}
