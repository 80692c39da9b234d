//! What `verify` found, as text and as JSON.

use std::path::PathBuf;
use std::time::Duration;

use serde::Serialize;
use shm_protocol::formats::description::{Mode, Plugin, Settings};

use super::verdict::Verdict;
use crate::catalog::Original;
use crate::terminal::{printable, say};

#[derive(Serialize)]
pub struct Report {
    mode: Mode,
    group: Option<String>,
    seconds: f64,
    pub summary: Summary,
    plugins: Vec<Entry>,
}

/// How many plugins got each verdict.
#[derive(Default, Serialize)]
pub struct Summary {
    identical: usize,
    repaired: usize,
    not_repeatable: usize,
    fails_natively: usize,
    pub differs: usize,
    pub not_checked: usize,
}

#[derive(Serialize)]
pub struct Entry {
    uri: String,
    name: String,
    #[serde(serialize_with = "shm_protocol::formats::path_bytes::serialize")]
    bundle: PathBuf,
    bits: Option<u8>,
    #[serde(flatten)]
    verdict: Verdict,
}

impl Entry {
    pub fn new(plugin: &Plugin, verdict: Verdict) -> Self {
        let Plugin {
            uri,
            name,
            bundle,
            bits,
            ..
        } = plugin.clone();
        Self {
            uri,
            name,
            bundle,
            bits: Some(bits),
            verdict,
        }
    }

    pub fn unreadable(Original { uri, bundle }: Original, cause: String) -> Self {
        Self {
            name: uri.clone(),
            uri,
            bundle,
            bits: None,
            verdict: Verdict::NotChecked { cause },
        }
    }

    fn print(&self) {
        let (label, detail) = match &self.verdict {
            Verdict::Identical => ("identical", None),
            Verdict::Repaired { cause, .. } => {
                ("repaired", Some(format!("{cause}. All else is identical.")))
            }
            Verdict::NotRepeatable {
                cause, compared, ..
            } => {
                let percent = (100.0 * compared).floor();
                (
                    "not repeatable",
                    Some(format!(
                        "Natively it {cause}. {percent}% of its output could be compared, and matches."
                    )),
                )
            }
            Verdict::FailsNatively {
                cause,
                matches_when_gentle: false,
            } => ("fails natively", Some(cause.clone())),
            Verdict::FailsNatively { cause, .. } => (
                "fails natively",
                Some(format!(
                    "{cause}. With even blocks and default settings it runs, and matches."
                )),
            ),
            Verdict::Differs { cause, .. } => ("DIFFERS", Some(cause.clone())),
            Verdict::NotChecked { cause } => ("not checked", Some(cause.clone())),
        };
        say(printable(&format!(
            "{label:15} {} <{}>",
            self.name, self.uri
        )));
        if let Some(detail) = detail {
            say(printable(&format!("{:15} {detail}", "")));
        }
    }
}

impl Report {
    pub fn new(settings: Settings, mut plugins: Vec<Entry>, time: Duration) -> Self {
        plugins.sort_by(|a, b| (&a.uri, a.bits).cmp(&(&b.uri, b.bits)));
        let mut summary = Summary::default();
        for entry in &plugins {
            *match entry.verdict {
                Verdict::Identical => &mut summary.identical,
                Verdict::Repaired { .. } => &mut summary.repaired,
                Verdict::NotRepeatable { .. } => &mut summary.not_repeatable,
                Verdict::FailsNatively { .. } => &mut summary.fails_natively,
                Verdict::Differs { .. } => &mut summary.differs,
                Verdict::NotChecked { .. } => &mut summary.not_checked,
            } += 1;
        }
        Self {
            mode: settings.mode,
            group: settings.group,
            seconds: time.as_secs_f64(),
            summary,
            plugins,
        }
    }

    /// How many plugins got a verdict other than "not checked".
    pub fn judged(&self) -> usize {
        self.plugins.len() - self.summary.not_checked
    }

    /// Prints each plugin and the totals. With `briefly`, identical plugins are only counted.
    pub fn print(&self, briefly: bool) {
        let shown = |entry: &&Entry| !(briefly && matches!(entry.verdict, Verdict::Identical));
        self.plugins.iter().filter(shown).for_each(Entry::print);
        let Summary {
            identical,
            repaired,
            not_repeatable,
            fails_natively,
            differs,
            not_checked,
        } = self.summary;
        say(format!(
            "\n{identical} identical, {repaired} repaired, {not_repeatable} not repeatable, \
             {fails_natively} failing natively, {not_checked} not checked, {differs} different, in {:.0} s",
            self.seconds
        ));
    }
}
