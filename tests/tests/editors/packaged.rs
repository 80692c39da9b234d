//! An editor from each of four of Debian's packages, in jalv.gtk3.

use std::thread::sleep;
use std::time::Duration;

use end_to_end::{Picture, Sandbox, plugin_code_in, process, wait_for, wait_until};

use crate::studio::{Studio, add_preset};

/// A control, its default, and where its knob is in thousandths of the editor's size.
struct Knob(&'static str, f32, (i32, i32));

fn when_still(look: impl Fn() -> Picture) -> Picture {
    wait_for("a still picture", || {
        let before = look();
        sleep(Duration::from_millis(500));
        (look() == before).then_some(before)
    })
}

fn edit_in_jalv(bundle: &str, uri: &str, flags: &[&str], Knob(symbol, default, place): Knob) {
    let sandbox = Sandbox::with_bundles(&[bundle]);
    add_preset(&sandbox, uri, symbol, default);
    sandbox.wrap(&[&[uri], flags].concat());
    let studio = Studio::open(&sandbox, &format!("jalv.gtk3 {uri}"));
    let desktop = &studio.desktop;

    let (frame, knob, at_default) = wait_for("the editor to be drawn", || {
        let frame = desktop.await_editor(|(_, height)| height > 200);
        let knob = (frame.size.0 * place.0 / 1000, frame.size.1 * place.1 / 1000);
        let picture = when_still(|| desktop.look(&frame.id).around(knob, 18));
        (picture.colours_below(0) > 10).then_some((frame, knob, picture))
    });
    let look = || desktop.look(&frame.id).around(knob, 18);

    // The wheel too, since fonts shift the knobs, and some take a drag only in their middle.
    let (x, y) = (frame.corner.0 + knob.0, frame.corner.1 + knob.1);
    desktop.act(&format!(
        "mousemove {x} {y} sleep 0.2 click --repeat 10 --delay 20 5"
    ));
    let drag = "mousemove_relative 0 15 sleep 0.1 ".repeat(4);
    desktop.act(&format!(
        "sleep 0.5 mousedown 1 sleep 0.2 {drag}mouseup 1 sleep 0.2 mousemove 0 0"
    ));
    wait_until("the knob to move", || look() != at_default);
    let value = wait_for("jalv's value to fall", || {
        Some(studio.value(symbol)).filter(|&value| value < default)
    });

    studio.kill_server();
    wait_until("the editor to return with its knob moved", || {
        let picture = when_still(look);
        picture.colours_below(0) > 10 && picture != at_default
    });
    assert_eq!(desktop.await_editor(|size| size == frame.size), frame);
    assert_eq!(studio.value(symbol), value);

    studio.choose_preset();
    wait_until("the knob to follow the preset", || look() == at_default);

    // The plugin and its editor.
    let server = process::servers(studio.jalv.pid())[0];
    assert_eq!(plugin_code_in(server).len(), 2);
    assert_eq!(plugin_code_in(studio.jalv.pid()), [""; 0]);
    studio.close();
    let signals: Vec<_> = sandbox
        .reports()
        .into_iter()
        .map(|report| report.signal)
        .collect();
    assert_eq!(signals, [Some("SIGKILL".into())]);
}

#[test]
fn x42_editor_edits_follows_and_returns() {
    let knob = Knob("gain", 0.0, (59, 710));
    edit_in_jalv("fil4.lv2", "http://gareus.org/oss/lv2/fil4#mono", &[], knob);
}

#[test]
fn dpf_editor_edits_follows_and_returns_in_a_pipelined_group() {
    let (knob, flags) = (
        Knob("master", 0.0, (798, 371)),
        ["--group", "all", "--mode", "pipelined"],
    );
    edit_in_jalv(
        "3BandEQ.lv2",
        "http://distrho.sf.net/plugins/3BandEQ",
        &flags,
        knob,
    );
}

#[test]
fn lsp_editor_edits_follows_and_returns() {
    let (knob, uri) = (
        Knob("g_out", 1.0, (973, 461)),
        "http://lsp-plug.in/plugins/lv2/compressor_mono",
    );
    edit_in_jalv("lsp-plugins.lv2", uri, &[], knob);
}

#[test]
fn calf_gtk_2_editor_edits_follows_and_returns_in_a_gtk_3_host() {
    let knob = Knob("dry", 1.0, (785, 525));
    edit_in_jalv(
        "calf.lv2",
        "http://calf.sourceforge.net/plugins/Reverb",
        &[],
        knob,
    );
}
