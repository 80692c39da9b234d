//! The flags that `wrap` keeps for each plugin.

use end_to_end::Sandbox;
use serde_json::{Value, json};

use crate::{DELAY, OVERDRIVE, rows, run};

const ALL: &str = "--mode pipelined --group drums --on-failure bypass --deadline 5ms --hang-timeout 1.5s \
    --offline-timeout 2min --call-timeout 10s --memory-limit 1.5G --no-checkpoints --free-wheeling-port \
    --sysroot /usr --launcher env --confine --allow /var --allow-read /opt --allow-read /srv --allow-network";
const UNDO: &str = "--mode direct --no-group --on-failure silence --deadline auto --hang-timeout 2s \
    --offline-timeout 60s --call-timeout 120s --memory-limit none --checkpoints --no-free-wheeling-port \
    --no-sysroot --no-launcher --no-confine";

fn chosen() -> Value {
    json!({
        "mode": "pipelined", "group": "drums", "on_failure": "bypass", "deadline_ms": 5,
        "hang_timeout_ms": 1500, "offline_timeout_ms": 120_000, "call_timeout_ms": 10_000,
        "memory_limit": 3 << 29, "checkpoints": false, "free_wheeling_port": true,
        "sysroot": "/usr", "launcher": ["env"], "confine": true, "allow": ["/var"],
        "allow_read": ["/opt", "/srv"], "allow_network": true,
    })
}

fn defaults() -> Value {
    json!({
        "mode": "direct", "group": null, "on_failure": "silence", "deadline_ms": null,
        "hang_timeout_ms": 2000, "offline_timeout_ms": 60_000, "call_timeout_ms": 120_000,
        "memory_limit": null, "checkpoints": true, "free_wheeling_port": false,
        "sysroot": null, "launcher": [], "confine": false, "allow": [], "allow_read": [], "allow_network": false,
    })
}

fn wrap(sandbox: &Sandbox, uri: &str, flags: &str) {
    sandbox.wrap(&flags.split_whitespace().chain([uri]).collect::<Vec<_>>());
}

fn listed(sandbox: &Sandbox, uri: &str) -> Value {
    let mut row = rows(sandbox, &["list", uri]).remove(0);
    (row.as_object_mut().unwrap()).retain(|name, _| defaults().get(name).is_some());
    row
}

#[test]
fn settings_are_kept_for_each_plugin_until_changed() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    wrap(&sandbox, DELAY, ALL);
    wrap(&sandbox, OVERDRIVE, "");
    wrap(&sandbox, DELAY, "");
    run(&sandbox, &["sync"], 0, &[]);
    assert_eq!(listed(&sandbox, DELAY), chosen());
    assert_eq!(listed(&sandbox, OVERDRIVE), defaults());
    run(
        &sandbox,
        &["list", DELAY],
        0,
        &[
            "pipelined, group drums, bypass, deadline 5ms",
            "1.50 GiB, no checkpoints, free-wheeling port",
            "sysroot /usr, launcher env, confined, may write /var, may read /opt, may read /srv, may use the network",
            "own server: it is confined",
        ],
    );

    wrap(&sandbox, DELAY, "--group keys");
    let mut expected = chosen();
    expected["group"] = "keys".into();
    assert_eq!(listed(&sandbox, DELAY), expected);
}

#[test]
fn each_setting_can_be_undone() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    for undo in [UNDO, "--reset"] {
        wrap(&sandbox, DELAY, ALL);
        wrap(&sandbox, DELAY, undo);
        assert_eq!(listed(&sandbox, DELAY), defaults());
    }
}
