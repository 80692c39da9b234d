//! The cases of `bench`: who takes part in each, and what follows from their samples.

use std::fs;

use anyhow::{Context, Result};
use probe_host::Target;
use shm_protocol::formats::description::{Index, Mode, Port, Settings};
use shm_protocol::formats::machine::Machine;

use super::case::Case;
use super::contenders::{Contenders, Rows, SERIES, SESSION};
use super::experiment::{Chain, Experiment, Link, SAMPLE_RATE};
use super::floor::{Leg, Way};
use super::report::{Figure, Findings};
use crate::selection::Selection;
use crate::trials::subject::{Subject, Subjects};

/// The trivial plugin that the project's targets are stated for.
pub const EG_AMP: &str = "http://lv2plug.in/plugins/eg-amp";
const GROUP: usize = 64;

impl Contenders<'_> {
    pub fn measure(&self, case: Case) -> Result<Findings> {
        match case {
            Case::Paced | Case::BackToBack | Case::NormalPriority | Case::Series => {
                self.handoff(case)
            }
            Case::WordSize => self.word_size(),
            Case::Confined => self.confined(),
            Case::Session => self.session(),
            Case::SharedSeries => self.shared_series(),
            Case::DirectSession => self.direct_session(),
            Case::Spinning => self.spinning(),
            Case::File => self.file(),
            Case::ManyPorts | Case::LargeBuffers => self.heavyweight(case),
            Case::Load => self.load(),
            Case::Memory => self.memory(),
            Case::Idle => self.idle(),
            Case::Recovery => self.recovery(),
            Case::Scaling => self.scaling(),
            Case::Profile => self.profile(),
        }
    }

    fn handoff(&self, case: Case) -> Result<Findings> {
        let count = if case == Case::Series { SERIES } else { 1 };
        let (paced, realtime) = (
            case != Case::BackToBack,
            case != Case::NormalPriority && self.realtime,
        );
        let mut entries = self.contenders(count);
        let bare = [("floor", Way::Floor), ("bare handoff", Way::Inheriting)];
        entries.splice(
            ..0,
            bare.map(|(name, way)| self.bare(name, way, None, count)),
        );
        let rows = self.cycles(entries, paced, realtime)?;
        let p99 = |name| Some(rows.get(name)?.p99);
        let tail = p99("bridged").zip(p99("floor")).map(|(bridged, floor)| {
            Figure::new("bridged / floor at p99", bridged / floor, "times")
        });
        let mut figures = [
            rows.ratio("bridged", "floor"),
            tail,
            rows.ratio("bare handoff", "floor"),
            rows.ratio("bridged", "bare handoff"),
            rows.ratio("against", "bridged"),
        ];
        let target = if paced { 1.5 } else { 0.33 };
        figures[0] = figures[0].take().map(|figure| figure.at_most(target));
        if case == Case::Paced {
            figures[1] = figures[1].take().map(|figure| figure.at_most(2.0));
        }
        let title = format!(
            "{}, {} frames, {} caller{}",
            if paced { "Paced" } else { "Back to back" },
            self.frames,
            if realtime {
                "SCHED_FIFO"
            } else {
                "normal-priority"
            },
            if count > 1 {
                format!(", {count} in series")
            } else {
                String::new()
            },
        );
        Ok(rows.findings(case, title, "µs", figures))
    }

    fn profile(&self) -> Result<Findings> {
        let ways = [
            ("floor", Way::Floor),
            ("bare handoff", Way::Inheriting),
            ("real-time server", Way::RealTime),
            ("normal-priority server", Way::Unraised),
            ("caller pins itself", Way::Yielding),
        ];
        let mut entries = Vec::from(ways.map(|(name, way)| self.bare(name, way, None, 1)));
        entries.push(self.entry("bridged", &self.stub, 1));
        for (name, way) in &ways[..2] {
            for (part, leg) in [("wake", Leg::Wake), ("out", Leg::Out), ("back", Leg::Back)] {
                entries.push(self.bare(&format!("{name}, {part}"), *way, Some(leg), 1));
            }
        }
        let rows = self.cycles(entries, true, true)?;
        let names = ways[1..].iter().map(|(name, _)| *name).chain(["bridged"]);
        let figures: Vec<_> = names.map(|name| rows.ratio(name, "floor")).collect();
        let title = format!(
            "Paced, {} frames, the ways to hand off and their legs",
            self.frames
        );
        Ok(rows.findings(Case::Profile, title, "µs", figures))
    }

    fn session(&self) -> Result<Findings> {
        let rows = self.cycles(
            self.pair(&self.subject, &self.grouped(Mode::Pipelined)?, SESSION),
            true,
            true,
        )?;
        let period = f64::from(self.frames) / SAMPLE_RATE * 1e6;
        let bridged = rows.get("bridged");
        let late = |name: &str| {
            Some(Figure::new(
                format!("late cycles, {name}"),
                rows.get(name)?.late_cycles as f64,
                "cycles",
            ))
        };
        let figures = [
            bridged.map(|row| {
                Figure::new(
                    "share of the period in the host",
                    100.0 * row.median / period,
                    "%",
                )
                .at_most(25.0)
            }),
            bridged.map(|row| Figure::new("cycles timed", row.samples as f64, "cycles")),
            late("native"),
            late("bridged"),
            bridged.map(|row| {
                Figure::new(
                    "turns not taken for live",
                    row.offline_turns.into(),
                    "turns",
                )
            }),
            bridged.map(|row| {
                Figure::new(
                    "missed blocks of each instance",
                    row.missed_blocks,
                    "blocks",
                )
            }),
        ];
        let title = format!(
            "Paced, {} frames, {SESSION} instances in one pipelined group",
            self.frames
        );
        Ok(rows.findings(Case::Session, title, "µs", figures))
    }

    fn heavyweight(&self, case: Case) -> Result<Findings> {
        let largest = |ports: &[Port]| {
            ports
                .iter()
                .map(|port| port.minimum_size as usize)
                .max()
                .unwrap_or(0)
        };
        let weight = |ports: &[Port]| {
            if case == Case::ManyPorts {
                ports.len()
            } else {
                largest(ports)
            }
        };
        let installed = Subjects::of(&Selection {
            all: true,
            ..Selection::default()
        })
        .readable
        .into_iter();
        let loadable = installed.filter(|subject| subject.plugin.machine() == Machine::OWN);
        let heavy = loadable
            .max_by_key(|subject| weight(&subject.plugin.ports))
            .context("no plugin is installed")?;
        let pair = self.pair(
            &heavy,
            &self.scratch.wrap_one(&heavy, &Settings::default())?,
            1,
        );
        let handoff = self.entry("one handoff", &self.stub, 1);
        let rows = self.cycles([pair.clone(), vec![handoff]].concat(), true, true)?;
        let cost = || {
            let allowance = [rows.get("native")?, rows.get("one handoff")?];
            let times = rows.get("bridged")?.times(&allowance);
            Some(Figure::new("bridged / (native + one handoff)", times, "times").at_most(1.1))
        };
        let cost = cost();
        let memory = self.apart(pair, Experiment::Memory)?;
        let extra = memory.median("bridged").zip(memory.median("native"));
        let extra = extra
            .map(|(bridged, native)| Figure::new("memory beyond native", bridged - native, "kB"));
        let (name, ports) = (&heavy.plugin.name, &heavy.plugin.ports);
        let title = format!(
            "Paced, {} frames, {name}: {} ports, the largest of {} bytes",
            self.frames,
            ports.len(),
            largest(ports)
        );
        Ok(rows.findings(case, title, "µs", [cost, extra]))
    }

    fn load(&self) -> Result<Findings> {
        let rows = self.together(self.contenders(1), Experiment::Load)?;
        let time = rows
            .median("bridged")
            .map(|time| Figure::new("bridged", time, "ms").at_most(10.0));
        let figures = [time, rows.ratio("against", "bridged")];
        Ok(rows.findings(
            Case::Load,
            "From opening the library to the end of the first block".into(),
            "ms",
            figures,
        ))
    }

    fn memory(&self) -> Result<Findings> {
        let group = self.grouped(Mode::Direct)?;
        let sets = [
            ("1 alone", self.contenders(1)),
            ("16 alone", self.contenders(SERIES)),
            ("64 in a group", self.pair(&self.subject, &group, GROUP)),
        ];
        let named = sets.into_iter().flat_map(|(set, entries)| {
            entries
                .into_iter()
                .map(move |(name, chain)| (format!("{name}, {set}"), chain))
        });
        let mut rows = self.apart(named.collect(), Experiment::Memory)?;
        let own = self
            .pair(&self.subject, &self.stub, 1)
            .into_iter()
            .map(|(name, chain)| (format!("{name}, 1 alone, without files"), chain));
        rows.0
            .extend(self.apart(own.collect(), Experiment::OwnMemory)?.0);
        let added = |set: &str| {
            // What the native run takes is the measuring host's own buffers and threads.
            let native = rows.median(&format!("native, {set}")).unwrap_or(0.0);
            let bridged = rows.median(&format!("bridged, {set}"))?;
            Some(Figure::new(
                format!("beyond native, {set}"),
                bridged - native,
                "kB",
            ))
        };
        let figures = [
            added("1 alone").map(|figure| figure.at_most(1500.0)),
            added("1 alone, without files"),
            added("16 alone").map(|figure| figure.at_most(1500.0)),
            added("64 in a group").map(|figure| figure.at_most(200.0)),
        ];
        Ok(rows.findings(
            Case::Memory,
            "Memory of each instance, in host and servers together (PSS)".into(),
            "kB",
            figures,
        ))
    }

    fn idle(&self) -> Result<Findings> {
        let mut entries = self.contenders(1);
        entries.push(self.entry(
            "pipelined group of 16",
            &self.grouped(Mode::Pipelined)?,
            SERIES,
        ));
        let rows = self.apart(entries, Experiment::Idle)?;
        let most = rows
            .median("bridged")
            .zip(rows.median("pipelined group of 16"))
            .map(|(alone, group)| alone.max(group));
        let figure = most.map(|most| Figure::new("bridged", most, "a second").at_most(0.0));
        Ok(rows.findings(
            Case::Idle,
            "Wake-ups while active but not run".into(),
            "a second",
            [figure],
        ))
    }

    fn recovery(&self) -> Result<Findings> {
        let rows = self.apart(
            vec![self.entry("bridged", &self.stub, 1)],
            Experiment::Recovery,
        )?;
        let figure = rows
            .median("bridged")
            .map(|time| Figure::new("median", time, "ms").at_most(50.0));
        Ok(rows.findings(
            Case::Recovery,
            "From killing the server to the first block that sounds".into(),
            "ms",
            [figure],
        ))
    }

    fn scaling(&self) -> Result<Findings> {
        let group = self.grouped(Mode::Pipelined)?;
        let long = |name, frames| {
            (
                String::from(name),
                Chain {
                    link: Link::Plugin(self.stub.clone()),
                    count: 1,
                    frames,
                },
            )
        };
        let wide = |name, ports| anyhow::Ok(self.entry(name, &self.widened_amp(ports)?, 1));
        let pairs = [
            (
                [
                    self.entry("30 instances", &self.stub, 30),
                    self.entry("3 instances", &self.stub, 3),
                ],
                true,
            ),
            (
                [
                    self.entry("380 pipelined", &group, 380),
                    self.entry("38 pipelined", &group, 38),
                ],
                true,
            ),
            ([wide("2000 ports", 2000)?, wide("200 ports", 200)?], false),
            ([long("5120 frames", 5120), long("512 frames", 512)], false),
        ];
        let (mut all, mut figures) = (Vec::new(), Vec::new());
        for (pair, paced) in pairs {
            let rows = self.cycles(pair.to_vec(), paced, true)?;
            figures.push(rows.ratio(&pair[0].0, &pair[1].0));
            all.extend(rows.0);
        }
        Ok(Rows(all).findings(
            Case::Scaling,
            "Ten times the work, bridged".into(),
            "µs",
            figures,
        ))
    }

    /// A stub of eg-amp that takes it to have this many ports. The bridge carries the added
    /// controls as it would any others, and eg-amp ignores them.
    fn widened_amp(&self, ports: usize) -> Result<Target> {
        let stub = self.scratch.wrap_one(
            &Subject::only(EG_AMP).map_err(anyhow::Error::msg)?,
            &Settings::default(),
        )?;
        let entry = Index::read(&stub.bundle)
            .map_err(anyhow::Error::msg)?
            .plugins
            .pop()
            .context("eg-amp's stub is empty")?;
        let mut plugin = entry.read(&stub.bundle).map_err(anyhow::Error::msg)?;
        let added = |index| Port {
            symbol: format!("added{index}"),
            output: index % 4 == 0,
            ..Port::default()
        };
        plugin.ports.extend((plugin.ports.len()..ports).map(added));
        fs::write(stub.bundle.join(entry.file), serde_json::to_vec(&plugin)?)?;
        Ok(Target {
            ports: plugin.ports,
            ..stub
        })
    }
}
