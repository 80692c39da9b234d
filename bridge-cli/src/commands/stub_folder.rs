//! The option that names the folder of the stubs.

use std::env;
use std::path::PathBuf;

use anyhow::Context;

use crate::search_path::absolute;

/// The `--into` option.
#[derive(clap::Args)]
pub struct StubFolder {
    /// The folder of the stubs [default: ~/.lv2]
    #[arg(long, value_name = "DIR", value_hint = clap::ValueHint::DirPath)]
    into: Option<PathBuf>,
}

impl StubFolder {
    /// The folder that was asked for, if one was.
    pub fn given(&self) -> Option<PathBuf> {
        self.into.as_deref().map(absolute)
    }

    /// The folder that was asked for, or the default.
    pub fn folder(&self) -> anyhow::Result<PathBuf> {
        let folder = (self.into.clone())
            .or_else(|| Some(env::home_dir()?.join(".lv2")))
            .context("there is no home folder. Name a folder with --into")?;
        Ok(absolute(&folder))
    }
}
