//! Everything that crosses between an editor and its host.

use end_to_end::{Desktop, Fixture, Run, process, wait_for, wait_until};
use lv2_sys::{LV2_Options_Interface, LV2UI_Resize};
use probe_host::{Opt, Target, urid};
use shm_protocol::formats::description::Interface;
use shm_protocol::rpc::editor::{ExternalWidget, ProgramsInterface, uris};

use crate::host::{
    BUSY, Editor, Player, SCALE_FACTOR, first_status, on_desktop, option_array, take_calls,
};

fn everything_crosses(bits: u8, flags: &str) {
    on_desktop(|sandbox| {
        let mut player = Player::start(sandbox, "x11", bits, flags);
        let (fixture, editor) = (player.fixture.clone(), player.open().unwrap());
        editor.await_line(&fixture, "opened", 1);
        let origin = format!(
            "for urn:lv2bridge:fixture:x11 in {}/",
            fixture.bundle.display()
        );
        assert_eq!(
            fixture.journal()[..4],
            [
                "option scaleFactor 1.5",
                "option sampleRate 48000",
                "data hello",
                &origin
            ]
        );

        assert_eq!(editor.order(&fixture, "touch 1"), ["touch 0 true"]);
        assert_eq!(editor.order(&fixture, "write 0.75"), ["write 0 0.75"]);
        assert_eq!(editor.order(&fixture, "touch 0"), ["touch 0 false"]);
        assert_eq!(editor.order(&fixture, "send 41"), ["send 2 41"]);
        // The editor waits only so long for an answer, which a loaded machine may miss.
        let asked = [
            "subscribe 5 peakProtocol true",
            "subscribe 5 peakProtocol false",
            "request file",
        ];
        wait_until("the host's answer", || {
            assert_eq!(editor.order(&fixture, "ask"), asked);
            fixture.count(&format!("requested {BUSY}")) > 0
        });
        assert_eq!(fixture.noted("ports")[0], "5 -1");

        fixture.forget();
        editor.port_event(0, 0, &0.5_f32);
        let int = urid::map(shm_protocol::lv2::uris::ATOM_INT);
        editor.port_event(3, urid::map(uris::EVENT_TRANSFER), &[4, int, 42]);
        let mut scale = option_array(&Opt::float(SCALE_FACTOR, 2.0));
        // SAFETY: each interface has its type, and the editor is live.
        unsafe {
            let options: &LV2_Options_Interface = editor.interface(Interface::Options.uri());
            options.set.unwrap()(editor.handle, scale.as_raw());
            let programs: &ProgramsInterface = editor.interface(uris::PROGRAMS_INTERFACE);
            programs.select_program.unwrap()(editor.handle, 3, 4);
            let resize: &LV2UI_Resize = editor.interface(uris::RESIZE);
            resize.ui_resize.unwrap()(editor.handle, 320, 240);
        }
        editor.await_line(&fixture, "told 320 240", 1);
        editor.await_line(&fixture, "size 320 240", 1);
        let mut journal = fixture.journal();
        journal.retain(|line| !line.starts_with("saved") && !line.starts_with("size"));
        assert_eq!(
            journal,
            [
                "gain 0.5",
                "event 3 12 42",
                "option scaleFactor 2",
                "program 3 4",
                "told 320 240"
            ]
        );

        editor.order(&fixture, "poke 9");
        assert_eq!(player.play(), 9.0);
        drop(editor);
        fixture.await_line("editor cleanup");
        // Closing does not wait long either, so its last write gets a few more chances.
        wait_until("the write in the editor's cleanup", || {
            drop(player.open().unwrap());
            take_calls().contains(&"send 2 -1".into())
        });
        assert_eq!(
            (first_status().restarts, player.complaints()),
            (0, String::new())
        );
    });
}

#[test]
fn everything_crosses_to_and_from_an_editor() {
    everything_crosses(64, "");
}

#[test]
fn everything_crosses_for_a_32_bit_plugin_in_a_pipelined_group() {
    everything_crosses(32, "--group all --mode pipelined");
}

#[test]
fn nonsense_from_an_editor_never_reaches_the_host() {
    on_desktop(|sandbox| {
        let player = Player::start(sandbox, "x11", 64, "");
        let editor = player.open().unwrap();
        assert_eq!(editor.order(&player.fixture, "nonsense"), [""; 0]);
        assert_eq!(editor.order(&player.fixture, "write 2"), ["write 0 2"]);
        Desktop::inherited(sandbox).await_editor(|size| size == (300, 200));
    });
}

#[test]
fn server_has_no_x_until_an_editor_opens_and_sleeps_again_after_it() {
    on_desktop(|sandbox| {
        let uri = "http://distrho.sf.net/plugins/3BandEQ";
        sandbox.add_bundle("/usr/lib/lv2/3BandEQ.lv2".as_ref());
        sandbox.wrap(&[uri]);
        let target = Target::stub_in(&sandbox.stubs(), uri).unwrap();
        let plugin = probe_host::Host::full().instantiate(&target).unwrap();
        let server = first_status().server_pid.unwrap();
        let has_x = |pid| process::mappings(pid).contains("libxcb");
        assert_eq!([server, std::process::id()].map(has_x), [false; 2]);
        let editor = Editor::open(&target, Some(&plugin)).unwrap();
        editor.idle_until("X in the server", || has_x(server));
        drop(editor);
        let wake_ups = || process::status_field(server, "voluntary_ctxt_switches");
        wait_until("the main thread to sleep", || {
            let before = wake_ups();
            std::thread::sleep(std::time::Duration::from_millis(700));
            wake_ups() == before
        });
    });
}

#[test]
fn closed_editors_window_outlasts_the_hosts_queued_requests_and_then_nothing_is_left() {
    on_desktop(|sandbox| {
        let (player, desktop) = (
            Player::start(sandbox, "x11", 64, ""),
            Desktop::inherited(sandbox),
        );
        let descriptors = || process::descriptors(std::process::id()).len();
        let before = descriptors();
        let exists = |id: usize| {
            desktop
                .command(&format!("xwininfo -id {id}"))
                .finish()
                .status
                .success()
        };
        // A slow machine may look too late.
        let id = wait_for("a window that outlasts its editor", || {
            let id = player.open().unwrap().widget.addr();
            exists(id).then_some(id)
        });
        wait_until("the window and its connection to go", || {
            !exists(id) && descriptors() == before
        });
    });
}

#[test]
fn editor_reaches_its_own_instance_among_several() {
    on_desktop(|sandbox| {
        let mut first = Player::start(sandbox, "x11", 64, "--group all");
        let mut second = Player::of(first.fixture.clone(), first.target.clone());
        let editor = second.open().unwrap();
        editor.order(&first.fixture, "poke 5");
        assert_eq!([first.play(), second.play()], [0.0, 5.0]);
    });
}

#[test]
fn host_without_instance_access_gets_an_editor_that_has_none_either() {
    let log = on_desktop(|sandbox| {
        let (fixture, uri) = crate::wrap(sandbox, "x11", 64, "");
        let editor = Editor::open(&Target::stub_in(&sandbox.stubs(), &uri).unwrap(), None).unwrap();
        assert_eq!(editor.order(&fixture, "write 0.5"), ["write 0 0.5"]);
        assert_eq!(fixture.noted("data"), ["none"]);
        drop(editor);
        assert_eq!(sandbox.servers(), [0_u32; 0]);

        let (_, uri) = crate::wrap(sandbox, "demanding", 64, "--alongside");
        let uri = format!("urn:lv2bridge:alongside:{uri}");
        assert!(Editor::open(&Target::stub_in(&sandbox.stubs(), &uri).unwrap(), None).is_none());
        assert_eq!(sandbox.servers(), [0_u32; 0]);
    });
    assert!(log.contains("The editor of Demanding does not open: it requires <http://lv2plug.in/ns/ext/instance-access>"), "{log}");
}

/// Shows an editor that has its own window, through a crash, until its user closes it, and again.
fn float(editor: &Editor, fixture: &Fixture, show: impl Fn(bool)) {
    show(true);
    assert_eq!(editor.order(fixture, "write 0.5"), ["write 0 0.5"]);
    show(false);
    editor.await_line(fixture, "hidden", 1);
    show(true);
    editor.await_line(fixture, "shown", 2);
    fixture.order("idle", "crash");
    editor.await_line(fixture, "shown", 3);
    editor.await_line(fixture, "gain 0.5", 1);
    fixture.order("idle", "close");
    wait_until("the host to hear of it", || editor.idle());
    assert_eq!(take_calls().last().unwrap(), "closed");
    fixture.await_line("editor cleanup");
    show(true);
    editor.await_line(fixture, "shown", 4);
    assert!(!editor.idle());
}

#[test]
fn external_editor_floats() {
    on_desktop(|sandbox| {
        let player = Player::start(sandbox, "external", 64, "");
        let editor = player.open().unwrap();
        let widget = editor.widget.cast::<ExternalWidget>();
        // SAFETY: this is the widget's type, and the editor is live.
        float(&editor, &player.fixture, |shown| unsafe {
            (if shown {
                (*widget).show
            } else {
                (*widget).hide
            })
            .unwrap()(widget);
            (*widget).run.unwrap()(widget);
        });
    });
}

#[test]
fn editor_with_only_a_show_interface_floats() {
    on_desktop(|sandbox| {
        let player = Player::start(sandbox, "shown", 64, "");
        let editor = player.open().unwrap();
        float(&editor, &player.fixture, |shown| editor.show(shown));
    });
}
