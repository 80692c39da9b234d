//! Mounts and resource limits.

use std::collections::BTreeSet;
use std::path::Path;

use indicatif::BinaryBytes;
use nix::sys::resource::{RLIM_INFINITY, Resource, getrlimit};
use nix::sys::statvfs::{FsFlags, statvfs};

use super::finding::{Check, Finding, Level};
use crate::catalog::Catalog;

/// What hosts and JACK commonly ask for lies below this.
const USUAL_PRIORITY: libc::rlim_t = 70;
/// A host that locks all its memory needs about this much for a modest session.
const USUAL_LOCKED: libc::rlim_t = 256 << 20;

/// Whether code at this path, which need not exist yet, may not be run.
pub fn is_noexec(path: &Path) -> bool {
    let mount = path.ancestors().find_map(|folder| statvfs(folder).ok());
    mount.is_some_and(|mount| mount.flags().contains(FsFlags::ST_NOEXEC))
}

pub fn mounts(catalog: &Catalog, stub_folder: &Path) -> Vec<Finding> {
    let stub_folders = catalog.stubs.iter().filter_map(|stub| stub.folder.parent());
    let originals = (catalog.wrapped()).filter_map(|(_, plugin)| plugin.binary.parent());
    let move_stubs = "Wrap into a folder on another mount with --into, and put that on LV2_PATH";
    let folders: BTreeSet<_> = (stub_folders.chain([stub_folder]))
        .map(|folder| (folder, move_stubs))
        .chain(originals.map(|folder| {
            (
                folder,
                "Move the plugin to another mount, and wrap it again",
            )
        }))
        .collect();
    let found = folders
        .into_iter()
        .filter(|(folder, _)| is_noexec(folder))
        .map(|(folder, remedy)| {
            let message = format!(
                "{} is on a noexec mount, so nothing in it can run",
                folder.display()
            );
            Check::Noexec.found(
                Level::Problem,
                message,
                format!("{remedy}, or mount it with exec"),
            )
        });
    Check::Noexec.or_ok(
        found.collect(),
        "No stub or wrapped plugin is on a noexec mount",
    )
}

pub fn limits() -> [Finding; 2] {
    let soft = |resource| getrlimit(resource).map_or(0, |(soft, _)| soft);
    let (priority, locked) = (
        soft(Resource::RLIMIT_RTPRIO),
        soft(Resource::RLIMIT_MEMLOCK),
    );
    let shown = |limit, text: String| {
        if limit == RLIM_INFINITY {
            "unlimited".to_owned()
        } else {
            text
        }
    };
    let priority_text = format!(
        "The real-time priority limit (rtprio) is {}",
        shown(priority, priority.to_string())
    );
    #[allow(
        clippy::useless_conversion,
        reason = "a limit has 32 bits on some targets"
    )]
    let locked_text = format!(
        "The locked-memory limit (memlock) is {}",
        shown(locked, BinaryBytes(locked.into()).to_string())
    );
    [
        limit(
            Check::RealTime,
            priority_text,
            priority >= USUAL_PRIORITY,
            "rtprio 95",
        ),
        limit(
            Check::Memlock,
            locked_text,
            locked >= USUAL_LOCKED,
            "memlock unlimited",
        ),
    ]
}

fn limit(check: Check, message: String, is_enough: bool, setting: &str) -> Finding {
    if is_enough {
        check.ok(message)
    } else if nix::unistd::geteuid().is_root() {
        check.ok(message + ", which does not bind root")
    } else {
        let remedy = format!(
            "Put '@audio - {setting}' in /etc/security/limits.d/audio.conf, join the audio group, and log in again"
        );
        check.found(
            Level::Warning,
            message + ". Plugins run, but may drop out under load",
            remedy,
        )
    }
}
