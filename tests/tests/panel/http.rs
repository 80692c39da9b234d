//! An HTTP client for loopback that sends exactly the headers it is given.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};

use end_to_end::PATIENCE;

pub struct Answer {
    pub status: u16,
    /// Its header lines, in lower case.
    pub head: String,
    pub body: String,
}

/// Sends `line`, such as `GET /`, with these headers and this body.
pub fn send(port: u16, line: &str, headers: &[&str], body: &str) -> Answer {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut request = format!("{line} HTTP/1.1\r\n");
    request.extend(headers.iter().flat_map(|header| [header, "\r\n"]));
    // A server may answer and hang up before it has read all of a request that is too large.
    let _ = stream.write_all(format!("{request}\r\n{body}").as_bytes());
    let (mut reader, mut head) = (BufReader::new(stream), String::new());
    while !head.ends_with("\r\n\r\n") {
        assert_ne!(
            reader.read_line(&mut head).unwrap(),
            0,
            "no whole answer: {head:?}"
        );
    }
    let head = head.to_lowercase();
    let length = head
        .lines()
        .find_map(|line| line.strip_prefix("content-length:"));
    let mut body = vec![0; length.map_or(0, |length| length.trim().parse().unwrap())];
    reader.read_exact(&mut body).unwrap();
    Answer {
        status: head.split(' ').nth(1).unwrap().parse().unwrap(),
        head,
        body: String::from_utf8(body).unwrap(),
    }
}

/// The same as a well-behaved client does, with more headers.
pub fn send_json(port: u16, line: &str, headers: &[&str], body: &str) -> Answer {
    let (host, length) = (
        format!("Host: 127.0.0.1:{port}"),
        format!("Content-Length: {}", body.len()),
    );
    let usual = [&*host, &length, "Content-Type: application/json"];
    send(port, line, &[&usual, headers].concat(), body)
}
