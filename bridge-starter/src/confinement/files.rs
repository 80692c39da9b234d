//! The Landlock rules: which files a confined server may read and write from the start.

use std::path::PathBuf;

use landlock::{
    ABI, Access, AccessFs, BitFlags, PathBeneath, PathFd, Ruleset, RulesetAttr, RulesetCreatedAttr,
    RulesetError, RulesetStatus, Scope,
};
use shm_protocol::rpc::launch::Rights;

/// The newest version whose rights are used. The seccomp filter makes up for an older one.
const VERSION: ABI = ABI::V6;

/// Holds this process to `rights`, and lets it read some `more` files. The error is the cause.
pub fn restrict(rights: &Rights, more: &[PathBuf]) -> Result<(), String> {
    match apply(rights, more).map_err(|error| error.to_string())? {
        RulesetStatus::NotEnforced => Err(
            "this kernel or sandbox has no Landlock. It takes Linux 5.13, with landlock in the lsm= boot parameter".to_owned(),
        ),
        RulesetStatus::FullyEnforced | RulesetStatus::PartiallyEnforced => Ok(()),
    }
}

fn apply(rights: &Rights, more: &[PathBuf]) -> Result<RulesetStatus, RulesetError> {
    let (all, read) = (AccessFs::from_all(VERSION), AccessFs::from_read(VERSION));
    // A link of the plugin's could lead the host or the stub to any file.
    let write = all & !(AccessFs::MakeSym | AccessFs::MakeChar | AccessFs::MakeBlock);
    let rule = |(path, access): (&PathBuf, BitFlags<AccessFs>)| {
        let access = if path.is_dir() {
            access
        } else {
            access & AccessFs::from_file(VERSION)
        };
        // What is not there cannot be reached.
        Some(Ok::<_, RulesetError>(PathBeneath::new(
            PathFd::new(path).ok()?,
            access,
        )))
    };
    let readable = rights.read.iter().chain(more).map(|path| (path, read));
    let writable = rights.write.iter().map(|path| (path, write));
    let ruleset = Ruleset::default()
        .handle_access(all)?
        .scope(Scope::from_all(VERSION))?
        .create()?;
    Ok(ruleset
        .add_rules(readable.chain(writable).filter_map(rule))?
        .restrict_self()?
        .ruleset)
}
