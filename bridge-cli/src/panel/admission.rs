//! Decides which requests come from the user's own panel.
//!
//! Any web page can make the browser send requests to loopback, and any local user can connect to it. The
//! token in the address keeps out both. `Host` and `Origin` keep other sites out even if it leaks to one,
//! and the owner of the connection keeps out other users who read it in the process list.

use std::fs::{self, File};
use std::io::{self, Read};
use std::net::SocketAddr;

use hyper::Request;
use hyper::header::{HOST, HeaderValue, ORIGIN};

/// The panel's address, which is also its key.
pub struct Address {
    port: u16,
    token: String,
}

/// It takes as long wherever the two differ.
fn is_same_secret(first: &str, second: &str) -> bool {
    let difference = first
        .bytes()
        .zip(second.bytes())
        .fold(0, |all, (a, b)| all | (a ^ b));
    first.len() == second.len() && std::hint::black_box(difference) == 0
}

impl Address {
    /// An address with a new token.
    pub fn new(port: u16) -> io::Result<Self> {
        let mut random = [0; 16];
        File::open("/dev/urandom")?.read_exact(&mut random)?;
        let token = format!("{:032x}", u128::from_ne_bytes(random));
        Ok(Self { port, token })
    }

    pub fn url(&self) -> String {
        format!("http://127.0.0.1:{}/{}/", self.port, self.token)
    }

    fn is_own(&self, header: &HeaderValue, scheme: &str) -> bool {
        ["127.0.0.1", "localhost"]
            .iter()
            .any(|name| *header == format!("{scheme}{name}:{}", self.port))
    }

    /// The part of a request's path that follows the token. The error says why the request is refused.
    pub fn route<'a, B>(&self, request: &'a Request<B>) -> Result<&'a str, &'static str> {
        let hosts: Vec<_> = request.headers().get_all(HOST).iter().collect();
        if !matches!(hosts[..], [host] if self.is_own(host, "")) {
            return Err("The request is addressed to another host.");
        }
        if !(request.headers().get_all(ORIGIN).iter()).all(|origin| self.is_own(origin, "http://"))
        {
            return Err("The request comes from another site.");
        }
        let path = request.uri().path().strip_prefix('/').unwrap_or_default();
        match path.split_once('/') {
            Some((token, route)) if is_same_secret(token, &self.token) => Ok(route),
            _ => Err("Open the whole address that 'lv2bridge panel' has printed."),
        }
    }

    /// Whether the kernel lists the socket at the other end of a connection as another user's.
    pub fn is_from_another_user(&self, peer: SocketAddr) -> bool {
        const ESTABLISHED: &str = "01";
        let (from, to) = (
            format!(":{:04X}", peer.port()),
            format!(":{:04X}", self.port),
        );
        let user = nix::unistd::geteuid().to_string();
        let is_foreign = |line: &str| match line.split_whitespace().collect::<Vec<_>>()[..] {
            [_, local, remote, ESTABLISHED, _, _, _, owner, ..] => {
                local.ends_with(&from) && remote.ends_with(&to) && owner != user
            }
            _ => false,
        };
        ["/proc/net/tcp", "/proc/net/tcp6"]
            .iter()
            .any(|table| fs::read_to_string(table).is_ok_and(|table| table.lines().any(is_foreign)))
    }
}
