//! Debian's ARM plugins in an x86 host, and the package for arm64 with Debian's arm64 host. All ARM code
//! runs under QEMU.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use end_to_end::{Run, SYSTEM_PLUGINS, Sandbox, debian_root, lv2bridge, target_dir};

use crate::playback::Played;
use crate::{DELAY, expect, rows, run, text, with_mounts, wrapped};

fn mda(architecture: &str) -> PathBuf {
    debian_root(architecture).join("usr/lib/lv2/mda.lv2")
}

/// An arm64 program on a system with pages of 16 kB, where a binfmt handler runs its children too. Before
/// Linux 6.7 a namespace has no handlers of its own, and the system's have to serve.
fn on_arm(sandbox: &Sandbox, program: &Path) -> Command {
    let register = "mount -t binfmt_misc none /proc/sys/fs/binfmt_misc && \
        cat /usr/lib/binfmt.d/qemu-aarch64.conf > /proc/sys/fs/binfmt_misc/register; exec \"$0\" \"$@\"";
    let mut command = sandbox.command("unshare");
    command
        .args(["--map-root-user", "--mount", "sh", "-c", register])
        .arg(program);
    command
        .env("QEMU_LD_PREFIX", debian_root("arm64"))
        .env("QEMU_PAGESIZE", "16384");
    command
}

fn played_on_arm(sandbox: &Sandbox) -> Played {
    Played::by(
        sandbox,
        &mut on_arm(sandbox, &debian_root("arm64").join("usr/bin/lv2apply")),
        DELAY,
    )
}

fn native_arm64() -> Played {
    let sandbox = Sandbox::new();
    sandbox.add_bundle(&mda("arm64"));
    played_on_arm(&sandbox)
}

#[test]
fn arm64_plugin_gives_an_x86_host_the_samples_of_an_arm64_host() {
    let (sandbox, native) = (Sandbox::with_bundles(&["mda.lv2"]), native_arm64());
    std::os::unix::fs::symlink(mda("arm64"), sandbox.originals().join("a-mda.lv2")).unwrap();
    run(
        &sandbox,
        &["wrap", DELAY, "--plugin-machine", "aarch64"],
        0,
        &["64-bit ARM"],
    );
    Played::of(&sandbox, DELAY).assert_bridges(&native);
    sandbox.wrap(&[DELAY, "--sysroot", text(&debian_root("arm64"))]);
    run(&sandbox, &["sync"], 0, &["0 changed"]);
    Played::of(&sandbox, DELAY).assert_bridges(&native);
    assert!(
        wrapped(&sandbox)
            .iter()
            .all(|row| row["machine"] == "aarch64")
    );
    run(&sandbox, &["list", DELAY], 0, &["64 ARM", "sysroot /"]);
    run(&sandbox, &["doctor"], 0, &["through the 64-bit ARM server"]);
    sandbox.wrap(&[DELAY, "--plugin-machine", "x86_64", "--no-sysroot"]);
    assert!(
        rows(&sandbox, &["list", DELAY])
            .iter()
            .any(|row| row["wrapped"] == true && row["machine"] == "x86_64")
    );
}

#[test]
fn binfmt_handler_serves_where_no_emulator_is_to_be_found() {
    let (sandbox, native) = (Sandbox::new(), native_arm64());
    sandbox.add_bundle(&mda("arm64"));
    sandbox.wrap(&[DELAY]);
    let mut host = on_arm(&sandbox, "sh".as_ref());
    host.args([
        "-c",
        &format!("{HIDE_EMULATOR} && exec lv2apply \"$@\""),
        "sh",
    ]);
    Played::by(&sandbox, host.env_remove("QEMU_LD_PREFIX"), DELAY).assert_bridges(&native);
}

#[test]
fn plugins_of_both_word_sizes_verify_against_an_emulated_host() {
    for architecture in ["arm64", "armhf"] {
        let sandbox = Sandbox::new();
        sandbox.add_bundle(&mda(architecture));
        let mut verify = sandbox.lv2bridge(&["verify", "--json", DELAY, "MDA DX10", "--sysroot"]);
        let report: serde_json::Value =
            serde_json::from_str(&verify.arg(debian_root(architecture)).succeed()).unwrap();
        assert_eq!(report["summary"]["identical"], 2, "{report}");
    }
}

const HIDE_EMULATOR: &str = "mount --bind /dev/null /usr/bin/qemu-aarch64-static";

#[test]
fn missing_emulator_or_library_is_named_with_its_package() {
    let (sandbox, bundle) = (Sandbox::new(), mda("arm64"));
    sandbox.add_bundle(&bundle);
    // A namespace with handlers of its own has none of the system's.
    let no_handler = "{ mount -t binfmt_misc none /proc/sys/fs/binfmt_misc; true; }";
    for (hide, words) in [
        (
            HIDE_EMULATOR,
            ["nothing here runs 64-bit ARM programs", "qemu-user-static"],
        ),
        (
            "mount -t tmpfs none /usr/aarch64-linux-gnu",
            ["libc6:arm64", "--sysroot"],
        ),
        (
            "mount --bind /dev/null $(realpath /usr/aarch64-linux-gnu/lib/libstdc++.so.6)",
            ["libstdc++.so.6", "MDA Delay"],
        ),
    ] {
        expect(
            &mut with_mounts(
                &sandbox,
                &format!("{no_handler} && {hide}"),
                &["wrap", DELAY],
            ),
            1,
            &words,
        );
    }
    let partial = sandbox.path("partial");
    sandbox
        .command("cp")
        .arg("-r")
        .arg("/usr/aarch64-linux-gnu")
        .arg(&partial)
        .succeed();
    sandbox
        .command("sh")
        .args(["-c", "rm partial/lib/libstdc++*"])
        .succeed();
    let words = ["Install the 64-bit ARM libstdc++.so.6", ":arm64"];
    run(
        &sandbox,
        &["wrap", DELAY, "--sysroot", text(&partial)],
        1,
        &words,
    );

    sandbox.wrap(&[DELAY]);
    crate::playback::write_input(&sandbox);
    let mut host = sandbox.command("unshare");
    let play = format!("{no_handler} && {HIDE_EMULATOR} && lv2apply -i in.wav -o out.wav {DELAY}");
    expect(
        host.args(["--map-root-user", "--mount", "sh", "-c", &play]),
        0,
        &["does not start", "qemu-user-static"],
    );
}

#[test]
fn package_for_arm64_bridges_arm_and_x86_plugins_in_an_arm64_host() {
    let sandbox = Sandbox::new();
    let version = sandbox.command(lv2bridge()).arg("--version").succeed();
    let name = format!(
        "arm64-package/{}_arm64.deb",
        version.trim().replace(' ', "_")
    );
    assert!(
        target_dir().join(&name).exists(),
        "no {name}. scripts/test builds it."
    );
    sandbox
        .command("dpkg")
        .arg("-x")
        .arg(target_dir().join(name))
        .arg("deb")
        .succeed();
    let played = |sandbox: &Sandbox, bundle: &Path| {
        sandbox.add_bundle(bundle);
        Played::of(sandbox, DELAY)
    };
    let x86 = Path::new(SYSTEM_PLUGINS).join("mda.lv2");
    let armhf = Sandbox::new();
    armhf.add_bundle(&mda("armhf"));
    armhf.wrap(&[DELAY]);
    for (bundle, expected) in [
        (mda("arm64"), native_arm64()),
        (mda("armhf"), Played::of(&armhf, DELAY)),
        (x86.clone(), played(&Sandbox::new(), &x86)),
    ] {
        let host = Sandbox::new();
        host.add_bundle(&bundle);
        let mut wrap = on_arm(&host, &sandbox.path("deb/usr/bin/lv2bridge"));
        wrap.args(["wrap", DELAY]).succeed();
        let heard = played_on_arm(&host);
        assert!(
            heard.was_bridged() && heard.samples == expected.samples,
            "{bundle:?}"
        );
        assert_eq!(host.reports(), []);
    }
    assert!(fs::exists(sandbox.path("deb/usr/share/man/man1/lv2bridge.1.gz")).unwrap());
}
