//! Finds the plugin that a user means by a URI or a name.

use crate::alongside::{original_name, original_uri};
use crate::text::printable;

/// How many candidates a message lists.
const SHOWN: usize = 5;

/// Something that can be chosen.
pub struct Candidate {
    /// Its URI.
    pub uri: String,
    /// Its name.
    pub name: String,
}

impl Candidate {
    /// The original, given its own or its stub's URI and name.
    pub fn original(uri: &str, name: &str) -> Self {
        Self {
            uri: original_uri(uri).to_owned(),
            name: original_name(name).to_owned(),
        }
    }
}

/// Which plugins are the candidates.
#[derive(Clone, Copy)]
pub enum Kind {
    /// All that are installed.
    Installed,
    /// Those with a stub.
    Wrapped,
    /// Those in a running host.
    Running,
    /// Those with a crash report.
    Crashed,
}

impl Kind {
    /// What one is called, and the command that shows them all.
    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Installed => ("plugin", "list"),
            Self::Wrapped => ("wrapped plugin", "list"),
            Self::Running => ("running plugin", "status"),
            Self::Crashed => ("crashed plugin", "crashes"),
        }
    }
}

/// [`find`] among originals, where `wanted` may also name a stub alongside one.
pub fn find_original<'a>(
    wanted: &str,
    originals: &'a [Candidate],
    kind: Kind,
) -> Result<&'a str, String> {
    find(original_name(original_uri(wanted)), originals, kind)
}

/// The URI of the one candidate that `wanted` names. The error suggests the nearest.
pub fn find<'a>(wanted: &str, candidates: &'a [Candidate], kind: Kind) -> Result<&'a str, String> {
    let (kind, command) = kind.words();
    let folded = wanted.trim().to_lowercase();
    let tests: [&dyn Fn(&Candidate) -> bool; 3] = [
        &|candidate| candidate.uri == wanted.trim(),
        &|candidate| candidate.name == wanted,
        &|candidate| candidate.name.trim().to_lowercase() == folded,
    ];
    for test in tests {
        let found = distinct(candidates.iter().filter(|candidate| test(candidate)));
        match found[..] {
            [] => {}
            [only] => return Ok(&only.uri),
            _ => {
                let (count, list) = (found.len(), lines(&found));
                return Err(format!(
                    "'{wanted}' is the name of {count} {kind}s. Choose one by its URI:{list}"
                ));
            }
        }
    }
    let mut near: Vec<_> = (candidates.iter())
        .map(|candidate| (closeness(&folded, candidate), candidate))
        .filter(|(closeness, _)| *closeness > 0.5)
        .collect();
    near.sort_by(|first, second| second.0.total_cmp(&first.0));
    let near = distinct(near.into_iter().map(|(_, candidate)| candidate));
    Err(match near.len().min(SHOWN) {
        0 => {
            format!("no {kind} matches '{wanted}'. Run 'lv2bridge {command}' to see what there is.")
        }
        shown => format!(
            "no {kind} matches '{wanted}'. Did you mean:{}",
            lines(&near[..shown])
        ),
    })
}

fn distinct<'a>(candidates: impl Iterator<Item = &'a Candidate>) -> Vec<&'a Candidate> {
    let mut seen = std::collections::HashSet::new();
    candidates
        .filter(|candidate| seen.insert(&candidate.uri))
        .collect()
}

/// Above 1 for a part of the name or URI, and otherwise the share of letters that agree.
fn closeness(wanted: &str, candidate: &Candidate) -> f64 {
    let (name, uri) = (candidate.name.to_lowercase(), candidate.uri.to_lowercase());
    let last_part = uri.rsplit(['/', '#', ':']).next().unwrap_or_default();
    let whole = |text: &str| {
        strsim::normalized_damerau_levenshtein(wanted, text) + f64::from(text.contains(wanted))
    };
    let word = |word| 0.9 * strsim::normalized_damerau_levenshtein(wanted, word);
    let words = name.split_whitespace().chain([last_part]).map(word);
    words.fold(whole(&name).max(whole(&uri)), f64::max)
}

fn lines(candidates: &[&Candidate]) -> String {
    let line =
        |candidate: &&Candidate| format!("\n  {}  {}", printable(&candidate.name), candidate.uri);
    candidates.iter().map(line).collect()
}
