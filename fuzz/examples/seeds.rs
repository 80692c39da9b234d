//! Writes each target's seeds into its folder below the one that the argument names.

use std::path::PathBuf;
use std::{env, fs, io};

use lv2bridge_stub::fuzzing::{message_seeds, shared_memory_seeds};

fn main() -> io::Result<()> {
    let corpus = PathBuf::from(env::args_os().nth(1).unwrap_or("corpus".into()));
    for (target, seeds) in [
        ("messages", message_seeds()),
        ("shared_memory", shared_memory_seeds()),
    ] {
        fs::create_dir_all(corpus.join(target))?;
        for (number, seed) in seeds.iter().enumerate() {
            fs::write(corpus.join(target).join(format!("seed-{number}")), seed)?;
        }
    }
    Ok(())
}
