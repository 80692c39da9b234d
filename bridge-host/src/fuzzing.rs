//! Feeds the stub what a broken server might. The fuzz targets and the property tests share it.
//! Each function panics if the host would have come to harm.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::Component;
use std::ptr;

use lv2_sys::{LV2_Feature, LV2_Log_Log};
use shm_protocol::lv2::uris;
use shm_protocol::rpc::channel::{Channel, Forever};
use shm_protocol::rpc::editor::{self, FromEditor};
use shm_protocol::rpc::message::{self, Answer, Callback, FromServer, Greeting};
use shm_protocol::shm::layout::Layout;
use shm_protocol::shm::ring::Ring;
use shm_protocol::shm::server_page::Board;

use crate::audio::rehearsal::Rehearsal;
use crate::host::Host;
use crate::host::paths::as_path;

/// Less than a socket holds.
const MAX_STREAM: usize = 1 << 16;

/// A host whose only feature is a log that drops everything.
pub(crate) fn quiet_host() -> Host {
    extern "C" fn drop_message() -> c_int {
        0
    }
    struct Log(LV2_Log_Log);
    // SAFETY: its handle is null.
    unsafe impl Sync for Log {}
    static LOG: Log = Log(LV2_Log_Log {
        handle: ptr::null_mut(),
        // SAFETY: in C's calling convention a function may ignore all its arguments.
        printf: unsafe {
            std::mem::transmute::<
                *const c_void,
                Option<
                    unsafe extern "C" fn(*mut c_void, u32, *const std::ffi::c_char, ...) -> c_int,
                >,
            >(drop_message as *const c_void)
        },
        vprintf: None,
    });
    let log = LV2_Feature {
        URI: uris::LOG.as_ptr(),
        data: (&raw const LOG.0).cast_mut().cast(),
    };
    // SAFETY: the array is terminated, and the feature's data is static.
    unsafe { Host::new([&raw const log, ptr::null()].as_ptr()) }
}

fn take_message(host: &Host, bytes: &[u8]) {
    let _ = message::decode::<Greeting>(bytes);
    if let Ok(FromServer::Callback(callback)) = message::decode(bytes) {
        take_callback(host, callback);
    }
}

fn take_callback(host: &Host, callback: Callback) {
    if let (Callback::MakePath(..), Answer::Text(path)) = (callback, host.answer(callback)) {
        let path = as_path(path.to_bytes());
        let is_inside = path.starts_with(&host.scratch.root)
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

/// Takes `bytes` as a reply to a block, as a ring's header and mailbox, and as a board.
pub fn shared_memory(bytes: &[u8]) {
    let host = quiet_host();
    Rehearsal::new(&host).take_reply(&mut bytes.to_vec());

    let layout = Layout {
        slots: 3,
        slot_size: 64,
        ..Layout::default()
    };
    let (ring, fd) = Ring::create(&layout).expect("a ring");
    let file = File::from(fd);
    for offset in [0, 64 + 3 * 64] {
        file.write_all_at(&bytes[..bytes.len().min(MAX_STREAM)], offset)
            .expect("room in the ring");
    }
    assert_ne!(
        ring.is_complete(0, 0),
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

    let (board, fd) = Board::create().expect("a board");
    let filling: Vec<_> = bytes
        .iter()
        .copied()
        .cycle()
        .take(size_of_val(&*board))
        .collect();
    File::from(fd)
        .write_all_at(&filling, 0)
        .expect("room on the board");
    let texts = board
        .frames()
        .into_iter()
        .map(|frame| frame.module)
        .chain([board.stderr.read()]);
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
    use shm_protocol::rpc::message::{Notice, Reply, Scope};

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
        fn damaged_replies_do_no_harm(damage in damage()) {
            let host = quiet_host();
            let reply = Rehearsal::sound_reply(&host.types);
            let is_intact = damage == (Vec::new(), usize::MAX);
            let delivered = Rehearsal::new(&host).take_reply(&mut damaged(reply, damage));
            prop_assert!(!is_intact || delivered == 2);
        }
    }
}
