//! What holds for any traffic on the link.

use std::collections::VecDeque;
use std::fs::File;
use std::io::Write;

use proptest::collection::vec;
use proptest::prelude::*;
use shm_protocol::rpc::channel::{Channel, Forever};
use shm_protocol::rpc::message::{self, FromServer, Property, Reply};
use shm_protocol::shm::layout::Layout;
use shm_protocol::shm::ring::Ring;
use shm_protocol::shm::ring_header::{Corrupt, MAX_SLOTS};

fn rings(slots: u8) -> (Ring, Ring) {
    let layout = Layout {
        slots: slots.into(),
        slot_size: 64,
        ..Layout::default()
    };
    let (stub, fd) = Ring::create(&layout).unwrap();
    (stub, Ring::open(fd, &layout).unwrap())
}

fn state() -> impl Strategy<Value = Vec<Property>> {
    let property = |([key, kind, flags], value): ([u32; 3], Vec<u8>)| Property {
        key,
        kind,
        flags,
        value: value.into(),
    };
    vec(
        (any::<[u32; 3]>(), vec(any::<u8>(), 0..300)).prop_map(property),
        0..6,
    )
}

fn encoded(properties: &[Property]) -> Vec<u8> {
    message::encode(
        &FromServer::Reply(Reply::State(0, properties.into())),
        &mut [0; 4096],
    )
    .unwrap()
    .to_vec()
}

proptest! {
    #![proptest_config(shm_protocol::seeded!(300))]

    /// Each step is the stub submitting, the server serving, or the stub collecting.
    #[test]
    fn ring_brings_each_reply_to_its_request_in_any_interleaving(slots in 1..=u8::try_from(MAX_SLOTS).unwrap(), steps in vec(0..3, 0..3000)) {
        let (stub, server) = rings(slots);
        let (mut under_way, mut submitted, mut served, mut collected) = (VecDeque::new(), 0_u32, 0_u32, 0_u32);
        for step in steps {
            if step == 0 && let Some(slot) = (0..slots).find(|slot| !under_way.contains(slot)) {
                stub.slot(slot).put(submitted).unwrap();
                stub.header().submit(submitted, slot, false);
                under_way.push_back(slot);
                submitted += 1;
            } else if step == 1 {
                let slot = server.request(served).unwrap();
                prop_assert_eq!(slot.is_some(), served < submitted);
                if let Some(slot) = slot {
                    prop_assert_eq!(server.slot(slot).get(), Some(served));
                    server.slot(slot).put(!served).unwrap();
                    server.header().complete(served);
                    served += 1;
                }
            } else {
                prop_assert_eq!(stub.header().is_complete(collected, under_way.len()), Ok(collected < served));
                if collected < served {
                    prop_assert_eq!(stub.slot(under_way.pop_front().unwrap()).get(), Some(!collected));
                    collected += 1;
                }
            }
            prop_assert_eq!(stub.header().is_busy(), served < submitted);
        }
    }

    #[test]
    fn ring_that_claims_more_replies_than_requests_is_corrupt(under_way in 0..=32_u32, excess in 1..200_u32) {
        let (stub, server) = rings(32);
        server.header().complete(under_way + excess - 1);
        prop_assert_eq!(stub.header().is_complete(0, under_way as usize), Err(Corrupt));
    }

    #[test]
    fn messages_arrive_whole_however_the_stream_is_cut(states in vec(state(), 1..4), cut in 1..700_usize) {
        let (near, far) = Channel::pair().unwrap();
        let frame = |bytes: Vec<u8>| [shm_protocol::narrow(bytes.len()).to_le_bytes().to_vec(), bytes].concat();
        let stream: Vec<_> = states.iter().map(|state| encoded(state)).flat_map(frame).collect();
        let writer = std::thread::spawn(move || {
            let mut far = File::from(far);
            stream.chunks(cut).for_each(|part| far.write_all(part).unwrap());
        });
        for state in states {
            let received = near.receive(&mut Forever).unwrap();
            let is_same = matches!(message::decode(&received.bytes), Ok(FromServer::Reply(Reply::State(0, properties))) if properties == state);
            prop_assert!(is_same);
        }
        writer.join().unwrap();
        prop_assert!(near.receive(&mut Forever).is_err());
    }

    #[test]
    fn message_that_is_cut_short_or_runs_on_is_refused(state in state(), length: usize) {
        let mut bytes = encoded(&state);
        prop_assert!(message::decode::<FromServer>(&bytes[..length % bytes.len()]).is_err());
        bytes.push(0);
        prop_assert!(message::decode::<FromServer>(&bytes).is_err());
    }
}
