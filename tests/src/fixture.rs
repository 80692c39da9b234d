//! The plugins in `tests/fixtures`, built on demand and installed in a sandbox.

use std::fmt::Write;
use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::fcntl::{Flock, FlockArg};
use shm_protocol::formats::machine::Machine;

use crate::{Run, Sandbox, target_dir, wait_until, workspace};

/// How the URIs of the fixture plugins begin.
pub const FIXTURE: &str = "urn:lv2bridge:fixture:";
/// The pairs of audio ports of the plugin `wide`.
pub const WIDE_CHANNELS: usize = 128;
/// The pairs of control ports that follow them.
pub const WIDE_CONTROLS: usize = 1500;

const FLAGS: &str = "-O1 -g -shared -fPIC -fvisibility=hidden -D_GNU_SOURCE \
    -Wall -Wextra -Wconversion -Werror -Wno-deprecated-declarations -Wl,--as-needed,-z,defs";

/// One test's copy of a fixture's bundle.
#[derive(Clone, Debug)]
pub struct Fixture {
    /// Its folder.
    pub bundle: PathBuf,
}

impl Fixture {
    /// Puts `tests/fixtures/NAME.c`, built for this word size, among the sandbox's originals.
    pub fn install(sandbox: &Sandbox, name: &str, bits: u8) -> Self {
        Self::install_in(&sandbox.originals(), name, bits)
    }

    /// The same, in any folder.
    pub fn install_in(folder: &Path, name: &str, bits: u8) -> Self {
        Self::install_for(folder, name, Machine::OWN.with_bits(bits))
    }

    /// The same, for any machine.
    pub fn install_for(folder: &Path, name: &str, machine: Machine) -> Self {
        let bundle = folder.join(format!("{name}.lv2"));
        fs::create_dir_all(&bundle).unwrap();
        fs::copy(
            Self::library_for(name, machine),
            bundle.join(format!("{name}.so")),
        )
        .unwrap();
        let read = |name| fs::read_to_string(sources().join(format!("{name}.ttl"))).unwrap();
        let mut turtle = read("prefixes") + &read(name);
        if name == "ports" {
            append_wide_ports(&mut turtle);
        }
        fs::write(bundle.join("manifest.ttl"), turtle).unwrap();
        if name == "keeper" {
            fs::write(bundle.join("default.txt"), "the default file").unwrap();
        }
        Self { bundle }
    }

    /// `tests/fixtures/NAME.c` as a library of this word size.
    pub fn library(name: &str, bits: u8) -> PathBuf {
        Self::library_for(name, Machine::OWN.with_bits(bits))
    }

    fn library_for(name: &str, machine: Machine) -> PathBuf {
        let folder = target_dir().join(format!("fixtures/{:x}", fingerprint()));
        let library = folder.join(format!("{name}-{}.so", machine.names().short));
        fs::create_dir_all(&folder).unwrap();
        let lock = File::create(library.with_extension("lock")).unwrap();
        let _only_builder = Flock::lock(lock, FlockArg::LockExclusive).unwrap();
        if !library.exists() {
            let partial = library.with_extension("partial");
            let mut compiler = Command::new(if machine.is_arm() { "clang" } else { "cc" });
            let for_machine = match machine.is_arm() {
                true => format!(
                    "--target={} -fuse-ld=lld -Wno-c2x-extensions",
                    machine.names().triplet
                ),
                false => format!("-m{} -msse2 -mfpmath=sse", machine.bits()),
            };
            compiler.current_dir(sources()).args(FLAGS.split(' '));
            compiler
                .args(for_machine.split(' '))
                .arg("-o")
                .arg(&partial);
            compiler.args([&format!("{name}.c"), "fixture.c"]);
            if name == "faulty" {
                compiler.args(["faults.c", "exception.cpp", "-lstdc++"]);
            }
            if name == "editor" {
                compiler.args(["editor_ui.c", "-l:libX11.so.6"]);
            }
            compiler.succeed();
            fs::rename(partial, &library).unwrap();
        }
        library
    }

    /// The lines that its plugins have written so far.
    pub fn journal(&self) -> Vec<String> {
        let text = fs::read_to_string(self.bundle.join("journal")).unwrap_or_default();
        text.lines().map(String::from).collect()
    }

    /// The rest of each journal line that begins with `start`.
    pub fn noted(&self, start: &str) -> Vec<String> {
        let journal = self.journal();
        let rests = journal.iter().filter_map(|line| line.strip_prefix(start));
        rests.map(|rest| rest.trim().into()).collect()
    }

    /// How often the journal holds this line.
    pub fn count(&self, line: &str) -> usize {
        self.journal().iter().filter(|seen| *seen == line).count()
    }

    /// Waits until the journal holds this line.
    #[track_caller]
    pub fn await_line(&self, line: &str) {
        wait_until(line, || self.count(line) > 0);
    }

    /// Empties the journal.
    pub fn forget(&self) {
        fs::write(self.bundle.join("journal"), "").unwrap();
    }

    /// Orders a fault of the plugin `faulty`, as in `order("run", "segfault once")`.
    /// `tests/fixtures/faults.h` has the form.
    pub fn order(&self, place: &str, order: &str) {
        self.put(&format!("order-{place}"), order);
    }

    /// Withdraws an order that has not been used up.
    pub fn withdraw(&self, place: &str) {
        fs::remove_file(self.bundle.join(format!("order-{place}"))).unwrap();
    }

    /// Ends one `stall`.
    pub fn release(&self) {
        self.put("release", "");
    }

    /// Adds a file to the bundle, so that no plugin reads half of it.
    pub fn put(&self, name: &str, contents: &str) {
        let partial = self.bundle.join("partial");
        fs::write(&partial, contents).unwrap();
        fs::rename(partial, self.bundle.join(name)).unwrap();
    }
}

fn sources() -> PathBuf {
    workspace().join("tests/fixtures")
}

/// Changes whenever a build would.
fn fingerprint() -> u64 {
    let entries = fs::read_dir(sources()).unwrap();
    let mut files: Vec<_> = entries.map(|entry| entry.unwrap().path()).collect();
    files.retain(|file| file.extension() != Some(Path::new("ttl").as_os_str()));
    files.sort();
    let mut hasher = DefaultHasher::new();
    FLAGS.hash(&mut hasher);
    for file in files {
        fs::read(file).unwrap().hash(&mut hasher);
    }
    hasher.finish()
}

fn append_wide_ports(turtle: &mut String) {
    for index in 0..2 * (WIDE_CHANNELS + WIDE_CONTROLS) {
        let direction = ["Input", "Output"][index % 2];
        let kind = ["Control", "Audio"][usize::from(index < 2 * WIDE_CHANNELS)];
        writeln!(
            turtle,
            ":wide lv2:port [ lv2:index {index} ; lv2:symbol \"p{index}\" ; \
             lv2:name \"p{index}\" ; a lv2:{direction}Port , lv2:{kind}Port ] ."
        )
        .unwrap();
    }
}
