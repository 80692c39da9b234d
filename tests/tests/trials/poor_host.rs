//! Debian's plugins in a host that offers only `urid:map`.

use end_to_end::{CORPUS, PATIENCE, Run};
use probe_host::trial::{Runner, Scenario};
use probe_host::{Host, Target};
use shm_protocol::formats::description::Index;

use crate::corpus::sandbox_with;

#[test]
fn long_run_plugins_that_need_a_richer_host_run_wrapped() {
    let sandbox = sandbox_with(&CORPUS);
    sandbox
        .lv2bridge(&["wrap", "--all"])
        .finish_within(10 * PATIENCE);
    let runner = Runner {
        program: env!("CARGO_BIN_EXE_scenario-runner").into(),
        folder: sandbox.path("runs"),
        limit: PATIENCE,
    };
    let (mut helped, mut failures) = (0, Vec::new());
    for bundle in sandbox
        .stubs()
        .read_dir()
        .unwrap()
        .map(|entry| entry.unwrap().path())
    {
        for entry in Index::read(&bundle).iter().flat_map(|index| &index.plugins) {
            let plugin = entry.read(&bundle).unwrap();
            let full = Scenario {
                blocks: vec![256; 8],
                ..Scenario::new(&plugin).gentle()
            };
            let poor = Scenario {
                host: Host::urid_map_only(),
                ..full.clone()
            };
            // A host does not even try a plugin that requires what it lacks.
            let is_accepted =
                (plugin.required_features.iter()).all(|uri| uri.ends_with("/urid#map"));
            let runs = |scenario| runner.run(scenario).unwrap().is_ok();
            if (is_accepted && runs(&poor)) || !runs(&full) {
                continue;
            }
            let wrapped = Scenario {
                target: Target::stub(&bundle, &entry.uri).unwrap(),
                ..poor
            };
            match runner
                .run(&wrapped)
                .unwrap()
                .map(|trace| trace.bridge_failure)
            {
                Ok(None) => helped += 1,
                failure => failures.push(format!("{}: {failure:?}", entry.uri)),
            }
        }
    }
    println!("{helped} plugins run wrapped that do not run natively");
    assert_eq!(failures, [""; 0]);
    assert!(helped >= 35, "only {helped} plugins fail natively");
}
