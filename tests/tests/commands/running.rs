//! `status`, `restart` and `crashes`.

use std::fs;
use std::os::unix::process::CommandExt;

use end_to_end::{ChildHost, FIXTURE, Fixture, Run, Sandbox, wait_for, wait_until};
use nix::sched::{CloneFlags, unshare};
use probe_host::{Host, Instance, Target};
use serde_json::Value;
use shm_protocol::formats::report::{Frame, Report};

use crate::{rows, run};

/// Runs `body` as a host with abstract sockets of its own, out of reach of the user's real hosts.
fn as_only_host(body: impl FnOnce(&Sandbox)) {
    let host = ChildHost::new(body);
    let mut command = host.command();
    let isolate = || {
        Ok(unshare(
            CloneFlags::CLONE_NEWUSER | CloneFlags::CLONE_NEWNET,
        )?)
    };
    // SAFETY: the closure makes one system call, which is safe between fork and exec.
    unsafe { command.pre_exec(isolate) };
    host.finish(command.start());
}

fn start(sandbox: &Sandbox) -> (Fixture, Instance) {
    let fixture = Fixture::install(sandbox, "faulty", 64);
    let uri = format!("{FIXTURE}faulty");
    sandbox.wrap(&[&uri]);
    let mut plugin = Host::full()
        .instantiate(&Target::stub_in(&sandbox.stubs(), &uri).unwrap())
        .unwrap();
    plugin.activate();
    plugin.run(64);
    (fixture, plugin)
}

fn status(sandbox: &Sandbox) -> Value {
    rows(sandbox, &["status"]).remove(0)
}

#[test]
fn status_shows_each_instance_while_it_lives() {
    as_only_host(|sandbox| {
        let (fixture, mut plugin) = start(sandbox);
        let (row, server) = (status(sandbox), sandbox.servers()[0]);
        assert_eq!(
            (&row["name"], &row["state"], &row["restarts"]),
            (&"Faulty".into(), &"running".into(), &0.into())
        );
        assert_eq!(
            (&row["server_pid"], &row["blocks"], &row["missed_blocks"]),
            (&server.into(), &1.into(), &0.into())
        );
        assert!(
            (50_000..50_000_000).contains(&row["memory"].as_u64().unwrap()),
            "{row}"
        );
        run(
            sandbox,
            &["status"],
            0,
            &[
                "Faulty",
                &format!("({})", std::process::id()),
                &server.to_string(),
                "MISSED",
            ],
        );

        let watch = sandbox.lv2bridge(&["status", "--watch", "--json"]).start();
        let latest = || {
            serde_json::from_str::<Vec<Value>>(watch.stdout().lines().last()?)
                .ok()?
                .pop()
        };
        assert_eq!(wait_for("the first line", latest)["restarts"], 0);
        fixture.order("run", "segfault once");
        plugin.run(64);
        wait_until("the restart to show", || {
            latest().is_some_and(|row| row["restarts"] == 1)
        });
        run(sandbox, &["status"], 0, &["last failure", "SIGSEGV"]);
        drop(plugin);
        run(sandbox, &["status"], 0, &["No wrapped plugin is running"]);
    });
}

#[test]
fn restart_revives_a_plugin_that_was_given_up() {
    as_only_host(|sandbox| {
        let (fixture, mut plugin) = start(sandbox);
        run(sandbox, &["restart", "Faulty"], 0, &["it is running"]);
        run(
            sandbox,
            &["restart", "Fawlty"],
            3,
            &["Did you mean", "Faulty"],
        );
        fixture.order("run", "abort always");
        wait_until("the stub to give up", || {
            plugin.run(64);
            status(sandbox)["state"] == "given-up"
        });
        run(sandbox, &["status"], 0, &["given-up", "lv2bridge restart"]);
        fixture.withdraw("run");
        run(sandbox, &["restart", "Faulty"], 0, &["Restarting Faulty"]);
        wait_until("sound", || {
            plugin.process(&[[1.0; 64]], 64, &[64])[0][63] != 0.0
        });
        assert_eq!(status(sandbox)["state"], "running");
    });
}

#[test]
fn crashes_names_the_function_that_a_plugin_does_not_export() {
    as_only_host(|sandbox| {
        run(sandbox, &["crashes"], 0, &["No crashes"]);
        let (fixture, mut plugin) = start(sandbox);
        fixture.order("run", "segfault once");
        plugin.run(64);
        wait_until("the report", || !sandbox.reports().is_empty());
        let parts = [
            "Faulty",
            "Version    4.2",
            "Call       run",
            "Signal     SIGSEGV",
            "segfault (",
            "commit (",
            "faulty.so+0x",
        ];
        run(sandbox, &["crashes", "faulty"], 0, &parts);
    });
}

#[test]
fn crashes_folds_repeats_filters_clears_and_bears_a_torn_file() {
    let sandbox = Sandbox::new();
    let folder = sandbox.path("state/lv2bridge/crashes");
    for (second, name) in [(1, "Reverb"), (2, "Chorus"), (3, "Reverb")] {
        let report = Report {
            time_ms: second * 1000,
            uri: format!("urn:{name}"),
            name: name.into(),
            backtrace: vec![Frame {
                symbol: Some("_ZN6Reverb3runEj".into()),
                ..Frame::default()
            }],
            log: vec!["last \u{1b}[2Jwords".into()],
            ..Report::default()
        };
        report.store(&folder, 1).unwrap();
    }
    fs::write(folder.join("torn.json"), "{").unwrap();
    let shown = run(
        &sandbox,
        &["crashes"],
        0,
        &[
            "00:00:02Z",
            "00:00:03Z",
            "Reverb::run(unsigned int)",
            "last  [2Jwords",
            "1 repeat",
            "torn.json",
        ],
    );
    assert!(!shown.contains("00:00:01Z"), "{shown}");
    run(&sandbox, &["crashes", "--all"], 0, &["00:00:01Z"]);
    assert_eq!(rows(&sandbox, &["crashes", "urn:Reverb"]).len(), 2);
    run(
        &sandbox,
        &["crashes", "Reverp"],
        3,
        &["Did you mean", "urn:Reverb"],
    );
    run(
        &sandbox,
        &["crashes", "Reverb", "--clear"],
        0,
        &["Deleted 2"],
    );
    assert_eq!(rows(&sandbox, &["crashes"])[0]["name"], "Chorus");
    run(&sandbox, &["crashes", "--clear"], 0, &[]);
    assert_eq!(fs::read_dir(folder).unwrap().count(), 0);
}

#[test]
fn restart_by_force_takes_every_instance_or_the_one_with_an_id() {
    as_only_host(|sandbox| {
        let (_fixture, _first) = start(sandbox);
        let stub = Target::stub_in(&sandbox.stubs(), &format!("{FIXTURE}faulty")).unwrap();
        let _second = Host::full().instantiate(&stub).unwrap();
        let await_restarts = |expected: [u32; 2]| {
            wait_until("the restarts", || {
                let rows = rows(sandbox, &["status"]);
                rows.iter().map(|row| &row["restarts"]).eq(&expected)
            });
        };
        let id = rows(sandbox, &["status"])[1]["id"].to_string();
        run(
            sandbox,
            &["restart", "--force", "Faulty", "--id", &id],
            0,
            &["Restarting Faulty"],
        );
        await_restarts([0, 1]);
        run(sandbox, &["restart", "--force", "Faulty"], 0, &[]);
        await_restarts([1, 2]);
        let choice = format!("--id {id} --host {}", std::process::id());
        run(
            sandbox,
            &["restart", "--force", "Faulty", "--id", "99"],
            3,
            &["no such instance", &choice],
        );
        assert_eq!(sandbox.reports(), []);
    });
}
