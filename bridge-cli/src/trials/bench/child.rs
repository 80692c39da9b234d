//! Running an experiment in a new process of this same program, over ipc-channel.

use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::{env, io, thread};

use anyhow::{Context, Result, anyhow};
use ipc_channel::ipc::{self, IpcOneShotServer, IpcSender};
use nix::sys::prctl::set_pdeathsig;
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::sys::signal::Signal;

use super::experiment::{Experiment, Samples};

/// The hidden command that calls [`serve`].
pub const COMMAND: &str = "bench-child";

type Answer = Result<Vec<Samples>, String>;
/// The child's first message: where to send its work. Nothing, if it ended before it could say.
type Greeting = Option<IpcSender<(Experiment, IpcSender<Answer>)>>;

/// Runs `experiment` in a child whose crash reports and files go to `state_folder`.
pub fn run(experiment: Experiment, state_folder: &std::path::Path) -> Result<Vec<Samples>> {
    let (server, name) = IpcOneShotServer::<Greeting>::new()?;
    let mut command = Command::new(env::current_exe()?);
    command
        .args([COMMAND, &name])
        .env("XDG_STATE_HOME", state_folder)
        .env("XDG_DATA_HOME", state_folder)
        .stdin(Stdio::null());
    // What a plugin prints must not end up in the JSON.
    command.stdout(io::stderr().as_fd().try_clone_to_owned()?);
    // SAFETY: it makes one system call, which is safe between fork and exec.
    unsafe { command.pre_exec(|| Ok(set_pdeathsig(Signal::SIGKILL)?)) };
    let mut child = command
        .spawn()
        .context("cannot start a measuring process")?;
    let reaper = thread::spawn(move || {
        let status = child.wait();
        // Ends the wait for a greeting that never came.
        let _ = IpcSender::<Greeting>::connect(name).map(|sender| sender.send(None));
        status
    });
    let answer = server.accept().ok().and_then(|(_, work)| {
        let (sender, receiver) = ipc::channel().ok()?;
        work?.send((experiment, sender)).ok()?;
        receiver.recv().ok()
    });
    let status = reaper
        .join()
        .map_err(|_| anyhow!("lost the measuring process"))??;
    let answer = answer.with_context(|| {
        format!(
            "the measuring process ended with {status}. Try each plugin with 'lv2bridge verify'."
        )
    })?;
    answer.map_err(|cause| anyhow!(cause))
}

/// The child's end.
pub fn serve(name: String) -> Result<()> {
    // Hundreds of servers need more descriptors than the usual soft limit.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
    let (sender, receiver) = ipc::channel()?;
    IpcSender::<Greeting>::connect(name)?.send(Some(sender))?;
    let (experiment, answer) = receiver.recv()?;
    Ok(answer.send(experiment.run().map_err(|error| format!("{error:#}")))?)
}
