//! Finds what it takes to run a program for another machine, or with the libraries of a sysroot.
//!
//! A program's loader is named outright, with the folders of its libraries. So an unpacked system
//! serves although its links are absolute, with or without an emulator.

use std::env;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use shm_protocol::formats::machine::Machine;
use shm_protocol::formats::originals::USAGE_START;
use shm_protocol::rpc::launch::Launch;

/// How to run a server.
pub struct CommandLine {
    pub words: Vec<OsString>,
    pub variables: Vec<(&'static str, PathBuf)>,
    /// The files that it runs on the way, which a confined server must be allowed.
    pub programs: Vec<PathBuf>,
}

/// The error names what is missing, and the packages that have it.
pub fn command_line(launch: &Launch, server: &Path) -> Result<CommandLine, String> {
    let (machine, sysroot) = (launch.machine, launch.sysroot.as_deref());
    let mut line = CommandLine {
        words: vec![server.into()],
        variables: Vec::new(),
        programs: Vec::from_iter(launch.launcher.first().and_then(|name| find_program(name))),
    };
    // The processor may run it, or a binfmt handler.
    if sysroot.is_none()
        && (Machine::OWN.starts(machine) || complaint(server).contains(USAGE_START))
    {
        return Ok(line);
    }
    if let Some(sysroot) = sysroot.filter(|folder| !folder.is_dir()) {
        return Err(format!(
            "its sysroot {} is not there. Wrap it with another --sysroot",
            sysroot.display()
        ));
    }
    let names = machine.names();
    let emulator = [
        format!("{}-static", names.emulator),
        names.emulator.to_owned(),
    ]
    .iter()
    .find_map(|name| find_program(name));
    let no_emulator = format!(
        "nothing here runs {machine} programs. On Debian, run 'sudo apt install qemu-user-static'"
    );
    let cross_root = Path::new("/usr").join(names.triplet);
    let roots = || sysroot.into_iter().chain([Path::new("/"), &cross_root]);
    let Some((root, loader)) = roots().find_map(|root| Some((root, find_loader(root, machine)?)))
    else {
        let (debian, other) = (
            names.debian,
            emulator.map_or(format!(". Also, {no_emulator}"), |_| String::new()),
        );
        return Err(format!(
            "the {machine} C library is not installed. On Debian, run 'sudo dpkg --add-architecture {debian} && \
             sudo apt update && sudo apt install libc6:{debian} libgcc-s1:{debian} libstdc++6:{debian}', or \
             name a folder that has it with --sysroot{other}"
        ));
    };
    // The C library has to be the loader's own.
    let folders = loader.parent().map(Path::to_owned).into_iter();
    let folders = folders.chain(
        sysroot
            .into_iter()
            .chain([root])
            .flat_map(|root| library_folders(root, machine)),
    );
    let inherited = env::var_os("LD_LIBRARY_PATH").unwrap_or_default();
    let inherited = env::split_paths(&inherited).filter(|folder| folder.is_absolute());
    let folders = env::join_paths(folders.filter(|folder| folder.is_dir()).chain(inherited))
        .map_err(|_| "the name of its sysroot has a colon. Rename it".to_owned())?;
    line.words.splice(
        ..0,
        [loader.clone().into(), "--library-path".into(), folders],
    );
    line.variables
        .extend(sysroot.map(|folder| ("QEMU_LD_PREFIX", folder.to_owned())));
    if !Machine::OWN.starts(machine) && complaint(&loader).is_empty() {
        let emulator = emulator.ok_or(no_emulator)?;
        line.words.insert(0, emulator.clone().into());
        line.programs.push(emulator);
    }
    Ok(line)
}

fn library_folders(root: &Path, machine: Machine) -> impl Iterator<Item = PathBuf> {
    let (triplet, bits) = (machine.names().triplet, machine.bits());
    let names = [
        format!("lib/{triplet}"),
        format!("lib{bits}"),
        "lib".to_owned(),
    ];
    let below = names
        .into_iter()
        .flat_map(move |name| [root.join(&name), root.join("usr").join(name)]);
    below.chain((root != Path::new("/")).then(|| root.to_owned()))
}

fn find_loader(root: &Path, machine: Machine) -> Option<PathBuf> {
    let mut files =
        library_folders(root, machine).map(|folder| folder.join(machine.names().loader));
    files.find(|file| file.is_file())
}

/// A host that is started by a desktop or as a service may have no useful `PATH`.
fn find_program(name: &str) -> Option<PathBuf> {
    let path = env::var_os("PATH").unwrap_or_default();
    let folders = env::split_paths(&path).chain(["/usr/local/bin", "/usr/bin"].map(PathBuf::from));
    folders
        .map(|folder| folder.join(name))
        .find(|file| file.is_absolute() && file.is_file())
}

/// What a program says when it is given no arguments, or nothing if it cannot be run.
fn complaint(program: &Path) -> String {
    let output = Command::new(program)
        .current_dir("/")
        .stdout(Stdio::null())
        .output();
    output.map_or(String::new(), |output| {
        String::from_utf8_lossy(&output.stderr).into()
    })
}
