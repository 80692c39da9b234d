//! `lv2bridge manual`, which packages are built with.

use std::fs;
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Context;
use clap_complete::Shell;

/// Writes the man pages and shell completions
#[derive(clap::Args)]
pub struct Arguments {
    /// The folder to write below, such as /usr/share
    share: PathBuf,
}

/// Runs the command.
pub fn run(arguments: &Arguments, mut program: clap::Command) -> anyhow::Result<ExitCode> {
    let folder = |below: &str| {
        let path = arguments.share.join(below);
        fs::create_dir_all(&path).with_context(|| format!("cannot create {}", path.display()))?;
        anyhow::Ok(path)
    };
    clap_mangen::generate_to(program.clone(), folder("man/man1")?)?;
    for (shell, below, name) in [
        (Shell::Bash, "bash-completion/completions", "lv2bridge"),
        (Shell::Fish, "fish/vendor_completions.d", "lv2bridge.fish"),
        (Shell::Zsh, "zsh/site-functions", "_lv2bridge"),
    ] {
        let mut script = Vec::new();
        clap_complete::generate(shell, &mut program, "lv2bridge", &mut script);
        fs::write(folder(below)?.join(name), script)?;
    }
    Ok(ExitCode::SUCCESS)
}
