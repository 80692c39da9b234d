//! Both ends of a run in a child process. They talk through files in the child's working folder,
//! which a plugin that prints, closes descriptors or crashes cannot disturb.

use std::error::Error;
use std::fs::{self, File};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{env, fmt, io, thread};

use nix::sys::prctl::set_pdeathsig;
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::{Signal, kill};
use nix::sys::wait::{Id, WaitPidFlag, waitid};
use nix::unistd::Pid;

use super::{Heap, Scenario, Trace, heap, player};
use crate::Instance;

const SCENARIO: &str = "scenario";
const RESULT: &str = "result";
const CALL: &str = "call";
const OUTPUT: &str = "output";
/// It exists if the plugin wrote where it must not.
const DAMAGE: &str = "damage";

/// Why a run gave no trace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// There was no instance, for this reason.
    NotLoaded(String),
    /// The process ended, hung or damaged its memory, as described.
    Died(String),
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::NotLoaded(cause) | Self::Died(cause)) = self;
        f.write_str(cause)
    }
}

/// How a run ended.
pub type Outcome = Result<Trace, Failure>;

/// Runs scenarios, each in a new process.
#[derive(Clone, Debug)]
pub struct Runner {
    /// The `lv2bridge-runner` of the target's word size.
    pub program: PathBuf,
    /// A folder that each run empties, and uses as its home: some plugins keep files there.
    pub folder: PathBuf,
    /// How long one run may take.
    pub limit: Duration,
}

impl Runner {
    /// Plays `scenario`. An error is the runner's own, and says nothing of the plugin.
    pub fn run(&self, scenario: &Scenario) -> io::Result<Outcome> {
        if self.folder.exists() {
            fs::remove_dir_all(&self.folder)?;
        }
        fs::create_dir_all(&self.folder)?;
        fs::write(
            self.folder.join(SCENARIO),
            postcard::to_stdvec(scenario).map_err(io::Error::other)?,
        )?;
        let conditions = scenario.conditions;
        let limit = self.limit + conditions.halt.map_or(Duration::ZERO, |halt| halt.length);
        let status = wait_within(self.command(conditions.heap)?.spawn()?, limit)?;
        let result = fs::read(self.folder.join(RESULT)).ok();
        let result =
            result.and_then(|bytes| postcard::from_bytes::<Result<Trace, String>>(&bytes).ok());
        Ok(match result {
            Some(Err(cause)) => Err(Failure::NotLoaded(cause + &self.last_words())),
            _ if self.folder.join(DAMAGE).exists() => Err(Failure::Died(
                "writes to memory that it does not own".into(),
            )),
            Some(Ok(trace)) if status.is_some_and(|status| status.success()) => Ok(trace),
            _ => Err(Failure::Died(self.describe(status))),
        })
    }

    fn command(&self, heap: Heap) -> io::Result<Command> {
        let output = File::create(self.folder.join(OUTPUT))?;
        let mut command = Command::new(&self.program);
        command
            .current_dir(&self.folder)
            .stdin(Stdio::null())
            .stdout(output.try_clone()?)
            .stderr(output);
        for name in [
            "HOME",
            "XDG_CACHE_HOME",
            "XDG_CONFIG_HOME",
            "XDG_DATA_HOME",
            "XDG_STATE_HOME",
        ] {
            command.env(name, &self.folder);
        }
        // glibc fills what it allocates with the complement of this byte, except from its thread cache.
        let fill = |byte: u8| format!("glibc.malloc.tcache_count=0:glibc.malloc.perturb={}", !byte);
        match heap {
            Heap::AsFound => &mut command,
            Heap::Cleared | Heap::Spaced(_) | Heap::Fenced => {
                command.env("GLIBC_TUNABLES", fill(0))
            }
            Heap::Dirty | Heap::NotANumber => command.env("GLIBC_TUNABLES", fill(0x3D)),
        };
        let prepare = || {
            set_pdeathsig(Signal::SIGKILL)?;
            Ok(setrlimit(Resource::RLIMIT_CORE, 0, 0)?)
        };
        // SAFETY: it makes two system calls, which is safe between fork and exec.
        unsafe { command.pre_exec(prepare) };
        Ok(command)
    }

    fn describe(&self, status: Option<ExitStatus>) -> String {
        let end = match status.map(|status| (status.signal().map(Signal::try_from), status)) {
            None => format!("hung for {} s", self.limit.as_secs()),
            Some((Some(Ok(signal)), _)) => format!("crashed with {signal}"),
            Some((_, status)) => format!("ended with {status}"),
        };
        let call = fs::read_to_string(self.folder.join(CALL)).unwrap_or_else(|_| "start-up".into());
        format!("{end} in {call}{}", self.last_words())
    }

    fn last_words(&self) -> String {
        let output = fs::read(self.folder.join(OUTPUT)).unwrap_or_default();
        let output = String::from_utf8_lossy(&output);
        let line = output.lines().map(str::trim).rfind(|line| !line.is_empty());
        line.map(|line| format!(" (last output: {line:.200})"))
            .unwrap_or_default()
    }
}

/// How `child` ended, or `None` if it had to be killed.
fn wait_within(mut child: Child, limit: Duration) -> io::Result<Option<ExitStatus>> {
    let pid = Pid::from_raw(child.id().cast_signed());
    let (ended, end) = mpsc::channel::<()>();
    let in_time = thread::scope(|scope| {
        scope.spawn(move || {
            // The child stays unreaped, so that its id cannot pass to another process before `kill`.
            while waitid(Id::Pid(pid), WaitPidFlag::WEXITED | WaitPidFlag::WNOWAIT)
                == Err(nix::Error::EINTR)
            {}
            drop(ended);
        });
        let in_time = end.recv_timeout(limit) != Err(mpsc::RecvTimeoutError::Timeout);
        if !in_time {
            let _ = kill(pid, Signal::SIGKILL);
        }
        in_time
    });
    Ok(Some(child.wait()?).filter(|_| in_time))
}

/// The child's end: plays the scenario in the working folder.
pub fn serve() -> Result<(), Box<dyn Error>> {
    let folder = env::current_dir()?;
    let scenario = fs::read(SCENARIO)
        .map_err(|error| format!("no scenario here ({error}). Use 'lv2bridge verify'."))?;
    let mut announce = announcer(&folder);
    let scenario: Scenario = postcard::from_bytes(&scenario)?;
    // Where this is refused, the run is merely one more repeat.
    let _ = heap::switch_to(scenario.conditions.heap);
    let (result, instances) = match player::play(&scenario, &folder, &mut announce) {
        Ok((trace, instances)) => (Ok(trace), instances),
        Err(error) => (Err(error.to_string()), Vec::new()),
    };
    if matches!(scenario.conditions.heap, Heap::Spaced(_))
        && (heap::is_damaged() || instances.iter().any(Instance::is_overrun))
    {
        fs::write(folder.join(DAMAGE), "")?;
    }
    fs::write(folder.join(RESULT), postcard::to_stdvec(&result)?)?;
    announce("cleanup");
    drop(instances);
    Ok(())
}

fn announcer(folder: &Path) -> impl FnMut(&str) {
    let mut last = String::new();
    move |call| {
        if last != call {
            call.clone_into(&mut last);
            // Without it, a failure is only described less well.
            let _ = fs::write(folder.join(CALL), call);
        }
    }
}
