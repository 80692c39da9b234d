//! That `bench` measures what it says. How fast anything is, is not tested.

use std::process::Command;

use end_to_end::{FIXTURE, Fixture, Run, Sandbox, i386_root};
use serde_json::Value;

use crate::{entry, json};

fn bench(sandbox: &Sandbox, cases: &[&str]) -> Command {
    let mut command = sandbox.lv2bridge(&["bench", "--rounds", "2"]);
    command.args(cases.iter().flat_map(|case| ["--case", case]));
    command
}

#[track_caller]
fn row<'a>(report: &'a Value, case: &str, name: &str) -> &'a Value {
    entry(&entry(&report["cases"], "case", case)["rows"], "name", name)
}

#[track_caller]
fn rounds(report: &Value, case: &str, name: &str) -> Vec<f64> {
    serde_json::from_value(row(report, case, name)["rounds"].clone()).unwrap()
}

#[track_caller]
fn median(report: &Value, case: &str, name: &str) -> f64 {
    let row = row(report, case, name);
    let [median, p99, max] = ["median", "p99", "max"].map(|field| row[field].as_f64().unwrap());
    assert!(median <= p99 && p99 <= max, "{row}");
    median
}

#[test]
fn bench_times_each_contender_and_derives_its_ratios_from_them() {
    let sandbox = Sandbox::with_bundles(&["eg-amp.lv2", "mda.lv2"]);
    let mut command = bench(
        &sandbox,
        &[
            "paced",
            "back-to-back",
            "word-size",
            "confined",
            "load",
            "profile",
        ],
    );
    command.args([
        "--against",
        "http://drobilla.net/plugins/mda/Delay",
        "--bundle-32",
    ]);
    let (code, report) = json(command.arg(i386_root().join("usr/lib/lv2/eg-amp.lv2")));
    assert_eq!(code, 0);
    for (case, over, under) in [
        ("paced", "bridged", "floor"),
        ("paced", "bridged", "bare handoff"),
        ("back-to-back", "against", "bridged"),
        ("word-size", "32-bit", "64-bit"),
        ("confined", "heavy, confined", "heavy"),
        ("load", "against", "bridged"),
        ("profile", "caller pins itself", "floor"),
    ] {
        let figure = entry(
            &entry(&report["cases"], "case", case)["figures"],
            "name",
            &format!("{over} / {under}"),
        );
        // The median of one or two ratios is their mean.
        let (over, under) = (rounds(&report, case, over), rounds(&report, case, under));
        assert_eq!(over.len(), if case == "load" { 1 } else { 2 });
        let ratios = over.iter().zip(under).map(|(over, under)| over / under);
        let ratio = ratios.sum::<f64>() / over.len() as f64;
        assert!(
            ratio > 0.0 && (figure["value"].as_f64().unwrap() / ratio - 1.0).abs() < 1e-9,
            "{figure}"
        );
    }
    assert!(median(&report, "paced", "native") > 0.0);
    assert!(median(&report, "profile", "bare handoff, wake") > 0.0);
}

#[test]
fn bench_counts_the_servers_and_leaves_no_trace_of_its_kills() {
    let sandbox = Sandbox::with_bundles(&["eg-amp.lv2"]);
    let (code, report) = json(&mut bench(&sandbox, &["memory", "recovery", "word-size"]));
    assert_eq!(code, 0);
    assert!(
        median(&report, "memory", "bridged, 16 alone")
            > median(&report, "memory", "native, 16 alone")
    );
    let own = median(&report, "memory", "bridged, 1 alone, without files");
    assert!(0.0 < own && own < median(&report, "memory", "bridged, 1 alone"));
    assert!(median(&report, "recovery", "bridged") > 0.0);
    let unmeasured = &entry(&report["cases"], "case", "word-size")["not_measured"];
    assert!(unmeasured.as_str().unwrap().contains("--bundle-32"));
    assert_eq!(sandbox.reports(), []);
    assert_eq!(sandbox.path("tmp").read_dir().unwrap().count(), 0);
}

#[test]
fn bench_without_its_usual_plugin_names_the_package() {
    let finished = bench(&Sandbox::new(), &[]).finish();
    assert!(
        !finished.status.success() && finished.stderr.contains("lv2-examples"),
        "{finished}"
    );
}

#[test]
fn bench_names_the_other_plugin_when_their_process_dies() {
    let sandbox = Sandbox::with_bundles(&["eg-amp.lv2"]);
    Fixture::install(&sandbox, "faulty", 64).order("run", "segfault always");
    let other = format!("{FIXTURE}faulty");
    let finished = bench(&sandbox, &["paced"])
        .args(["--against", &other])
        .finish();
    assert!(
        !finished.status.success()
            && finished.stderr.contains(&format!("beside {other}"))
            && finished.stderr.contains("SIGSEGV"),
        "{finished}"
    );
}
