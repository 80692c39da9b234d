//! Which signal ports share a buffer in the host. They share one in the server too, so that a
//! plugin which runs in place gives what it would give natively.

use shm_protocol::shm::block::UNCONNECTED;
use shm_protocol::sys::prefetch::Part;

use crate::host::ports::Buffers;

#[derive(Clone, Copy, Default)]
struct Alias {
    address: usize,
    /// The place of the first signal with this address.
    first: u32,
}

pub struct Aliasing {
    aliases: Box<[Alias]>,
    /// Places, sorted by address.
    order: Box<[u32]>,
}

impl Aliasing {
    pub fn new(signals: usize) -> Self {
        Self {
            aliases: vec![
                Alias {
                    address: 0,
                    first: UNCONNECTED
                };
                signals
            ]
            .into(),
            order: (0..).take(signals).collect(),
        }
    }

    /// The memory that a block uses of it.
    pub fn part(&self) -> Part {
        Part::of_list(&self.aliases)
    }

    /// Looks at where the host has connected these signals now.
    #[inline(always)]
    pub fn update(&mut self, signals: &[u32], buffers: &Buffers) {
        let mut has_moved = false;
        for (alias, &index) in self.aliases.iter_mut().zip(signals) {
            let address = buffers.address(index);
            has_moved |= std::mem::replace(&mut alias.address, address) != address;
        }
        if has_moved {
            self.trace();
        }
    }

    #[cold]
    fn trace(&mut self) {
        self.order
            .sort_unstable_by_key(|&place| (self.aliases[place as usize].address, place));
        let mut shared = Alias {
            address: 0,
            first: UNCONNECTED,
        };
        for &place in &self.order {
            let alias = &mut self.aliases[place as usize];
            if alias.address != shared.address {
                shared = Alias {
                    address: alias.address,
                    first: place,
                };
            }
            *alias = shared;
        }
    }

    /// The place of the first signal that shares this one's buffer, or [`UNCONNECTED`].
    #[inline(always)]
    pub fn first(&self, place: usize) -> u32 {
        self.aliases[place].first
    }
}
