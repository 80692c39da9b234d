//! Which signal ports share a buffer in the host. They share one in the server too, so that a
//! plugin which runs in place gives what it would give natively.

use shm_protocol::shm::block::UNCONNECTED;

use super::ports::Buffers;

#[derive(Clone, Copy, Default)]
struct Wire {
    address: usize,
    /// The place of the first signal with this address.
    first: u32,
}

pub struct Wires {
    wires: Box<[Wire]>,
    /// Places, sorted by address.
    order: Box<[u32]>,
}

impl Wires {
    pub fn new(signals: usize) -> Self {
        Self {
            wires: vec![
                Wire {
                    address: 0,
                    first: UNCONNECTED
                };
                signals
            ]
            .into(),
            order: (0..).take(signals).collect(),
        }
    }

    /// Looks at where the host has connected these signals now.
    #[inline(always)]
    pub fn update(&mut self, signals: &[u32], buffers: &Buffers) {
        let mut has_moved = false;
        for (wire, &index) in self.wires.iter_mut().zip(signals) {
            let address = buffers.address(index);
            has_moved |= std::mem::replace(&mut wire.address, address) != address;
        }
        if has_moved {
            self.trace();
        }
    }

    #[cold]
    fn trace(&mut self) {
        self.order
            .sort_unstable_by_key(|&place| (self.wires[place as usize].address, place));
        let mut shared = Wire {
            address: 0,
            first: UNCONNECTED,
        };
        for &place in &self.order {
            let wire = &mut self.wires[place as usize];
            if wire.address != shared.address {
                shared = Wire {
                    address: wire.address,
                    first: place,
                };
            }
            *wire = shared;
        }
    }

    /// The place of the first signal that shares this one's buffer, or [`UNCONNECTED`].
    #[inline(always)]
    pub fn first(&self, place: usize) -> u32 {
        self.wires[place].first
    }
}
