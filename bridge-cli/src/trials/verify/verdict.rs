//! Judging one plugin: which runs are made, and what is concluded from them.
//!
//! One native and one bridged run settle most plugins. After a mismatch, the plugin is run natively
//! under one changed condition after another, until native runs disagree early enough to account for
//! the mismatch. Whatever they still agree on, the bridge must match. The last conditions change the
//! memory that the plugin does not own, which is alike in all ordinary runs and different in a server.

use std::time::{Duration, Instant};
use std::{io, thread};

use probe_host::Target;
use probe_host::trial::{
    Conditions, Difference, Failure, Halt, Heap, Outcome, Reference, Repair, Runner, Scenario,
    Trace,
};
use serde::Serialize;

/// What `verify` concludes.
#[derive(Clone, Debug, Serialize)]
#[serde(tag = "verdict", rename_all = "kebab-case")]
pub enum Verdict {
    /// Every output is the same to the bit.
    Identical,
    /// The plugin stamps events in a way that LV2 forbids. The bridge moves those as it documents,
    /// and every other bit is the same.
    Repaired {
        cause: String,
        #[serde(flatten)]
        first: Repair,
    },
    /// Native runs disagree with each other, and the bridged run matches all that they agree on.
    NotRepeatable {
        cause: String,
        /// The outputs on which they disagree.
        ports: Vec<String>,
        /// The share of the output that could still be compared.
        compared: f64,
    },
    /// The plugin crashes, hangs, damages memory or does not load without the bridge.
    FailsNatively {
        cause: String,
        /// Whether it bears a gentler scenario, in which the bridge made no difference.
        matches_when_gentle: bool,
    },
    /// The bridge changes the result.
    Differs {
        cause: String,
        #[serde(flatten)]
        first: Option<Difference>,
    },
    /// No comparison could be made.
    NotChecked { cause: String },
}

impl Verdict {
    fn bridge_failed(cause: impl std::fmt::Display) -> Self {
        Self::Differs {
            cause: format!("bridged, {cause}"),
            first: None,
        }
    }

    fn repaired(first: Repair) -> Self {
        let Repair { port, stamp, frame } = &first;
        let cause = format!(
            "{port} has an event out of order or outside its block, which moves from frame {stamp} to {frame}"
        );
        Self::Repaired { cause, first }
    }

    fn differs(first: Difference) -> Self {
        let Difference {
            port,
            frame,
            native,
            bridged,
        } = &first;
        let cause = format!("{port} at frame {frame} is {native} natively and {bridged} bridged");
        Self::Differs {
            cause,
            first: Some(first),
        }
    }
}

/// With this heap, a plugin that reads memory before writing it gives one result in any process.
const CALM: Conditions = Conditions {
    heap: Heap::Cleared,
    dirty_stack: false,
    dirty_outputs: false,
    slow: false,
    one_core: false,
    halt: None,
};

const VARIES: &str = "varies from run to run";
const CLOCK: &str = "depends on the time of day";
const TIMING: &str = "depends on the timing of its own threads";
const HEAP: &str = "reads uninitialised heap memory";
const FOREIGN: &str = "reads memory that it does not own";

/// What fills that memory. As a float it is a small number, a NaN, which shows even where it is
/// multiplied by zero, and zero.
const FOREIGN_PATTERNS: [u8; 3] = [0x3D, 0xFF, 0];

/// The native runs that follow a mismatch, each with what it shows if it turns out differently.
const PROBES: [(Conditions, &str); 7] = [
    (CALM, VARIES),
    (CALM, CLOCK),
    (Conditions { slow: true, ..CALM }, TIMING),
    (
        Conditions {
            one_core: true,
            ..CALM
        },
        TIMING,
    ),
    (
        Conditions {
            dirty_stack: true,
            ..CALM
        },
        "reads uninitialised stack memory",
    ),
    (
        Conditions {
            dirty_outputs: true,
            ..CALM
        },
        "leaves part of its output unwritten",
    ),
    (CALM, VARIES),
];

/// How often the probes are gone through for a plugin that has already disagreed with itself.
const ROUNDS: u32 = 4;
/// On a busy machine, a bridged run can give a plugin's threads more time than even the slow probe does. So
/// each round ends with a run that halts just before the mismatch: for this long, doubled each time.
const HALT: Duration = Duration::from_secs(1);

/// The runs of one plugin.
pub struct Trial<'a> {
    /// Runs the original.
    pub native: Runner,
    /// Runs the stub.
    pub bridged: Runner,
    /// The stub.
    pub stub: &'a Target,
    /// The latency that the bridge should add and report.
    pub delay: u32,
}

impl Trial<'_> {
    /// Judges the plugin of `scenario`. An error is not the plugin's or the bridge's doing.
    pub fn judge(&self, scenario: &Scenario) -> io::Result<Verdict> {
        let failure = match self.compare(scenario)? {
            Ok(verdict) => return Ok(verdict),
            Err(failure) => failure,
        };
        let gentle = scenario.gentle();
        let matches_when_gentle = match self.compare(&gentle)? {
            Ok(differs @ Verdict::Differs { .. }) => return Ok(differs),
            Ok(_) => true,
            // The plugin fails either way, but it must not take the host along.
            Err(_) => match self.run_bridged(&gentle)? {
                Err(Failure::Died(cause)) if !cause.starts_with("hung") => {
                    return Ok(Verdict::bridge_failed(format!("the host {cause}")));
                }
                _ => false,
            },
        };
        Ok(Verdict::FailsNatively {
            cause: failure.to_string(),
            matches_when_gentle,
        })
    }

    fn run_bridged(&self, scenario: &Scenario) -> io::Result<Outcome> {
        self.bridged.run(&Scenario {
            target: self.stub.clone(),
            ..scenario.clone()
        })
    }

    /// What is wrong with a bridged run, if anything.
    fn fault(&self, reference: &Reference, bridged: &Outcome) -> Option<Verdict> {
        match bridged {
            Err(Failure::NotLoaded(cause)) => Some(Verdict::bridge_failed(cause)),
            Err(Failure::Died(cause)) => Some(Verdict::bridge_failed(format!("the host {cause}"))),
            Ok(Trace {
                bridge_failure: Some(cause),
                ..
            }) => Some(Verdict::bridge_failed(cause)),
            Ok(trace) => reference
                .first_difference(trace, self.delay)
                .map(Verdict::differs),
        }
    }

    /// The inner error is the failure of a native run.
    fn compare(&self, scenario: &Scenario) -> io::Result<Result<Verdict, Failure>> {
        let mut native = match self.native.run(scenario)? {
            Ok(trace) => trace,
            Err(failure) => return Ok(Err(failure)),
        };
        let scenario = Scenario {
            urids: native.urids.clone(),
            ..scenario.clone()
        };
        let bridged = self.run_bridged(&scenario)?;
        let fault = |native: &Trace| self.fault(&Reference::new(native.clone()), &bridged);
        let Some(difference) = fault(&native) else {
            return Ok(Ok(Verdict::Identical));
        };
        let difference = match native
            .repair(self.delay)
            .map(|first| (first, fault(&native)))
        {
            Some((first, None)) => return Ok(Ok(Verdict::repaired(first))),
            Some((_, Some(remaining))) => remaining,
            None => difference,
        };
        match self.investigate(&scenario, &native, difference) {
            Ok(verdict) => Ok(Ok(verdict)),
            Err(Interruption::Native(failure)) => Ok(Err(failure)),
            Err(Interruption::System(error)) => Err(error),
        }
    }

    fn investigate(
        &self,
        scenario: &Scenario,
        first: &Trace,
        fault: Verdict,
    ) -> Result<Verdict, Interruption> {
        let under = |conditions| Scenario {
            conditions,
            ..scenario.clone()
        };
        let native = |conditions| {
            let outcome = self.native.run(&under(conditions))?;
            let mut trace =
                outcome.map_err(|failure| Interruption::Native(explain(failure, conditions)))?;
            trace.repair(self.delay);
            Ok::<_, Interruption>(trace)
        };
        let calm = native(CALM)?;
        let calm_ended = Instant::now();
        let mut reference = Reference::new(calm.clone());
        let mut causes = Vec::new();
        let mut bridged = self.run_bridged(&under(CALM))?;

        if self.fault(&reference, &bridged).is_none() {
            // With a cleared heap all is equal. That excuses the first run only if the heap matters.
            let filled = |heap| native(Conditions { heap, ..CALM });
            if reference.admit(&filled(Heap::Dirty)?) || reference.admit(&filled(Heap::NotANumber)?)
            {
                return Ok(Verdict::NotRepeatable {
                    cause: HEAP.into(),
                    ports: reference.unsteady(),
                    compared: 1.0,
                });
            }
        }
        // The first mismatch needs an excuse too, so the plugin must disagree with itself somewhere.
        let mut unsteady = Reference::new(calm).admit(first);
        for round in 0..ROUNDS {
            for (conditions, cause) in PROBES {
                if cause == CLOCK {
                    thread::sleep(Duration::from_secs(1).saturating_sub(calm_ended.elapsed()));
                }
                if reference.admit(&native(conditions)?) && !causes.contains(&cause) {
                    causes.push(cause);
                    unsteady = true;
                }
                if !causes.is_empty() && self.fault(&reference, &bridged).is_none() {
                    return Ok(not_repeatable(&reference, causes[0]));
                }
            }
            for pattern in FOREIGN_PATTERNS.into_iter().filter(|_| round == 0) {
                let heap = Heap::Spaced(pattern);
                if reference.admit(&native(Conditions { heap, ..CALM })?) {
                    causes.push(FOREIGN);
                    unsteady = true;
                    if self.fault(&reference, &bridged).is_none() {
                        return Ok(not_repeatable(&reference, causes[0]));
                    }
                }
            }
            if let Some(Verdict::Differs {
                first: Some(Difference { frame, .. }),
                ..
            }) = self.fault(&reference, &bridged).or(Some(fault.clone()))
            {
                let length = HALT * (1 << round);
                let halt = Some(Halt { frame, length });
                if reference.admit(&native(Conditions { halt, ..CALM })?) {
                    causes.push(TIMING);
                    unsteady = true;
                    if self.fault(&reference, &bridged).is_none() {
                        return Ok(not_repeatable(&reference, causes[0]));
                    }
                }
            }
            if !unsteady {
                break;
            }
            if round == 0 && reference.admit(first) && causes.is_empty() {
                causes.push(VARIES);
            }
            // Chance may have parted this run from the native ones sooner than it parted them.
            if self.fault(&reference, &bridged).is_some() {
                bridged = self.run_bridged(&under(CALM))?;
            }
        }
        let verdict = match (self.fault(&reference, &bridged), causes.first()) {
            (None, Some(cause)) => not_repeatable(&reference, cause),
            (remaining, _) => remaining.unwrap_or(fault),
        };
        if let Verdict::Differs { first: None, .. } = verdict {
            // A stray read is a crash only where nothing happens to be mapped, which may be in a server.
            let heap = Heap::Fenced;
            native(Conditions { heap, ..CALM })?;
        }
        Ok(verdict)
    }
}

/// Says why a plugin that bears an ordinary heap fails with this one.
fn explain(failure: Failure, conditions: Conditions) -> Failure {
    match (conditions.heap, failure) {
        (Heap::Spaced(_) | Heap::Fenced, Failure::Died(cause)) if cause.starts_with("crashed") => {
            Failure::Died(format!("uses memory that it does not own, and {cause}"))
        }
        (_, failure) => failure,
    }
}

fn not_repeatable(reference: &Reference, cause: &str) -> Verdict {
    Verdict::NotRepeatable {
        cause: cause.into(),
        ports: reference.unsteady(),
        compared: reference.trusted_share(),
    }
}

enum Interruption {
    Native(Failure),
    System(io::Error),
}

impl From<io::Error> for Interruption {
    fn from(error: io::Error) -> Self {
        Self::System(error)
    }
}
