//! A JACK server without sound hardware.

use std::fs::File;

use nix::fcntl::{Flock, FlockArg};

use crate::{Background, Run, Sandbox, wait_for, wait_until};

/// JACK has eight places for servers on a machine, and frees a dead one's only when its name is
/// used again. So tests take turns with a few names.
const NAMES: u32 = 4;

/// A running `jackd -d dummy` at 48 kHz, ended on drop.
pub struct Jack {
    name: String,
    _server: Background,
    _turn: Flock<File>,
}

impl Jack {
    /// Starts one with this period, in frames, and waits until it takes clients.
    pub fn start(sandbox: &Sandbox, period: u32) -> Self {
        let (name, turn) = wait_for("a free JACK server name", || (0..NAMES).find_map(take_name));
        let mut jackd = sandbox.command("jackd");
        jackd.env("JACK_NO_AUDIO_RESERVATION", "1");
        jackd.args(["--name", &name, "--no-realtime", "--timeout", "10000"]);
        jackd.args(["-d", "dummy", "-r", "48000", "-p", &period.to_string()]);
        let mut server = jackd.start();
        wait_until("jackd to take clients", || {
            assert!(server.is_running(), "jackd ended: {}", server.stderr());
            let mut client = sandbox.command("jack_lsp");
            client.env("JACK_DEFAULT_SERVER", &name);
            client.finish().stdout.contains("system:playback_1")
        });
        Self {
            name,
            _server: server,
            _turn: turn,
        }
    }

    /// What a client needs in its environment, for `Command::envs`.
    pub fn env(&self) -> [(&str, &str); 1] {
        [("JACK_DEFAULT_SERVER", &self.name)]
    }
}

fn take_name(number: u32) -> Option<(String, Flock<File>)> {
    let name = format!("lv2bridge-test-{}-{number}", nix::unistd::getuid());
    // Beside JACK's own files: unlike TMPDIR, this is the same for every test.
    let file = File::create(format!("/dev/shm/{name}.lock")).unwrap();
    let turn = Flock::lock(file, FlockArg::LockExclusiveNonblock).ok()?;
    Some((name, turn))
}
