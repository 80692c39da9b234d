//! Feeds the stub what a broken server might. The fuzz targets and the property tests share it.
//! Each function panics if the host would have come to harm.

use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Component;

use shm_protocol::lv2::atom::Types;
use shm_protocol::rpc::channel::{Channel, Forever};
use shm_protocol::rpc::editor::{self, FromEditor};
use shm_protocol::rpc::message::{
    self, Answer, Callback, FromServer, Greeting, Notice, OptionValue, Picture, Property, Reply,
    Scope,
};
use shm_protocol::shm::layout::Layout;
use shm_protocol::shm::ring::{HEADER_SIZE, Ring};
use shm_protocol::shm::server_page::ServerPage;

use crate::audio::test_ports::TestPorts;
use crate::extensions::state::checkpoint::{self, Checkpoint, Checkpoints};
use crate::host::Host;
use crate::sys::paths::as_path;

/// Less than a socket holds.
const MAX_STREAM: usize = 1 << 16;

/// A host that keeps its files in a folder of its own, which goes with it.
struct QuietHost(Host, std::path::PathBuf);

fn quiet_host() -> QuietHost {
    let name = format!(
        "lv2bridge-fuzz-{}-{:x}",
        std::process::id(),
        shm_protocol::sys::scheduling::thread_token()
    );
    let folder = std::env::temp_dir().join(name);
    QuietHost(Host::quiet(&folder), folder)
}

impl std::ops::Deref for QuietHost {
    type Target = Host;

    fn deref(&self) -> &Host {
        &self.0
    }
}

impl Drop for QuietHost {
    fn drop(&mut self) {
        let _ = std::fs::remove_dir_all(&self.1);
    }
}

fn take_message(host: &Host, bytes: &[u8]) {
    let _ = message::decode::<Greeting>(bytes);
    match message::decode(bytes) {
        Ok(FromServer::Callback(callback)) => take_callback(host, callback),
        Ok(FromServer::Reply(Reply::State(_, properties))) => take_state(host, properties),
        _ => {}
    }
}

/// Keeps a state as a checkpoint, and prepares it for a host that saves while the plugin is down.
fn take_state(host: &Host, properties: Vec<Property>) {
    let fresh = Checkpoint {
        properties,
        ..Checkpoint::default()
    };
    let kept = Checkpoints::default().keep(fresh, &host.files);
    let changes = [(b"a.wav".to_vec(), c"/moved/a.wav".into())];
    for property in &kept.properties {
        let property = checkpoint::revised(property, &changes, host);
        if host.types.is_sound(property.kind, &property.value) {
            walk(&host.types, property.kind, &property.value);
        }
    }
}

/// Visits an atom's children as a host does, believing every size.
fn walk(types: &Types, kind: u32, body: &[u8]) {
    let word = |at: usize| bytemuck::pod_read_unaligned::<u32>(&body[at..at + 4]);
    let prefix = match kind {
        _ if [types.object, types.blank, types.sequence].contains(&kind) => 8,
        _ if kind == types.tuple => 0,
        _ => return,
    };
    let mut at = prefix;
    while at < body.len() {
        let (size, start) = (word(at + prefix) as usize, at + prefix + 8);
        walk(types, word(start - 4), &body[start..start + size]);
        at = start + size.next_multiple_of(8);
    }
}

/// Sound inputs for [`messages`]: each kind of reply, and some callbacks, alone and as a stream.
pub fn message_seeds() -> Vec<Vec<u8>> {
    let types = quiet_host().types;
    let words = |words: &[u32]| bytemuck::cast_slice::<_, u8>(words).to_vec();
    let values = [
        (types.path, b"a.wav\0".to_vec()),
        (types.chunk, b"file=a.wav".to_vec()),
        (types.vector, words(&[4, types.chunk, 1, 2])),
        (types.tuple, words(&[16, types.tuple, 4, types.chunk, 7, 0])),
        (types.object, words(&[0, 1, 2, 0, 4, types.chunk, 7, 0])),
        (types.sequence, words(&[0, 0, 5, 0, 3, types.chunk, 7, 0])),
    ];
    let property = |(kind, value): (u32, Vec<u8>)| Property {
        key: 1,
        kind,
        flags: 3,
        value: value.into(),
    };
    let option = OptionValue {
        context: 0,
        subject: 0,
        key: 1,
        kind: 2,
        value: Some(words(&[64]).into()),
    };
    let replies = [
        Reply::State(0, values.map(property).into()),
        Reply::Options(0, vec![option]),
        Reply::Program(Some((0, 1, c"First".into()))),
        Reply::Text(Some(c"text".into())),
        Reply::Picture(Some(Picture {
            width: 1,
            height: 1,
            pixels: words(&[0]).into(),
        })),
        Reply::Refused("reason".into()),
        Reply::Status(1),
    ];
    let callbacks = [
        Callback::MakePath(Scope::Instance, b"takes/../a.wav"),
        Callback::Map(b"urn:example:key"),
        Callback::Unmap(1),
        Callback::Tell(Notice::Log(1, b"text")),
    ];
    let all =
        (replies.map(FromServer::Reply).into_iter()).chain(callbacks.map(FromServer::Callback));
    let encode = |message| {
        message::encode(&message, &mut [0; 512])
            .expect("room")
            .to_vec()
    };
    let mut seeds: Vec<_> = all.map(encode).collect();
    let framed =
        |seed: &Vec<u8>| [&shm_protocol::narrow(seed.len()).to_le_bytes(), &seed[..]].concat();
    seeds.push(seeds.iter().flat_map(framed).collect());
    seeds
}

/// Sound inputs for [`shared_memory`]: a reply with audio and events.
pub fn shared_memory_seeds() -> Vec<Vec<u8>> {
    vec![TestPorts::sound_reply(&quiet_host().types)]
}

fn take_callback(host: &Host, callback: Callback) {
    if let (Callback::MakePath(..), Answer::Text(path)) = (callback, host.answer(callback, 1)) {
        let path = as_path(path.to_bytes());
        let is_inside = host.files.is_lasting(path)
            && !path.components().any(|part| part == Component::ParentDir);
        assert!(
            is_inside,
            "{:?} leaves the folder",
            path.as_os_str().as_bytes()
        );
    }
}

/// Takes `bytes` as one message, and then as all that a plugin's or an editor's socket brings.
pub fn messages(bytes: &[u8]) {
    let host = quiet_host();
    take_message(&host, bytes);
    let (near, far) = Channel::pair().expect("a socket");
    let bytes = &bytes[..bytes.len().min(MAX_STREAM)];
    File::from(far)
        .write_all(bytes)
        .expect("room in the socket");
    let mut total = 0;
    while let Ok(received) = near.receive(&mut Forever) {
        total += received.bytes.len();
        take_message(&host, &received.bytes);
    }
    assert!(total <= bytes.len());

    let (mut near, far) = editor::Queue::pair().expect("a socket");
    File::from(far)
        .write_all(bytes)
        .expect("room in the socket");
    let ends = (0..=bytes.len()).any(|_| near.pop::<FromEditor>().is_err());
    assert!(ends, "more messages from an editor than bytes");
}

/// Takes `bytes` as a reply to a block, as a ring's header and mailbox, and as a page.
pub fn shared_memory(bytes: &[u8]) {
    let host = quiet_host();
    TestPorts::new(&host).take_reply(&mut bytes.to_vec());

    let layout = Layout {
        slots: 3,
        slot_size: 64,
        ..Layout::default()
    };
    let (ring, fd) = Ring::create(&layout).expect("a ring");
    let file = File::from(fd);
    for offset in [0, HEADER_SIZE as u64 + 3 * 64] {
        file.write_all_at(&bytes[..bytes.len().min(MAX_STREAM)], offset)
            .expect("room in the ring");
    }
    assert_ne!(
        ring.header().is_complete(0, 0),
        Ok(true),
        "a reply without a request"
    );
    if let Some(Ok(callback)) = ring
        .mailbox()
        .get_sized(&mut [0; 4096])
        .map(|letter| message::decode(letter))
    {
        take_callback(&host, callback);
    }

    let (page, fd) = ServerPage::create().expect("a page");
    let filling: Vec<_> = bytes
        .iter()
        .copied()
        .cycle()
        .take(size_of_val(&*page))
        .collect();
    File::from(fd)
        .write_all_at(&filling, 0)
        .expect("room on the page");
    let texts = page
        .frames()
        .into_iter()
        .map(|frame| frame.module)
        .chain([page.stderr.read()]);
    assert!(
        texts
            .collect::<String>()
            .chars()
            .all(|c| !c.is_control() || c == '\n' || c == '\t')
    );
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    /// A few bytes to overwrite, by their place, and how many to keep.
    fn damage() -> impl Strategy<Value = (Vec<(usize, u8)>, usize)> {
        (
            vec((any::<usize>(), any::<u8>()), 0..4),
            prop_oneof![Just(usize::MAX), 0..400_usize],
        )
    }

    fn damaged(mut bytes: Vec<u8>, (changes, length): (Vec<(usize, u8)>, usize)) -> Vec<u8> {
        let size = bytes.len();
        changes
            .into_iter()
            .for_each(|(place, byte)| bytes[place % size] = byte);
        bytes.truncate(length);
        bytes
    }

    proptest! {
        #![proptest_config(shm_protocol::seeded!(400))]

        #[test]
        fn noise_does_no_harm(bytes in vec(prop_oneof![0..12_u8, any::<u8>()], 0..600)) {
            messages(&bytes);
            shared_memory(&bytes);
        }

        #[test]
        fn damaged_messages_do_no_harm(text in "[./a\\x00]{0,12}", number: u32, damage in damage()) {
            let text = text.as_bytes();
            let callbacks = [Callback::MakePath(Scope::Instance, text), Callback::Map(text), Callback::Unmap(number), Callback::Tell(Notice::Log(number, text))];
            let mut stream = Vec::new();
            for message in callbacks.map(FromServer::Callback).into_iter().chain([FromServer::Reply(Reply::Status(number))]) {
                let mut room = [0; 64];
                let bytes = message::encode(&message, &mut room).unwrap();
                stream.extend(shm_protocol::narrow(bytes.len()).to_le_bytes());
                stream.extend(&*bytes);
            }
            messages(&damaged(stream, damage));
        }

        #[test]
        fn damaged_states_do_no_harm(damage in damage()) {
            messages(&damaged(message_seeds().swap_remove(0), damage));
        }

        #[test]
        fn damaged_replies_do_no_harm(damage in damage()) {
            let host = quiet_host();
            let reply = TestPorts::sound_reply(&host.types);
            let is_intact = damage == (Vec::new(), usize::MAX);
            let delivered = TestPorts::new(&host).take_reply(&mut damaged(reply, damage));
            prop_assert!(!is_intact || delivered == 2);
        }
    }
}
