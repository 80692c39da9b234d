//! Headless Chromium, worked through WebDriver as a user would work it.

use end_to_end::{Background, Run, Sandbox, wait_for, wait_until};
use serde_json::{Value, json};

use crate::http::send_json;

// WebDriver's codes for keys.
pub const TAB: &str = "\u{e004}";
pub const ENTER: &str = "\u{e007}";
pub const DOWN: &str = "\u{e015}";
pub const END: &str = "\u{e010}";
/// Selects all in a field, so that what is typed next replaces it.
const SELECT_ALL: &str = "\u{e009}a\u{e000}";

const FLAGS: [&str; 8] = [
    "--headless",
    // Its sandbox does not start as root, nor in most containers.
    "--no-sandbox",
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
    // With a pipe, it ends when its driver does.
    "--remote-debugging-pipe",
    "--window-size=1100,700",
];

pub struct Browser {
    port: u16,
    session: String,
    _driver: Background,
}

impl Browser {
    pub fn open(sandbox: &Sandbox, url: &str) -> Self {
        let driver = sandbox.command("chromedriver").arg("--port=0").start();
        let port = wait_for("chromedriver's port", || {
            let said = driver.stdout();
            said.split_once("successfully on port ")?
                .1
                .split_once('.')?
                .0
                .parse()
                .ok()
        });
        let wanted = json!({ "capabilities": { "alwaysMatch": {
            "goog:chromeOptions": { "args": FLAGS },
            "goog:loggingPrefs": { "browser": "ALL" },
        } } });
        let answer = send_json(port, "POST /session", &[], &wanted.to_string()).body;
        let session = serde_json::from_str::<Value>(&answer).unwrap()["value"]["sessionId"].take();
        let session = session
            .as_str()
            .unwrap_or_else(|| panic!("{answer}"))
            .to_owned();
        let browser = Self {
            port,
            session,
            _driver: driver,
        };
        browser.post("url", json!({ "url": url }));
        browser
    }

    #[track_caller]
    pub fn post(&self, command: &str, arguments: Value) -> Value {
        let line = format!("POST /session/{}/{command}", self.session);
        let answer = send_json(self.port, &line, &[], &arguments.to_string());
        assert_eq!(answer.status, 200, "{command} {arguments}: {}", answer.body);
        serde_json::from_str::<Value>(&answer.body).unwrap()["value"].take()
    }

    /// The value of a JavaScript expression in the page.
    #[track_caller]
    pub fn evaluate(&self, expression: &str) -> Value {
        self.post(
            "execute/sync",
            json!({ "script": format!("return {expression}"), "args": [] }),
        )
    }

    /// The text of each element that fits a selector and is not hidden.
    pub fn texts(&self, selector: &str) -> Vec<String> {
        let all = format!("[...document.querySelectorAll({})]", json!(selector));
        let texts = self.evaluate(&format!(
            "{all}.filter((e) => (e.closest('select') ?? e).checkVisibility()).map((e) => e.textContent)"
        ));
        serde_json::from_value(texts).unwrap()
    }

    #[track_caller]
    pub fn await_text(&self, selector: &str, text: &str) {
        wait_until(&format!("{text:?} in {selector}"), || {
            self.texts(selector)
                .iter()
                .any(|found| found.contains(text))
        });
    }

    #[track_caller]
    fn act(&self, selector: &str, action: &str, arguments: Value) {
        wait_until(selector, || !self.texts(selector).is_empty());
        let found = self.post(
            "element",
            json!({ "using": "css selector", "value": selector }),
        );
        let id = found.as_object().unwrap().values().next().unwrap();
        self.post(
            &format!("element/{}/{action}", id.as_str().unwrap()),
            arguments,
        );
    }

    #[track_caller]
    pub fn click(&self, selector: &str) {
        self.act(selector, "click", json!({}));
    }

    #[track_caller]
    pub fn fill(&self, selector: &str, text: &str) {
        self.act(
            selector,
            "value",
            json!({ "text": format!("{SELECT_ALL}{text}") }),
        );
    }

    /// Presses each key, wherever the focus is.
    pub fn press(&self, keys: &str) {
        let stroke =
            |key: char| ["keyDown", "keyUp"].map(|kind| json!({ "type": kind, "value": key }));
        let strokes: Vec<_> = keys.chars().flat_map(stroke).collect();
        self.post(
            "actions",
            json!({ "actions": [{ "type": "key", "id": "keyboard", "actions": strokes }] }),
        );
    }

    /// Sends a command of the DevTools protocol.
    pub fn devtools(&self, command: &str, parameters: Value) {
        self.post(
            "goog/cdp/execute",
            json!({ "cmd": command, "params": parameters }),
        );
    }

    /// What the page has logged since the last call: errors, failed requests, and breaches of its policy.
    pub fn log(&self) -> Value {
        self.post("se/log", json!({ "type": "browser" }))
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        send_json(
            self.port,
            &format!("DELETE /session/{}", self.session),
            &[],
            "",
        );
    }
}
