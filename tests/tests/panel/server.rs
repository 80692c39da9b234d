//! Whom the panel's server answers, and what it refuses.

use std::io::{ErrorKind, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::{fs, thread};

use end_to_end::{PATIENCE, Run, Sandbox, wait_for};
use nix::unistd::{Uid, setfsuid};
use serde_json::json;

use crate::http::{send, send_json};
use crate::{DELAY, Panel, wrapped};

const READS: [&str; 8] = [
    "",
    "main.js",
    "style.css",
    "api/plugins",
    "api/progress",
    "api/verification",
    "api/running",
    "api/crashes",
];
const CHANGES: [&str; 7] = [
    "api/wrap",
    "api/unwrap",
    "api/sync",
    "api/verify",
    "api/stop-verifying",
    "api/restart",
    "api/doctor",
];

fn wrap_request(settings: &[&str]) -> String {
    json!({ "plugins": [{ "uri": DELAY }], "settings": settings }).to_string()
}

#[test]
fn every_route_needs_the_token_and_the_right_host_and_origin() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let (panel, other) = (Panel::start(&sandbox), Panel::start(&sandbox));
    let (port, path, body) = (panel.port, &panel.path, wrap_request(&[]));
    assert!(path.len() > 32 && *path != other.path);
    let routes =
        (READS.map(|route| ("GET", route)).into_iter()).chain(CHANGES.map(|route| ("POST", route)));
    for (method, route) in routes {
        for wrong in ["/", "//", &other.path, &format!("{}/", &path[..9])] {
            assert_eq!(
                send_json(port, &format!("{method} {wrong}{route}"), &[], &body).status,
                403
            );
        }
        let line = format!("{method} {path}{route}");
        for origin in [
            "null",
            "http://site.example",
            "http://127.0.0.1",
            &format!("http://127.0.0.1:{}", other.port),
        ] {
            assert_eq!(
                send_json(port, &line, &[&format!("Origin: {origin}")], &body).status,
                403
            );
        }
        for hosts in [
            &[][..],
            &[&*format!("Host: site.example:{port}")],
            &["Host: 127.0.0.1"],
        ] {
            assert_eq!(send(port, &line, hosts, "").status, 403);
        }
    }
    assert!(wrapped(&sandbox).is_empty());

    let origin = format!("Origin: http://127.0.0.1:{port}");
    for route in READS {
        let answer = send_json(port, &format!("GET {path}{route}"), &[&origin], "");
        assert_eq!(answer.status, 200, "{route}");
        assert!(
            answer
                .head
                .contains("content-security-policy: default-src 'none'")
        );
    }
    assert_eq!(
        send_json(port, &format!("POST {path}api/wrap"), &[&origin], &body).status,
        200
    );
    assert_eq!(wrapped(&sandbox).len(), 1);
}

/// What a user gets who asks for the page at its whole address.
fn page_for(user: Uid, panel: &Panel) -> String {
    let connect = || {
        // A socket belongs to the file system's user of the thread that makes it.
        setfsuid(user);
        assert_eq!(setfsuid(user), user, "only root can be another user");
        TcpStream::connect((Ipv4Addr::LOCALHOST, panel.port)).unwrap()
    };
    let mut stream = thread::scope(|scope| scope.spawn(connect).join().unwrap());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let request = format!(
        "GET {} HTTP/1.1\r\nHost: 127.0.0.1:{}\r\nConnection: close\r\n\r\n",
        panel.path, panel.port
    );
    let mut answer = String::new();
    let ended =
        (stream.write_all(request.as_bytes())).and_then(|()| stream.read_to_string(&mut answer));
    assert!(
        !ended.is_err_and(|error| error.kind() == ErrorKind::WouldBlock),
        "it never hangs up"
    );
    answer
}

#[test]
fn as_root_another_user_gets_no_answer_even_with_the_token() {
    let sandbox = Sandbox::new();
    let panel = Panel::start(&sandbox);
    assert_eq!(page_for(Uid::from_raw(65534), &panel), "");
    assert!(page_for(Uid::effective(), &panel).starts_with("HTTP/1.1 200"));
}

#[test]
fn it_listens_on_loopback_only() {
    let panel = Panel::start(&Sandbox::new());
    let table = ["tcp", "tcp6"]
        .map(|name| fs::read_to_string(format!("/proc/net/{name}")).unwrap_or_default());
    let listening = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
        [_, local, _, "0A", ..] => local
            .strip_suffix(&format!(":{:04X}", panel.port))
            .map(String::from),
        _ => None,
    };
    assert_eq!(
        table
            .concat()
            .lines()
            .filter_map(listening)
            .collect::<Vec<_>>(),
        ["0100007F"]
    );
}

#[test]
fn bad_requests_are_refused_with_the_cause_and_change_nothing() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    let panel = Panel::start(&sandbox);
    let (port, path, body) = (panel.port, &panel.path, wrap_request(&[]));
    for route in CHANGES
        .into_iter()
        .chain(["api/crashes/../../setup", "../Cargo.toml"])
    {
        assert_eq!(
            send_json(port, &format!("GET {path}{route}"), &[], &body).status,
            404,
            "{route}"
        );
    }
    let (wrap, host) = (
        format!("POST {path}api/wrap"),
        format!("Host: localhost:{port}"),
    );
    let (json, length) = (
        "Content-Type: application/json",
        format!("Content-Length: {}", body.len()),
    );
    let large = " ".repeat((1 << 20) + 1);
    let chunked = format!("{:x}\r\n{large}\r\n0\r\n\r\n", large.len());
    let answers = [
        (
            send_json(port, &format!("PUT {path}api/wrap"), &[], &body),
            405,
            "GET and POST",
        ),
        (
            send(
                port,
                &wrap,
                &[&host, &length, "Content-Type: text/plain"],
                &body,
            ),
            415,
            "JSON",
        ),
        (
            send(
                port,
                &wrap,
                &[&host, json, "Content-Length: 99999999999"],
                "",
            ),
            413,
            "1 MiB",
        ),
        (
            send(
                port,
                &wrap,
                &[&host, json, "Transfer-Encoding: chunked"],
                &chunked,
            ),
            413,
            "1 MiB",
        ),
        (
            send_json(
                port,
                &wrap,
                &[&format!("Filler: {}", "x".repeat(20_000))],
                &body,
            ),
            431,
            "",
        ),
        (send_json(port, &wrap, &[], "{}"), 400, "plugins"),
        (
            send_json(port, &wrap, &[], &wrap_request(&["--deadline=soon"])),
            422,
            "such as 20ms",
        ),
        (
            send_json(port, &wrap, &[], &wrap_request(&["--into=elsewhere"])),
            422,
            "--into",
        ),
    ];
    for (answer, status, words) in answers {
        assert!(
            answer.status == status && answer.body.contains(words),
            "{status}: {}{}",
            answer.head,
            answer.body
        );
    }
    assert_eq!(fs::read_dir(sandbox.stubs()).unwrap().count(), 0);
}

#[test]
fn it_opens_its_address_in_the_browser() {
    let sandbox = Sandbox::new();
    let script = "printf '#!/bin/sh\\necho \"$1\" >opened\\n' >xdg-open && chmod +x xdg-open";
    sandbox.command("sh").args(["-c", script]).succeed();
    let panel = Panel::of(
        sandbox
            .lv2bridge(&["panel"])
            .env("PATH", sandbox.root())
            .start(),
    );
    let opened = || {
        fs::read_to_string(sandbox.path("opened"))
            .ok()
            .filter(|line| line.ends_with('\n'))
    };
    assert_eq!(wait_for("xdg-open", opened).trim(), panel.url);
}

#[test]
fn launcher_is_listed_and_kept_but_cannot_be_set() {
    let sandbox = Sandbox::with_bundles(&["mda.lv2"]);
    sandbox.wrap(&[DELAY, "--launcher", "env -i"]);
    let panel = Panel::start(&sandbox);
    let ask = |route: &str, body: &str| {
        send_json(
            panel.port,
            &route.replace(' ', &format!(" {}", panel.path)),
            &[],
            body,
        )
    };
    for flags in [&["--launcher=true"][..], &["--launcher", "true"]] {
        let answer = ask("POST api/wrap", &wrap_request(flags));
        assert!(
            answer.status != 200 && answer.body.contains("wrap --launcher"),
            "{}",
            answer.body
        );
    }
    assert_eq!(
        ask("POST api/wrap", &wrap_request(&["--confine"])).status,
        200
    );
    let listed = ask("GET api/plugins", "").body;
    assert!(listed.contains(r#""launcher":["env","-i"]"#) && listed.contains(r#""confine":true"#));
}
