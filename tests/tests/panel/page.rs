//! The page, in Chromium.

use std::fs;

use end_to_end::{FIXTURE, Fixture, Run, Sandbox, in_child, wait_until};
use probe_host::{Host, Target, status};
use serde_json::json;
use shm_protocol::formats::description::Settings;
use shm_protocol::formats::report::Report;

use crate::browser::{Browser, DOWN, END, ENTER, TAB};
use crate::{DELAY, Panel, append, wrapped};

const MARKUP: &str = "<img src=x onerror=alert(1)><b>Loud</b>";

/// Installs a bundle with this many plugins, beside the one that its binary holds.
fn add_many(sandbox: &Sandbox, number: usize) {
    let plugin =
        |n| format!(":many-{n} a lv2:Plugin ; doap:name \"Many {n}\" ; lv2:binary <worker.so> .\n");
    let manifest = Fixture::install(sandbox, "worker", 64)
        .bundle
        .join("manifest.ttl");
    append(&manifest, &(0..number).map(plugin).collect::<String>());
}

fn wrap_and_unwrap_by_keyboard(sandbox: &Sandbox, browser: &Browser) {
    browser.press(&format!("/many 99{DOWN}{END}"));
    browser.await_text("#tally", "19 of 1037 plugins");
    assert_eq!(
        browser.evaluate("document.activeElement.ariaLabel"),
        "Select Many 999"
    );
    browser.press(&format!("/MDA/DE{DOWN}{DOWN}{DOWN}{TAB}{TAB}{ENTER}"));
    browser.await_text("#message", "Wrapped 1 plugin");
    assert_eq!(
        browser.texts(".plugin .name"),
        ["MDA De-ess", "MDA Degrade", "MDA Delay", "MDA Detune"]
    );
    assert_eq!(wrapped(sandbox)[0]["uri"], DELAY);
    // The same button still has the focus.
    browser.press(ENTER);
    browser.await_text("#message", "Unwrapped 1 plugin");
    assert!(wrapped(sandbox).is_empty());
}

fn change_every_setting_of_many(sandbox: &Sandbox, browser: &Browser) {
    browser.click("#select-all");
    browser.click("#wrap");
    browser.await_text("#message", "Wrapped 4 plugins");
    browser.click("#edit");
    let choices = [
        ("server", "group"),
        ("mode", "pipelined"),
        ("on-failure", "bypass"),
        ("guard-output", "on"),
        ("checkpoints", "off"),
        ("free-wheeling-port", "on"),
        ("confine", "on"),
        ("allow-network", "on"),
    ];
    for (name, value) in choices {
        browser.click(&format!("[name={name}] [value={value}]"));
    }
    let texts = [
        ("group", "drums"),
        ("deadline", "soon"),
        ("hang-timeout", "3s"),
        ("offline-timeout", "4s"),
        ("call-timeout", "50s"),
        ("memory-limit", "1G"),
        ("allow", "/var"),
        ("allow-read", "/opt:/srv"),
        ("sysroot", "/usr"),
    ];
    for (name, text) in texts {
        browser.fill(&format!("[name={name}]"), text);
    }
    browser.press(ENTER);
    browser.await_text("#settings-error", "such as 20ms");
    assert!(browser.log().to_string().contains("422"));
    browser.fill("[name=deadline]", &format!("5ms{ENTER}"));
    browser.await_text("#message", "Saved the settings of 4 plugins");
    let expected = json!({
        "mode": "pipelined", "group": "drums", "on_failure": "bypass", "deadline_ms": 5, "hang_timeout_ms": 3000,
        "offline_timeout_ms": 4000, "call_timeout_ms": 50_000, "memory_limit": 1 << 30, "checkpoints": false,
        "free_wheeling_port": true, "auto_share": false, "guard_output": true,
        "confine": true, "allow_network": true, "allow": ["/var"], "allow_read": ["/opt", "/srv"], "sysroot": "/usr",
        "launcher": [],
    });
    let rows = wrapped(sandbox);
    assert_eq!(rows.len(), 4);
    // A setting that the dialog lacks would be missing from what is expected.
    for name in json!(Settings::default()).as_object().unwrap().keys() {
        assert!(
            rows.iter()
                .all(|row| Some(&row[name]) == expected.get(name)),
            "{name}"
        );
    }
}

#[test]
fn plugins_are_found_wrapped_set_verified_and_unwrapped_among_a_thousand() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    add_many(&sandbox, 1000);
    let panel = Panel::start(&sandbox);
    let browser = Browser::open(&sandbox, &panel.url);
    browser.await_text("#tally", "1037 plugins, 0 wrapped");
    wrap_and_unwrap_by_keyboard(&sandbox, &browser);
    change_every_setting_of_many(&sandbox, &browser);

    browser.fill("#search", "mda");
    browser.click("#filter [value=wrapped]");
    browser.await_text("#tally", "4 of 1037 plugins, 4 selected");
    // Those that the search hides stay selected, and must be left alone.
    browser.fill("#search", "mda/de y");
    browser.await_text("#tally", "1 of 1037");
    browser.click("#verify");
    browser.await_text("#message", "Verified 1 plugin: 1 identical");
    browser.await_text(".plugin .badge", "Identical");
    browser.click("#unwrap");
    browser.await_text("#message", "Unwrapped 1 plugin");
    assert_eq!(wrapped(&sandbox).len(), 3);

    fs::remove_file(sandbox.originals().join("mda.lv2")).unwrap();
    fs::remove_dir_all(sandbox.originals().join("worker.lv2")).unwrap();
    browser.click("[href='#health']");
    browser.await_text(".remedy", "lv2bridge sync");
    browser.click("#sync");
    browser.await_text("#message", "Changed 1 stub bundle");
    assert!(wrapped(&sandbox).is_empty());
    assert_eq!(browser.log(), json!([]));

    drop(panel);
    browser.await_text("#offline", "has stopped");
}

fn copy_a_report_that_names_the_user(sandbox: &Sandbox, browser: &Browser) {
    let home = sandbox.path("home");
    let report = Report {
        time_ms: sandbox.reports()[0].time_ms + 1,
        name: "Talkative".into(),
        binary: home.join(".lv2/talkative.so"),
        log: vec![format!("cannot read /media/marianne/kit.wav {MARKUP}")],
        ..Report::default()
    };
    report
        .store(&sandbox.path("state/lv2bridge/crashes"), 1)
        .unwrap();
    browser.await_text("#report-text", &format!("/media/marianne/kit.wav {MARKUP}"));
    let permissions = ["clipboardReadWrite", "clipboardSanitizedWrite"];
    browser.devtools(
        "Browser.grantPermissions",
        json!({ "permissions": permissions }),
    );
    browser.click("#copy");
    browser.await_text("#message", "Copied");
    let copied = browser
        .evaluate("navigator.clipboard.readText()")
        .to_string();
    assert!(
        copied.contains("~/.lv2/talkative.so") && copied.contains("/media/USER/kit.wav"),
        "{copied}"
    );
    assert!(
        !copied.contains("marianne") && !copied.contains(home.to_str().unwrap()),
        "{copied}"
    );
}

fn check_each_view_on_a_phone_in_light_and_dark(browser: &Browser) {
    let phone = json!({ "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false });
    browser.devtools("Emulation.setDeviceMetricsOverride", phone);
    for (view, content) in [
        ("plugins", ".plugin"),
        ("running", ".instance"),
        ("crashes", "pre"),
        ("health", ".finding"),
    ] {
        browser.click(&format!("[href='#{view}']"));
        browser.await_text(content, "");
        let overflow =
            "document.documentElement.scrollWidth > document.documentElement.clientWidth";
        assert_eq!(browser.evaluate(overflow), false, "{view}");
    }
    let colours = ["light", "dark"].map(|scheme| {
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        browser.devtools(
            "Emulation.setEmulatedMedia",
            json!({ "features": features }),
        );
        browser.evaluate("getComputedStyle(document.documentElement).backgroundColor")
    });
    assert_ne!(colours[0], colours[1]);
}

#[test]
fn crash_appears_while_the_page_is_open_and_names_stay_text() {
    in_child(|sandbox| {
        let (fixture, uri) = (
            Fixture::install(sandbox, "faulty", 64),
            format!("{FIXTURE}faulty"),
        );
        let manifest = fixture.bundle.join("manifest.ttl");
        let turtle = fs::read_to_string(&manifest).unwrap();
        fs::write(
            manifest,
            turtle.replace("\"Faulty\"", &format!("\"{MARKUP}\"")),
        )
        .unwrap();
        sandbox.wrap(&[&uri, "--auto-share"]);
        let panel = Panel::of(
            sandbox
                .lv2bridge(&["panel", "--no-open"])
                .env("USER", "marianne")
                .start(),
        );
        let browser = Browser::open(sandbox, &format!("{}#running", panel.url));

        let stub = Target::stub_in(&sandbox.stubs(), &uri).unwrap();
        let mut plugin = Host::full().instantiate(&stub).unwrap();
        plugin.activate();
        // The hosts of other tests may be on the page too.
        let restart = format!("[aria-label='Restart {MARKUP}']");
        let row = format!(".instance:has({restart})");
        browser.await_text(&row, "Shared server");
        wait_until("the graph to grow", || {
            plugin.run(64);
            let curve = format!("document.querySelector(\"{row} .curve\").getAttribute('d')");
            browser.evaluate(&curve).as_str().unwrap().contains(' ')
        });

        fixture.order("run", "segfault once");
        plugin.run(64);
        browser.await_text("#message", &format!("{MARKUP} crashed with SIGSEGV"));
        browser.await_text("#new-crashes", "1");
        browser.await_text(&row, "Own server: it has crashed");
        browser.await_text(&format!("{row} .restarts"), "1");
        browser.evaluate(&format!("document.querySelector(\"{restart}\").focus()"));
        browser.press(ENTER);
        browser.await_text(&format!("{row} .restarts"), "2");
        assert_eq!(status::own().unwrap()[0].restarts, 2);

        browser.click("[href='#crashes']");
        browser.await_text("#timeline .name", MARKUP);
        browser.await_text("#report-text", "last words in the log");
        copy_a_report_that_names_the_user(sandbox, &browser);
        check_each_view_on_a_phone_in_light_and_dark(&browser);

        assert_eq!(
            browser.evaluate("document.querySelectorAll('b, img[onerror]').length"),
            0
        );
        let loaded =
            browser.evaluate("performance.getEntriesByType('resource').map((entry) => entry.name)");
        assert!(
            (loaded.as_array().unwrap().iter())
                .all(|url| url.as_str().unwrap().starts_with(&panel.url))
        );
        assert_eq!(browser.log(), json!([]));
    });
}
