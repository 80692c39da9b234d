//! Editors that freeze, crash or cannot open.

use end_to_end::{Desktop, Run, in_child, process, wait_until};
use probe_host::urid;
use shm_protocol::rpc::editor::uris;
use shm_protocol::rpc::status::{EditorState, State};

use crate::host::{Player, first_status, on_desktop, take_calls};

#[test]
fn frozen_editor_holds_up_neither_audio_nor_calls_and_catches_up() {
    on_desktop(|sandbox| {
        let mut player = Player::start(sandbox, "x11", 64, "");
        let (fixture, editor) = (player.fixture.clone(), player.open().unwrap());
        editor.order(&fixture, "poke 3");
        let state = player.plugin.save().unwrap();
        editor.order(&fixture, "poke 4");
        fixture.order("idle", "freeze");
        editor.await_line(&fixture, "frozen", 1);

        // Far more than the socket and the queue hold.
        let (chunk, transfer) = (vec![0_u8; 100_000], urid::map(uris::EVENT_TRANSFER));
        for step in 1..=300_u16 {
            editor.port_event(3, transfer, &chunk[..]);
            editor.port_event(0, 0, &f32::from(step));
            editor.idle();
        }
        assert_eq!(player.play(), 4.0);
        player.plugin.restore(&state).unwrap();
        assert_eq!((player.play(), player.plugin.save().unwrap()), (3.0, state));

        fixture.release();
        editor.await_line(&fixture, "gain 300", 1);
        assert!(fixture.noted("gain").len() < 200);
        editor.idle_until("the plugin to be asked for what was dropped", || {
            take_calls() == ["send 2 Get"]
        });
        assert_eq!(first_status().restarts, 0);
    });
}

#[test]
fn plugin_outlives_its_frozen_editor_and_its_group_plays_on() {
    on_desktop(|sandbox| {
        let mut stays = Player::start(sandbox, "x11", 64, "--group all");
        let fixture = stays.fixture.clone();
        let leaves = Player::of(fixture.clone(), stays.target.clone());
        let editor = leaves.open().unwrap();
        editor.order(&fixture, "poke 8");
        fixture.order("idle", "freeze");
        editor.await_line(&fixture, "frozen", 1);
        drop(editor);
        drop(leaves);
        Player::of(fixture.clone(), stays.target.clone()).play();
        stays.play();

        fixture.forget();
        fixture.release();
        fixture.await_line("plugin cleanup");
        let journal = fixture.journal();
        assert_eq!(
            journal,
            [
                "thawed with secret 8",
                "done freeze",
                "editor cleanup",
                "plugin cleanup"
            ]
        );
        assert_eq!(first_status().restarts, 0);
    });
}

#[test]
fn plugins_that_share_automatically_have_their_editors_elsewhere() {
    assert_that_a_frozen_editor_holds_up_no_other("shown", true);
}

#[test]
fn plugin_whose_editor_needs_instance_access_does_not_share_automatically() {
    assert_that_a_frozen_editor_holds_up_no_other("x11", false);
}

fn assert_that_a_frozen_editor_holds_up_no_other(name: &str, shares: bool) {
    on_desktop(|sandbox| {
        let mut first = Player::start(sandbox, name, 64, "--auto-share");
        let fixture = first.fixture.clone();
        let mut second = Player::of(fixture.clone(), first.target.clone());
        let servers = probe_host::status::own().unwrap();
        assert_eq!(servers[0].server_pid == servers[1].server_pid, shares);

        fixture.forget();
        let frozen = first.open().unwrap();
        frozen.show(true);
        fixture.order("idle", "freeze");
        frozen.await_line(&fixture, "frozen", 1);
        let other = second.open().unwrap();
        other.port_event(0, 0, &0.75_f32);
        other.await_line(&fixture, "gain 0.75", 1);
        first.play();
        second.play();
        second.plugin.save().unwrap();
        assert_eq!(fixture.count("done freeze"), 0);
    });
}

#[test]
fn editor_that_is_frozen_from_the_start_lets_the_host_go_on_and_restart_replaces_it() {
    on_desktop(|sandbox| {
        let mut player = Player::start(sandbox, "x11", 64, "");
        let fixture = player.fixture.clone();
        fixture.order("open", "freeze");
        let editor = player.open().unwrap();
        editor.port_event(0, 0, &0.5_f32);
        editor.idle_until("the freeze to show", || {
            fixture.count("frozen") == 1 && first_status().editor == EditorState::Frozen
        });
        player.play();
        let status = sandbox.lv2bridge(&["status"]).succeed();
        assert!(status.contains("its editor is frozen"), "{status}");

        fixture.withdraw("open");
        restart();
        editor.await_line(&fixture, "gain 0.5", 1);
        editor.idle_until("the editor to answer", || {
            first_status().editor == EditorState::Open
        });
        player.play();
    });
}

/// As `lv2bridge restart` does, but without touching the hosts of other tests.
fn restart() {
    let request = shm_protocol::rpc::status::Request::Restart(vec![first_status().id]);
    let sockets = probe_host::status::sockets_of(std::process::id()).unwrap();
    assert_eq!(sockets[0].ask(&request).unwrap().len(), 1);
}

#[test]
fn editor_returns_after_a_crash_with_its_values_and_its_edit_through_instance_access() {
    on_desktop(|sandbox| {
        let mut player = Player::start(sandbox, "x11", 64, "");
        let (fixture, editor) = (player.fixture.clone(), player.open().unwrap());
        editor.order(&fixture, "write 0.75");
        editor.order(&fixture, "touch 1");
        // No block has run, so nothing else can have prompted these. The second shows the first is kept.
        editor.order(&fixture, "poke 7");
        editor.await_line(&fixture, "saved 7", 2);

        fixture.order("idle", "crash");
        editor.await_line(&fixture, "gain 0.75", 1);
        assert_eq!(take_calls(), ["touch 0 false", "send 2 Get"]);
        assert_eq!(player.play(), 7.0);
        let report = &sandbox.reports()[0];
        assert_eq!(
            (&*report.call, report.signal.as_deref()),
            ("editor", Some("SIGSEGV"))
        );
    });
}

#[test]
fn editor_that_keeps_crashing_is_switched_off_and_its_plugin_plays_on() {
    on_desktop(|sandbox| {
        let mut player = Player::start(sandbox, "twin", 64, "--group all");
        let (fixture, editor) = (player.fixture.clone(), player.open().unwrap());
        editor.await_line(&fixture, "opened", 1);
        fixture.order("open", "crash-thread");
        fixture.order("idle", "crash");
        editor.idle_until("the message", || {
            player
                .complaints()
                .contains("The editor of Twin does not open: it kept crashing, and is switched off")
        });
        player.play();
        let status = first_status();
        assert_eq!(
            (status.state, status.editor),
            (State::Running, EditorState::SwitchedOff)
        );
        assert_eq!((status.restarts, status.group.as_deref()), (3, Some("all")));
        assert!(player.open().is_none());
        // The message is in the frame too, and takes more lines than any other.
        editor.show(true);
        let (desktop, frame) = (
            Desktop::inherited(sandbox),
            editor.widget.addr().to_string(),
        );
        editor.idle_until("the notice", || desktop.look(&frame).colours_below(45) == 2);

        fixture.withdraw("open");
        // No other test runs this plugin.
        sandbox
            .lv2bridge(&["restart", &player.target.uri])
            .succeed();
        editor.await_line(&fixture, "opened", 2);
        assert_eq!(first_status().restarts, 3);
    });
}

#[test]
fn editor_that_keeps_making_its_plugin_crash_is_switched_off_too() {
    on_desktop(|sandbox| {
        let mut player = Player::start(sandbox, "x11", 64, "");
        player.fixture.order("open", "poison");
        let editor = player.open().unwrap();
        editor.idle_until("the editor to be switched off", || {
            player.plugin.run(256);
            first_status().editor == EditorState::SwitchedOff
        });
        wait_until("the plugin", || first_status().state == State::Running);
        player.play();
    });
}

#[test]
fn x_error_does_not_end_the_server_and_a_stopped_server_does_not_stop_the_host() {
    on_desktop(|sandbox| {
        let mut player = Player::start(sandbox, "x11", 64, "");
        let editor = player.open().unwrap();
        editor.order(&player.fixture, "x-error");
        let server = first_status().server_pid.unwrap();
        process::signal(server, process::Signal::SIGSTOP);
        drop(editor);
        let editor = player.open().unwrap();
        process::signal(server, process::Signal::SIGCONT);
        editor.await_line(&player.fixture, "opened", 2);
        player.play();
        assert_eq!(first_status().restarts, 0);
    });
}

/// Asserts that the editor does not open, that the log says why, and that the audio goes on.
#[track_caller]
fn assert_refused(mut player: Player, reason: &str) {
    // On a slow machine the refusal comes only after `instantiate` has returned.
    let editor = player.open();
    wait_until(reason, || {
        editor.iter().for_each(|editor| _ = editor.idle());
        player.complaints().contains(" does not open: ")
    });
    assert!(
        player.complaints().contains(reason),
        "{}",
        player.complaints()
    );
    player.play();
    assert_eq!(first_status().restarts, 0);
}

#[test]
fn without_a_display_the_editor_does_not_open() {
    in_child(|sandbox| {
        let player = Player::start(sandbox, "x11", 64, "");
        assert!(player.open().is_none());
        assert_refused(
            player,
            "The editor of Edited does not open: there is no X display",
        );
    });
}

#[test]
fn without_its_toolkit_the_editor_does_not_open() {
    on_desktop(|sandbox| {
        let player = Player::start(sandbox, "qt6", 32, "");
        assert_refused(player, "Install 32-bit Qt 6.");
    });
}

#[test]
fn editor_that_refuses_is_reported() {
    on_desktop(|sandbox| {
        let player = Player::start(sandbox, "x11", 64, "");
        player.fixture.order("open", "refuse");
        assert_refused(player, "it refused to instantiate");
    });
}
