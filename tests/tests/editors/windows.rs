//! Embedding: sizes, clicks and keys, in each of jalv's kinds of window.

use end_to_end::{Sandbox, Window, wait_until};

use crate::studio::Studio;
use crate::wrap;

fn click(studio: &Studio, frame: &Window, (x, y): (i32, i32)) {
    let (x, y) = (frame.corner.0 + x, frame.corner.1 + y);
    studio.desktop.act(&format!("mousemove {x} {y} click 1"));
}

fn resize_window(studio: &Studio, (width, height): (i32, i32)) {
    studio
        .desktop
        .act(&format!("windowsize {} {width} {height}", studio.window));
}

#[test]
fn embedded_editor_resizes_both_ways_and_gets_clicks_and_keys_before_and_after_a_crash() {
    let sandbox = Sandbox::new();
    let (fixture, uri) = wrap(&sandbox, "x11", 32, "");
    let studio = Studio::open(&sandbox, &format!("jalv.gtk3 --no-menu {uri}"));
    let desktop = &studio.desktop;
    desktop.await_editor(|size| size == (300, 200));

    resize_window(&studio, (640, 400));
    desktop.await_editor(|size| size == (640, 400));
    fixture.await_line("size 640 400");
    // The editor's least size holds the host's window.
    resize_window(&studio, (50, 50));
    desktop.await_editor(|size| size == (200, 100));
    fixture.order("idle", "resize 250 150");
    fixture.await_line("done resize 250 150");
    resize_window(&studio, (500, 300));
    desktop.await_editor(|size| size == (500, 300));

    for (key, x) in [("a", 100), ("b", 700)] {
        desktop.act(&format!("windowmove --sync {} {x} 300", studio.window));
        click(
            &studio,
            &desktop.await_editor(|size| size == (500, 300)),
            (123, 45),
        );
        fixture.await_line("click 123 45");
        // With the pointer elsewhere, the key takes the way through the host.
        desktop.act(&format!("mousemove 0 0 key {key} key z"));
        fixture.await_line("key z");
        assert_eq!(fixture.noted("key "), [key, "z"]);
        fixture.forget();
        studio.kill_server();
        fixture.await_line("opened");
    }
    studio.close();
    assert_eq!(fixture.count("editor cleanup"), 1);
}

#[test]
fn confined_editor_reaches_the_display() {
    let sandbox = Sandbox::new();
    let (fixture, uri) = wrap(
        &sandbox,
        "x11",
        32,
        "--confine --allow originals/editor.lv2",
    );
    let studio = Studio::open(&sandbox, &format!("jalv.gtk3 --no-menu {uri}"));
    click(
        &studio,
        &studio.desktop.await_editor(|size| size == (300, 200)),
        (12, 34),
    );
    fixture.await_line("click 12 34");
    studio.close();
}

#[test]
fn slow_editor_gets_its_size_after_the_host_has_shown_its_window() {
    let sandbox = Sandbox::new();
    let (fixture, uri) = wrap(&sandbox, "x11", 64, "");
    fixture.order("open", "freeze");
    let studio = Studio::open(&sandbox, &format!("jalv.gtk3 --no-menu {uri}"));
    fixture.release();
    // On a slow machine, the notice that it does not respond has widened the window by now.
    (studio.desktop).await_editor(|size| size == (300, 200) || size == (560, 200));
    wait_until("the window to shrink", || {
        resize_window(&studio, (220, 110));
        studio
            .desktop
            .editor()
            .is_some_and(|(_, editor)| editor.size == (220, 110))
    });
    studio.close();
}

#[test]
fn qt_host_embeds_an_editor_and_takes_the_size_that_it_asks_for() {
    let sandbox = Sandbox::new();
    let (fixture, uri) = wrap(&sandbox, "x11", 64, "");
    let studio = Studio::open(&sandbox, &format!("jalv.qt5 {uri}"));
    studio.desktop.await_editor(|size| size == (300, 200));
    fixture.order("idle", "resize 260 160");
    click(
        &studio,
        &studio.desktop.await_editor(|size| size == (260, 160)),
        (7, 9),
    );
    fixture.await_line("click 7 9");
    studio.close();
}

#[test]
fn host_that_cannot_embed_gets_a_floating_window_that_closes() {
    let sandbox = Sandbox::new();
    let (fixture, uri) = wrap(&sandbox, "x11", 64, "");
    let studio = Studio::open(&sandbox, &format!("jalv -s -i {uri}"));
    let desktop = &studio.desktop;
    assert_eq!(
        desktop.await_editor(|size| size == (300, 200)).id,
        studio.window
    );
    desktop.act("search --name ^Edited$");
    fixture.order("idle", "resize 420 240");
    desktop.await_editor(|size| size == (420, 240));
    resize_window(&studio, (500, 300));
    desktop.await_editor(|size| size == (500, 300));
    desktop.act("key q");
    fixture.await_line("key q");
    studio.close();
    assert_eq!(fixture.count("editor cleanup"), 1);
}

fn press_button_of(toolkit: &str) {
    let sandbox = Sandbox::new();
    let (fixture, uri) = wrap(&sandbox, toolkit, 64, "");
    let studio = Studio::open(&sandbox, &format!("jalv.gtk3 {uri}"));
    studio.desktop.await_editor(|size| size == (300, 200));
    resize_window(&studio, (600, 400));
    let frame = studio.desktop.await_editor(|(width, _)| width == 600);
    // The label in its middle shows that the button has grown too.
    let middle = (300, frame.size.1 / 2);
    wait_until("the label", || {
        studio
            .desktop
            .look(&frame.id)
            .around(middle, 12)
            .colours_below(0)
            > 20
    });
    click(&studio, &frame, (550, 300));
    fixture.await_line("pressed");
    studio.desktop.act("mousemove 0 0 key space");
    wait_until("the key", || fixture.count("pressed") == 2);
    assert_eq!(studio.value("gain"), 0.25);
    studio.close();
    assert_eq!(
        (fixture.count("editor cleanup"), sandbox.reports()),
        (1, Vec::new())
    );
}

#[test]
fn qt_5_editor_is_embedded_and_works() {
    press_button_of("qt5");
}

#[test]
fn gtk_3_editor_is_embedded_and_works() {
    press_button_of("gtk3");
}
