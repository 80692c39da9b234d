//! What hosts read in a stub's Turtle.

use end_to_end::{Run, Sandbox};

use crate::amp::{Amp, URI};
use crate::edit;

const BUF_SIZE: &str = "http://lv2plug.in/ns/ext/buf-size#";

fn info(sandbox: &Sandbox) -> String {
    sandbox.command("lv2info").arg(URI).succeed()
}

fn required_features(info: &str) -> Vec<&str> {
    let after = info.split("Required Features:").nth(1).unwrap_or_default();
    after
        .split_whitespace()
        .take_while(|word| word.starts_with("http"))
        .collect()
}

#[test]
fn stub_requires_only_what_the_host_alone_can_promise() {
    let (sandbox, amp) = Amp::installed();
    let supplied = [
        "urid#map",
        "options#options",
        "worker#schedule",
        "log#log",
        "buf-size#boundedBlockLength",
        "buf-size#fixedBlockLength",
    ];
    for feature in supplied {
        amp.declare(&format!(
            "lv2:requiredFeature <http://lv2plug.in/ns/ext/{feature}>"
        ));
    }
    amp.declare("lv2:requiredFeature lv2:inPlaceBroken, lv2:isLive");
    amp.declare(&format!(
        "<http://lv2plug.in/ns/ext/options#requiredOption> <{BUF_SIZE}maxBlockLength>"
    ));
    assert_eq!(required_features(&info(&sandbox)).len(), 8);
    sandbox.wrap(&[URI]);
    let info = info(&sandbox);
    assert_eq!(
        required_features(&info),
        ["http://lv2plug.in/ns/lv2core#isLive"]
    );
    assert!(
        info.contains("worker#schedule"),
        "hosts offer a worker only to those that ask"
    );
    // Ardour rejects these two even where they are optional.
    assert!(
        !info.contains("inPlaceBroken") && !info.contains("fixedBlockLength"),
        "{info}"
    );
    let files = crate::snapshot(&sandbox.stubs()).into_iter();
    for (_, turtle) in files.filter(|(name, _)| crate::text(name).ends_with(".ttl")) {
        assert!(
            !String::from_utf8(turtle)
                .unwrap()
                .contains("requiredOption")
        );
    }
}

#[test]
fn latency_port_is_appended_only_where_the_bridge_may_add_latency() {
    let appended = "Has latency:       yes, reported by port 3";
    let (sandbox, amp) = Amp::installed();
    for (mode, is_appended) in [("direct", false), ("pipelined", true), ("direct", false)] {
        sandbox.wrap(&[URI, "--mode", mode]);
        let info = info(&sandbox);
        for sign in [appended, "lv2bridge_latency", "connectionOptional"] {
            assert_eq!(info.contains(sign), is_appended, "{info}");
        }
    }
    amp.declare(&format!(
        "lv2:requiredFeature <{BUF_SIZE}powerOf2BlockLength>"
    ));
    sandbox.wrap(&[URI]);
    assert!(info(&sandbox).contains(appended));

    let own_port = "lv2:port [ a lv2:OutputPort, lv2:ControlPort; lv2:index 3; lv2:symbol \"own\"; lv2:name \"Own\"; lv2:portProperty lv2:reportsLatency ],";
    edit(&amp.file("amp.ttl"), "lv2:port", own_port);
    sandbox.wrap(&[URI]);
    let info = info(&sandbox);
    assert!(
        info.contains(appended) && !info.contains("lv2bridge_latency"),
        "{info}"
    );
}

#[test]
fn free_wheeling_port_is_appended_to_a_pipeline_or_on_request_unless_the_plugin_has_one() {
    let (sandbox, amp) = Amp::installed();
    for (flag, index, is_appended) in [
        ("--mode=direct", 3, false),
        ("--free-wheeling-port", 3, true),
        ("--mode=pipelined", 4, true),
    ] {
        sandbox.wrap(&[URI, "--reset", flag]);
        let (info, heading) = (info(&sandbox), format!("Port {index}:"));
        let last_port = info.split_once(&heading).unwrap_or_default().1;
        for sign in ["lv2bridge_free_wheeling", "#freeWheeling", "#InputPort"] {
            assert_eq!(last_port.contains(sign), is_appended, "{info}");
        }
    }

    let own_port = "lv2:port [ a lv2:InputPort, lv2:ControlPort; lv2:index 3; lv2:symbol \"own\"; lv2:name \"Own\"; lv2:designation lv2:freeWheeling ],";
    edit(&amp.file("amp.ttl"), "lv2:port", own_port);
    sandbox.wrap(&[URI]);
    let info = info(&sandbox);
    assert!(
        info.contains("lv2bridge_latency") && !info.contains("lv2bridge_free_wheeling"),
        "{info}"
    );
}

#[test]
fn options_interface_is_declared_where_the_period_decides_the_latency() {
    let (sandbox, amp) = Amp::installed();
    let declares_it = |mode| {
        sandbox.wrap(&[URI, "--mode", mode]);
        info(&sandbox).contains("options#interface")
    };
    assert!(declares_it("pipelined"));
    assert!(!declares_it("direct"));
    amp.declare(&format!("lv2:requiredFeature <{BUF_SIZE}fixedBlockLength>"));
    assert!(declares_it("direct"));
}
