//! Which build a stub runs after `sync`, where there are several.

use std::path::Path;

use end_to_end::{Run, Sandbox};
use shm_protocol::formats::description::Index;

use crate::amp::{Amp, URI};
use crate::{edit, stub_bundle, text, wrapped};

/// Runs `lv2bridge` with only this folder of originals, and gives the bundle that is then wrapped.
fn wrapped_after(sandbox: &Sandbox, folder: &str, arguments: &[&str]) -> String {
    let mut command = sandbox.lv2bridge(arguments);
    command.env("LV2_PATH", sandbox.path(folder)).succeed();
    let bundle = wrapped(sandbox)[0]["bundle"].as_str().unwrap().to_owned();
    text(Path::new(&bundle).strip_prefix(sandbox.root()).unwrap()).to_owned()
}

#[test]
fn sync_follows_the_path_though_the_old_folder_stays() {
    for is_format_1 in [false, true] {
        let sandbox = Sandbox::new();
        Amp::at(sandbox.path("old/amp.lv2"));
        wrapped_after(&sandbox, "old", &["wrap", URI, "--group", "mine"]);
        if is_format_1 {
            let stub = stub_bundle(&sandbox);
            let file = stub.join(&Index::read(&stub).unwrap().plugins[0].file);
            edit(&file, "\"is_pinned\":false,", "");
        }
        Amp::at(sandbox.path("new/amp.lv2"));
        assert_eq!(wrapped_after(&sandbox, "new", &["sync"]), "new/amp.lv2");
        assert_eq!(wrapped(&sandbox)[0]["group"], "mine");
    }
}

#[test]
fn sync_keeps_a_build_that_the_user_chose_over_the_hosts() {
    let sandbox = Sandbox::new();
    Amp::at(sandbox.path("system/amp.lv2")).declare("lv2:minorVersion 8; lv2:microVersion 0");
    Amp::at(sandbox.path("mine/amp.lv2"));
    for arguments in [&["wrap", "mine/amp.lv2"][..], &["sync"], &["wrap", URI]] {
        assert_eq!(wrapped_after(&sandbox, "system", arguments), "mine/amp.lv2");
    }
}
