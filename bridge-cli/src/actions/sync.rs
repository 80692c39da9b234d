//! Rebuilds stubs after an upgrade, and removes those whose original is gone.

use std::path::{Path, PathBuf};

use rayon::prelude::*;

use crate::catalog::Catalog;
use crate::stub::{Folder, Plan, Rebuilt};

/// What became of one stub bundle.
pub struct Synced {
    /// Its path.
    pub folder: PathBuf,
    /// Whether any of its plugins is still installed.
    pub remains: bool,
    pub rebuilt: Rebuilt,
}

/// Syncs every stub bundle in a folder. Returns `None` if there is no such folder.
pub fn run(path: &Path) -> anyhow::Result<Option<Vec<Synced>>> {
    run_on(path, |_, _| true)
}

/// The same for the bundles that `doctor` would call stale, which spares loading every plugin's binary.
pub fn run_on_stale(path: &Path) -> anyhow::Result<Option<Vec<Synced>>> {
    run_on(path, |plan, catalog| !plan.is_current(catalog))
}

fn run_on(
    path: &Path,
    is_wanted: fn(&Plan, &Catalog) -> bool,
) -> anyhow::Result<Option<Vec<Synced>>> {
    if !path.exists() {
        return Ok(None);
    }
    let folder = Folder::open(path)?;
    let catalog = Catalog::scan(&[], Some(path));
    let sync = |plan: Plan| {
        // A stub that cannot be read may be a later release's, so it is not taken for an empty one.
        let rebuilt = match plan.earlier.iter().find_map(|stub| stub.damage.as_ref()) {
            Some(damage) => Rebuilt {
                failure: Some(damage.trim_end_matches('.').to_owned()),
                ..Rebuilt::default()
            },
            None => plan.carry_out(&catalog, &folder),
        };
        Synced {
            remains: plan.kept().count() > rebuilt.orphans.len(),
            folder: plan.folder,
            rebuilt,
        }
    };
    let plans = Plan::all(&catalog, path, Vec::new());
    Ok(Some(
        plans
            .into_par_iter()
            .filter(|plan| is_wanted(plan, &catalog))
            .map(sync)
            .collect(),
    ))
}
