//! An X server without a screen.

use crate::{Background, Run, Sandbox, wait_for};

/// A running `Xvfb` of 1920 by 1200 pixels, ended on drop.
pub struct Xvfb {
    display: String,
    _server: Background,
}

impl Xvfb {
    /// Starts one on a free display, and waits until it takes clients.
    pub fn start(sandbox: &Sandbox) -> Self {
        let mut xvfb = sandbox.command("Xvfb");
        xvfb.args(["-displayfd", "1", "-nolisten", "tcp", "-noreset"]);
        xvfb.args(["-screen", "0", "1920x1200x24"]);
        let mut server = xvfb.start();
        let display = wait_for("Xvfb to name its display", || {
            assert!(server.is_running(), "Xvfb ended: {}", server.stderr());
            Some(format!(":{}", server.stdout().strip_suffix('\n')?))
        });
        Self {
            display,
            _server: server,
        }
    }

    /// What a client needs in its environment, for `Command::envs`.
    pub fn env(&self) -> [(&str, &str); 1] {
        [("DISPLAY", &self.display)]
    }
}
