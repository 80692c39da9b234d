//! Plays one scenario for `lv2bridge verify`, in the folder that it is started in.

use std::process::ExitCode;

fn main() -> ExitCode {
    match probe_host::trial::serve() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("{error}");
            ExitCode::FAILURE
        }
    }
}
