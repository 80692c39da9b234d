//! What `doctor` checks. No check changes a stub.

mod files;
mod finding;
pub mod lilv;
mod machine;
mod sandboxes;
mod servers;
mod stubs;

use std::path::Path;

pub use finding::{Finding, Level};

use crate::catalog::Catalog;

/// Checks the machine, and the stubs in `stub_folder` and on the search path.
pub fn run(stub_folder: &Path) -> Vec<Finding> {
    let catalog = Catalog::scan(&[], Some(stub_folder));
    let mut findings = vec![stubs::search_path(&catalog, stub_folder)];
    if !catalog.stubs.is_empty() {
        findings.extend(stubs::freshness(&catalog));
        findings.extend(lilv::precedence(&catalog));
        findings.extend(stubs::libraries(&catalog));
    }
    findings.extend(lilv::scans(&catalog));
    findings.extend(sandboxes::flatpak(&catalog));
    findings.extend(sandboxes::services(&catalog));
    findings.push(lilv::version(&catalog));
    findings.extend(machine::mounts(&catalog, stub_folder));
    findings.extend(machine::limits());
    findings.extend(servers::play(&catalog, stub_folder));
    findings.push(files::folder());
    findings
}
