//! The command that starts one plugin's server: the server itself, or the starter in front of it.

use std::ffi::OsStr;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, RawFd};
use std::path::Path;
use std::sync::Arc;

use shm_protocol::formats::description::{Plugin, STARTER_FILE};
use shm_protocol::formats::machine::Machine;
use shm_protocol::rpc::launch::{self, HANDED_FD, Launch, PROGRAM_FD};

use crate::host::confinement::Confinement;
use crate::sys::environment::Environment;
use crate::sys::launch::Program;

#[derive(Clone)]
pub struct Command {
    pub machine: Machine,
    server: Arc<Program>,
    starter: Option<(Arc<Program>, Launch)>,
    /// It has to be set if the launch has rights.
    pub confinement: Option<Arc<Confinement>>,
}

impl Command {
    /// Opens the programs in a stub bundle. The error is the cause and the remedy.
    pub fn new(bundle: &Path, plugin: &Plugin) -> Result<Self, String> {
        let open = |name: &str| {
            let path = bundle.join(name);
            Program::open(&path).map_err(|error| {
                format!(
                    "cannot open {}: {error}. Run 'lv2bridge sync'",
                    path.display()
                )
            })
        };
        let starter =
            Launch::of(plugin, true).map(|launch| open(STARTER_FILE).map(|it| (it, launch)));
        Ok(Self {
            machine: plugin.machine(),
            server: open(&plugin.machine().server_file())?,
            starter: starter.transpose()?,
            confinement: None,
        })
    }

    pub fn server_path(&self) -> &Path {
        self.server.path()
    }

    pub fn launch(&self) -> Option<&Launch> {
        self.starter.as_ref().map(|(_, launch)| launch)
    }

    /// The words of the launcher, if there is one.
    pub fn launcher(&self) -> Option<&[String]> {
        Some(&*self.launch()?.launcher).filter(|words| !words.is_empty())
    }

    pub fn without_launcher(&self) -> Self {
        let starter = self.starter.as_ref();
        Self {
            starter: starter
                .map(|(program, launch)| (Arc::clone(program), launch.without_launcher())),
            ..self.clone()
        }
    }

    /// Runs it, and gives its process id. Each of `given` is a descriptor, and its number in the server.
    pub fn start(
        &self,
        arguments: &[&OsStr],
        given: &[(BorrowedFd, RawFd)],
        environment: &Environment,
        keeps_library_path: bool,
    ) -> io::Result<libc::pid_t> {
        let mut variables = environment.for_child(keeps_library_path);
        let Some((starter, launch)) = &self.starter else {
            return self.server.start(arguments, &variables, given);
        };
        let (launch, mut given) = (launch.text(), given.to_vec());
        variables.insert(0, (launch::VARIABLE.as_ref(), launch.as_ref()));
        given.push((self.server.as_fd(), PROGRAM_FD));
        given.extend(self.confinement.as_ref().map(|it| (it.fd(), HANDED_FD)));
        let arguments = [&[self.server_path().as_os_str()], arguments].concat();
        starter.start(&arguments, &variables, &given)
    }
}
