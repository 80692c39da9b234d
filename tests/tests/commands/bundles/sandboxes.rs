//! Hosts in namespaces of their own, as under Flatpak or a confined service.

use std::fs;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::Command;

use end_to_end::{FIXTURE, Fixture, Run, SYSTEM_PLUGINS, Sandbox, process, wait_for};
use serde_json::Value;

use crate::amp::{self, Amp, URI};
use crate::playback::Played;
use crate::word_sizes::mda_32;
use crate::{DELAY, OVERDRIVE, edit, expect, rows, run, stub_bundle, text};

const EXTENSIONS: &str = "/app/extensions/Plugins/lv2";

/// Starts a program with the sandbox's home, and with these bundles as its only plugins.
fn flatpak(sandbox: &Sandbox, bundles: &[&Path], program: &str) -> Command {
    let mut command = sandbox.command("bwrap");
    command.args(["--die-with-parent", "--proc", "/proc", "--dev", "/dev"]);
    for folder in ["/usr", "/etc", "/lib", "/lib64", "/bin"] {
        command.args(["--ro-bind-try", folder, folder]);
    }
    command.args(["--ro-bind", "/dev/null", "/.flatpak-info", "--bind"]);
    command.args([sandbox.root(); 2]).arg("--tmpfs");
    command.arg(sandbox.originals());
    command.args(["--tmpfs", SYSTEM_PLUGINS]);
    for bundle in bundles {
        let place = Path::new(EXTENSIONS).join(bundle.file_name().unwrap());
        let is_own = bundle.starts_with(sandbox.root());
        command.arg(if is_own { "--bind" } else { "--ro-bind" });
        command.args([bundle, &*place]);
    }
    let path = format!("{}:{EXTENSIONS}", text(&sandbox.stubs()));
    command.args(["--setenv", "LV2_PATH", &path, program]);
    command
}

fn system(name: &str) -> PathBuf {
    Path::new(SYSTEM_PLUGINS).join(name)
}

#[test]
fn flatpak_host_bridges_its_own_build_and_keeps_siblings_and_presets() {
    let (sandbox, mda) = (Sandbox::with_bundles(&["mda.lv2"]), system("mda.lv2"));
    let native = [DELAY, OVERDRIVE].map(|uri| Played::of(&sandbox, uri));
    // The word size of the build outside does not matter either.
    for build in [sandbox.originals().join("mda.lv2"), mda_32()] {
        let copy = sandbox.originals().join("wrapped.lv2");
        let _ = fs::remove_file(&copy);
        symlink(&build, &copy).unwrap();
        let bits = if build == mda_32() { "32" } else { "64" };
        sandbox.wrap(&[DELAY, "--plugin-bits", bits]);
        let play = |uri| Played::by(&sandbox, &mut flatpak(&sandbox, &[&mda], "lv2apply"), uri);
        play(DELAY).assert_bridges(&native[0]);
        play(OVERDRIVE).assert_unwrapped(&native[1]);
    }
    let mut lv2info = flatpak(&sandbox, &[&mda], "lv2info");
    let piano = lv2info.arg("http://drobilla.net/plugins/mda/EPiano");
    let said = expect(piano, 0, &["Mellow", "Symbol:"]);
    assert!(!said.contains("error"), "{said}");

    let mut without = flatpak(&sandbox, &[], "lv2apply");
    let said = without
        .args(["-i", "in.wav", "-o", "out.wav", DELAY])
        .finish();
    assert!(
        said.stderr.contains("not installed for this host"),
        "{said}"
    );
}

#[test]
fn flatpak_host_finds_a_bundle_of_another_name_and_the_files_of_its_default_state() {
    let (sandbox, uri) = (Sandbox::new(), format!("{FIXTURE}keeper-with-default"));
    Fixture::install(&sandbox, "keeper", 64);
    sandbox.wrap(&[&uri]);
    let mut inside = Fixture::install_in(&sandbox.path("inside"), "keeper", 64);
    fs::rename(&inside.bundle, sandbox.path("renamed.lv2")).unwrap();
    inside.bundle = sandbox.path("renamed.lv2");
    let mut host = flatpak(&sandbox, &[&inside.bundle], "lv2bench");
    host.args(["-n", "512", &uri]).succeed();
    assert_eq!(inside.noted("read"), ["the default file"]);
}

/// The folder of bundles in a new plugin extension of this installation.
fn extension(installation: &Path, name: &str) -> PathBuf {
    let name = format!("org.freedesktop.LinuxAudio.Plugins.{name}");
    deploy(installation, &name).join("lv2")
}

fn deploy(installation: &Path, name: &str) -> PathBuf {
    let branch = installation.join(format!("runtime/{name}/x86_64/24.08"));
    fs::create_dir_all(branch.join("0123abcd/files")).unwrap();
    symlink("0123abcd", branch.join("active")).unwrap();
    branch.join("active/files")
}

#[test]
fn commands_know_the_users_and_the_systems_extensions() {
    let sandbox = Sandbox::new();
    let amp = Amp::at(extension(&sandbox.data_home().join("flatpak"), "Amp").join("amp.lv2"));
    let systems = extension(&sandbox.path("flatpak"), "MDA");
    fs::create_dir(&systems).unwrap();
    symlink(system("mda.lv2"), systems.join("mda.lv2")).unwrap();
    let listed = rows(&sandbox, &["list"]);
    assert_eq!(listed.len(), 37);
    assert!(listed.iter().all(|row| row["flatpak"] == true));

    // Outside its runtime, an extension may lack its libraries.
    amp.need_missing_libraries(&sandbox, 64);
    run(&sandbox, &["wrap", URI], 0, &["only Flatpak hosts"]);
    let inside = Amp::at(sandbox.path("inside/amp.lv2"));
    let mut host = flatpak(&sandbox, &[&inside.bundle], "lv2apply");
    Played::by(&sandbox, &mut host, URI).assert_bridges(&amp::native());
    run(&sandbox, &["doctor"], 0, &["extensions hold 37 plugins"]);

    let runtime = deploy(&sandbox.path("flatpak"), "org.freedesktop.Platform");
    let libraries = runtime.join("lib/x86_64-linux-gnu");
    fs::create_dir_all(&libraries).unwrap();
    symlink(
        "/lib64/ld-linux-x86-64.so.2",
        libraries.join("ld-linux-x86-64.so.2"),
    )
    .unwrap();
    run(&sandbox, &["doctor"], 0, &["extensions hold 37 plugins"]);
    fs::write(sandbox.path("old.map"), "GLIBC_2.2.5 { *; };").unwrap();
    amp.compile(
        &sandbox,
        "int old;",
        &["-nostdlib", "-Wl,--version-script=old.map"],
    );
    fs::copy(amp.file("amp.so"), libraries.join("libc.so.6")).unwrap();
    run(&sandbox, &["doctor"], 1, &["Platform 24.08", "GLIBC_"]);
}

#[test]
fn stub_and_server_need_only_what_every_runtime_has() {
    let (sandbox, _amp) = Amp::installed();
    sandbox.wrap(&[URI]);
    for name in ["lv2bridge-stub.so", "lv2bridge-server-64"] {
        let mut objdump = sandbox.command("objdump");
        let headers = objdump.arg("-p").arg(stub_bundle(&sandbox).join(name));
        let headers = headers.succeed();
        let words: Vec<_> = headers.split_whitespace().collect();
        for pair in words.windows(2).filter(|pair| pair[0] == "NEEDED") {
            let known = [
                "libc.so.6",
                "libm.so.6",
                "libgcc_s.so.1",
                "ld-linux-x86-64.so.2",
            ];
            assert!(known.contains(&pair[1]), "{name} needs {}", pair[1]);
        }
        let minor = |word: &&str| word.strip_prefix("GLIBC_2.")?.parse::<u32>().ok();
        assert!(
            words.iter().filter_map(minor).max().unwrap() <= 34,
            "{name}"
        );
    }
}

#[test]
fn status_and_restart_reach_groups_in_two_sandboxes_with_equal_pids() {
    let (sandbox, _amp) = Amp::installed();
    sandbox.wrap(&[URI, "--group", "mine"]);
    let filter = format!("lv2=p='{}'", URI.replace(':', "\\:"));
    let spaces = ["--unshare-pid", "--unshare-pid", "--unshare-all --uid 4321"];
    let hosts = spaces.map(|spaces| {
        let mut command = sandbox.command("bwrap");
        command.args([
            "--die-with-parent",
            "--dev-bind",
            "/",
            "/",
            "--proc",
            "/proc",
        ]);
        command.args(spaces.split(' '));
        command.args("ffmpeg -nostdin -v error -re -f lavfi -i sine -af".split(' '));
        command.arg(format!("{filter},{filter}"));
        command.args(["-f", "null", "-"]).start()
    });
    let running = |host: u32| -> Vec<Value> {
        let mut rows = rows(&sandbox, &["status"]);
        rows.retain(|row| row["host_pid"] == host && row["state"] == "running");
        rows
    };
    for bwrap in &hosts {
        // bwrap starts a first process in the namespace, which starts the host.
        let (host, before) = wait_for("two instances", || {
            let host = *process::children(*process::children(bwrap.pid()).first()?).first()?;
            Some((host, running(host))).filter(|(_, rows)| rows.len() == 2)
        });
        let [server] = process::children(host)[..] else {
            panic!("the two instances have no common server");
        };
        assert!(before.iter().all(|row| row["server_pid"] == server));
        assert!(before[0]["memory"].as_u64() > Some(0));
        let pid = host.to_string();
        let restart = ["restart", "--force", "--all", "--host", &pid];
        run(&sandbox, &restart, 0, &[&pid]);
        wait_for("a new server", || {
            let is_new = |row: &Value| row["server_pid"] != server;
            running(host).into_iter().find(is_new)
        });
    }
}

#[test]
fn service_that_forbids_other_word_sizes_is_named_with_the_remedy() {
    let sandbox = Sandbox::new();
    symlink(mda_32(), sandbox.originals().join("mda.lv2")).unwrap();
    sandbox.wrap(&[DELAY]);
    // The filter of SystemCallArchitectures=native: it loads the architecture, allows x86-64, and kills.
    let filter: [u64; 4] = [
        0x0000_0004_0000_0020,
        0xc000_003e_0100_0015,
        0x7fff_0000_0000_0006,
        0x8000_0000_0000_0006,
    ];
    fs::write(
        sandbox.path("filter"),
        filter.map(u64::to_ne_bytes).concat(),
    )
    .unwrap();
    crate::playback::write_input(&sandbox);
    let line = "exec bwrap --dev-bind / / --seccomp 9 lv2apply -i in.wav -o out.wav $0 9<filter";
    let said = sandbox.command("sh").args(["-c", line, DELAY]).finish();
    let words = ["may not run 32-bit programs", "SystemCallArchitectures="];
    assert!(words.iter().all(|it| said.stderr.contains(it)), "{said}");

    let units = sandbox.config_home().join("systemd/user");
    fs::create_dir_all(units.join("pipewire.service.d")).unwrap();
    let unit = "[Service]\nSystemCallArchitectures=native\n";
    let addition = units.join("pipewire.service.d/override.conf");
    for file in [&units.join("pipewire.service"), &addition] {
        fs::write(file, unit).unwrap();
    }
    let warning = "pipewire.service forbids 32-bit";
    run(&sandbox, &["doctor"], 0, &[warning]);
    edit(&addition, "native", "");
    assert!(!run(&sandbox, &["doctor"], 0, &[]).contains(warning));
}
