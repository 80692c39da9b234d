//! The starter: the program between a stub and a server that needs an emulator, a launcher or confinement.
//!
//! It is built for the host's machine, and keeps all of that out of the host's process. With only an
//! [emulator](emulation) it becomes the server. Otherwise it stays as the [`parent`] of the launcher or
//! the server. A server that it [confines](confinement) then asks its [`broker`] for what the kernel's
//! fixed rules cannot give.
//!
//! [`shm_protocol::rpc::launch`] says how it is run.

mod broker;
mod confinement;
mod emulation;
mod parent;
mod sys;

use std::convert::Infallible;
use std::env;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use shm_protocol::rpc::channel::{Channel, Forever};
use shm_protocol::rpc::launch::{self, Launch, PROGRAM_FD, REFUSAL_START};
use shm_protocol::shm::handed::Handed;

use crate::parent::Parent;
use crate::sys::Inherited;

fn main() {
    refuse(start())
}

fn refuse(Err(cause): Result<Infallible, String>) -> ! {
    eprintln!("{REFUSAL_START}{cause}");
    sys::exit(125)
}

fn start() -> Result<Infallible, String> {
    let mut arguments = env::args_os().skip(1);
    let launch = env::var(launch::VARIABLE)
        .ok()
        .and_then(|json| serde_json::from_str::<Launch>(&json).ok());
    let (launch, path) =
        (launch.zip(arguments.next())).ok_or("only lv2bridge runs this program")?;
    let mut inherited = Inherited::take(&launch);
    let server = reachable(path.into(), &mut inherited.program);
    let words = emulation::command_line(&launch, &server)?;
    let mut all = (launch.launcher.iter().map(Into::into))
        .chain(words.words)
        .chain(arguments);
    let mut command = Command::new(all.next().unwrap_or_default());
    command
        .args(all)
        .envs(words.variables)
        .env_remove(launch::VARIABLE);
    if !launch.starter_stays() {
        return run(command);
    }
    let parent = if launch.launcher.is_empty() {
        ""
    } else {
        launch::LAUNCHER
    };
    command.env(launch::PARENT_VARIABLE, parent);
    stay(
        &launch,
        command,
        &[words.programs, vec![server]].concat(),
        inherited,
    )
}

/// A path to the server that the stub has `held` open. The descriptor is kept only if the path needs it.
fn reachable(path: PathBuf, held: &mut Option<OwnedFd>) -> PathBuf {
    let by_descriptor = PathBuf::from(format!("/proc/self/fd/{PROGRAM_FD}"));
    let identity = |path: &Path| path.metadata().ok().map(|file| (file.dev(), file.ino()));
    held.take_if(|_| identity(&by_descriptor).is_none_or(|held| Some(held) == identity(&path)));
    if held.is_some() { by_descriptor } else { path }
}

fn run(mut command: Command) -> Result<Infallible, String> {
    let error = command.exec();
    Err(format!(
        "cannot run {}: {error}",
        command.get_program().display()
    ))
}

/// Runs `command` as a child, which may need these `programs`, and ends as that does.
fn stay(
    launch: &Launch,
    mut command: Command,
    programs: &[PathBuf],
    mut inherited: Inherited,
) -> Result<Infallible, String> {
    let failed = |error| format!("cannot start the server: {error}");
    let parent = Parent::prepare(launch.parent).map_err(failed)?;
    let (near, far) = Channel::pair().map_err(failed)?;
    // SAFETY: the broker's thread is the first, and comes later.
    let Some(child) = unsafe { sys::fork() }.map_err(failed)? else {
        // The list of paths is not the server's to see.
        inherited.handed = None;
        parent.release().map_err(failed)?;
        if let Some(rights) = &launch.rights {
            let listener = confinement::enter(rights, programs, &mut command)?;
            let sent = Channel::from(far).send(&(), Some(listener.as_fd()), &mut Forever);
            sent.map_err(failed)?;
        }
        refuse(run(command))
    };
    let handed = inherited.handed.take().map(Handed::open).transpose();
    drop((inherited, far));
    let serve = || {
        // Without a listener the child has failed, and said why.
        if let Some(rights) = &launch.rights
            && let Some(listener) = near.receive(&mut Forever).ok().and_then(|it| it.fd)
        {
            broker::start(listener, rights.clone(), handed?)?;
        }
        Ok(())
    };
    serve()
        .inspect_err(|_| parent::end_descendants())
        .map_err(failed)?;
    parent.outlive(child)
}
