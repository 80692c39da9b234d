//! Running a test's body in a process of its own.
//!
//! The test program starts itself again for the one test, in a sandbox's environment. The test
//! function runs from its top in both processes, and takes the other branch here.

use std::env;
use std::process::Command;

use crate::product::PROGRAM_VARIABLE;
use crate::{Background, Run, Sandbox, lv2bridge, wait_until};

const SANDBOX_VARIABLE: &str = "LV2BRIDGE_TEST_SANDBOX";
/// Only a child that got through the body prints this: a plugin's `exit(0)` must not pass.
const FINISHED: &str = "the test's host reached its end";

/// Runs `body` in a child process with a new sandbox as its environment, and asserts that it got
/// to its end and left no server. Returns the child's standard error. Call it once in a test.
#[track_caller]
pub fn in_child(body: impl FnOnce(&Sandbox)) -> String {
    let host = ChildHost::new(body);
    let child = host.command().start();
    host.finish(child)
}

/// The parts of [`in_child`], for a test that prepares the child's sandbox or acts on it from outside.
pub struct ChildHost {
    /// The child's sandbox.
    pub sandbox: Sandbox,
}

impl ChildHost {
    /// In the child, runs `body` and exits. In the test's own process, only makes the sandbox.
    pub fn new(body: impl FnOnce(&Sandbox)) -> Self {
        if let Some(root) = env::var_os(SANDBOX_VARIABLE) {
            body(&Sandbox::borrowed(root.into()));
            println!("{FINISHED}");
            std::process::exit(0);
        }
        let sandbox = Sandbox::new();
        Self { sandbox }
    }

    /// The command that starts the child. Call it on the test's own thread, which bears its name.
    pub fn command(&self) -> Command {
        let mut command = self.sandbox.command(env::current_exe().unwrap());
        command
            .args(["--exact", "--nocapture", "--quiet"])
            .arg(std::thread::current().name().unwrap())
            .env(SANDBOX_VARIABLE, self.sandbox.root())
            .env(PROGRAM_VARIABLE, lv2bridge());
        command
    }

    /// Asserts that the child gets to its end and leaves no server. Returns its standard error.
    #[track_caller]
    pub fn finish(&self, child: Background) -> String {
        let finished = child.finish().success();
        assert!(finished.stdout.contains(FINISHED), "cut short: {finished}");
        wait_until("the servers to end", || self.sandbox.servers().is_empty());
        finished.stderr
    }
}
