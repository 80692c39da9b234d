//! Checks the machine and the stubs.

use std::path::Path;

use crate::checks::{self, Finding, Level};

/// What the checks found.
pub struct Diagnosis {
    pub findings: Vec<Finding>,
}

impl Diagnosis {
    /// How many findings are of this level.
    pub fn count(&self, level: Level) -> usize {
        let findings = self.findings.iter();
        findings.filter(|finding| finding.level == level).count()
    }
}

/// Runs every check, on the stubs in `stub_folder` and on the search path.
pub fn run(stub_folder: &Path) -> Diagnosis {
    Diagnosis {
        findings: checks::run(stub_folder),
    }
}
