//! The real plugins on which tests run in bulk.

use std::env;
use std::path::{Path, PathBuf};

use crate::{Run, SYSTEM_PLUGINS, Sandbox};

/// If this is set to `all`, the corpus is every installed bundle, whichever packages a test names.
const CORPUS_VARIABLE: &str = "LV2BRIDGE_CORPUS";

/// The packages of plugins that each such test takes. They are fixed, so that its result does not
/// depend on what else is installed.
pub const CORPUS: [&str; 8] = [
    "lv2-examples",
    "mda-lv2",
    "x42-plugins",
    "dpf-plugins-lv2",
    "swh-lv2",
    "calf-plugins",
    "lsp-plugins-lv2",
    "guitarix-lv2",
];

/// All but the last two, which take most of the time. Tests with `long_run` in their names take those.
pub const LIGHT_CORPUS: &[&str] = CORPUS.split_at(6).0;
/// Those two.
pub const HEAVY_CORPUS: &[&str] = CORPUS.split_at(6).1;

impl Sandbox {
    /// Adds LV2's own vocabulary and the bundles of these Debian packages to an empty sandbox.
    pub fn add_corpus(&self, packages: &[&str]) {
        let bundles = match env::var(CORPUS_VARIABLE).unwrap_or_default().as_str() {
            "" => self.bundles_of(packages),
            "all" => installed_bundles(),
            other => panic!("{CORPUS_VARIABLE} is '{other}'. Set it to 'all', or unset it."),
        };
        for bundle in bundles.iter().filter(|bundle| bundle.is_dir()) {
            self.add_bundle(bundle);
        }
    }

    fn bundles_of(&self, packages: &[&str]) -> Vec<PathBuf> {
        let mut dpkg = self.command("dpkg");
        let files = dpkg
            .args(["--listfiles", "lv2-dev"])
            .args(packages)
            .succeed();
        let paths = files.lines().map(PathBuf::from);
        paths
            .filter(|path| path.parent() == Some(SYSTEM_PLUGINS.as_ref()))
            .collect()
    }
}

fn installed_bundles() -> Vec<PathBuf> {
    let entries = Path::new(SYSTEM_PLUGINS).read_dir().unwrap();
    entries.map(|entry| entry.unwrap().path()).collect()
}
