//! What a plugin is played, and under which conditions.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use shm_protocol::formats::description::Plugin;
use shm_protocol::lv2::uris;

use crate::{Host, Random, Target};

/// The block length that the host of a scenario calls usual.
pub const NOMINAL_FRAMES: u16 = 256;
/// One second.
const FRAMES: u32 = 48_000;
/// Lengths at which plugins and bridges tend to slip.
const AWKWARD_LENGTHS: [u32; 10] = [1, 2, 63, 138, 255, 257, 1023, 1024, 4097, 8192];

/// The values that a control accepts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Range {
    /// Any between these two.
    Between(f32, f32),
    /// Whole numbers between these two.
    Whole(f32, f32),
    /// Only these.
    OneOf(Vec<f32>),
}

impl Range {
    pub(super) fn pick(&self, random: &mut Random) -> f32 {
        match self {
            Self::Between(low, high) => low + (high - low) * random.unit(),
            Self::Whole(low, high) => (low + (high - low) * random.unit()).round(),
            Self::OneOf(values) => values[random.below(values.len())],
        }
    }
}

/// A number that a plugin lets a host set with `patch:Set`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Parameter {
    /// Its URI.
    pub uri: String,
    /// The URI of its atom type.
    pub kind: String,
    /// Its values.
    pub range: Range,
}

/// What the heap holds where a plugin has not written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Heap {
    /// Whatever it held before.
    #[default]
    AsFound,
    /// Zeros.
    Cleared,
    /// A pattern.
    Dirty,
    /// NaNs, which show even where they are multiplied by zero. A server does not get these.
    NotANumber,
    /// Zeros, while this byte fills freed blocks, the room beside each block, and whatever in and
    /// beside a port's buffer is not the plugin's to read. A write there fails the run. A server
    /// gets only the zeros.
    Spaced(u8),
    /// Zeros, while touching a freed block or the page after a block is a crash. A server gets only
    /// the zeros.
    Fenced,
}

/// Things on which a correct plugin's output does not depend.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conditions {
    /// What fresh heap memory holds, also in a server.
    pub heap: Heap,
    /// Whether the stack is filled with a pattern before each call.
    pub dirty_stack: bool,
    /// Whether audio outputs are filled with a pattern before each block.
    pub dirty_outputs: bool,
    /// Whether the host pauses between calls, which lets a plugin's own threads get ahead.
    pub slow: bool,
    /// Whether the plugin's threads must share one core with the host's, which holds them back.
    pub one_core: bool,
    /// Where the host stops for long enough that a plugin's own threads finish what they have begun.
    pub halt: Option<Halt>,
}

/// A long pause, spread over the last few blocks that begin by a certain frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Halt {
    /// That frame.
    pub frame: i64,
    /// How long the pause is in all.
    pub length: Duration,
}

impl Halt {
    const BLOCKS: u32 = 4;

    /// The pause before the block with this index.
    pub(super) fn before(self, block: usize, blocks: &[u32]) -> Duration {
        let start = |block| {
            blocks
                .iter()
                .take(block)
                .copied()
                .map(i64::from)
                .sum::<i64>()
        };
        let later = block + Self::BLOCKS as usize;
        let is_among_last = later >= blocks.len() || start(later) > self.frame;
        if start(block) <= self.frame && is_among_last {
            self.length / Self::BLOCKS
        } else {
            Duration::ZERO
        }
    }
}

/// One performance of one plugin.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Scenario {
    /// The plugin.
    pub target: Target,
    /// The host.
    pub host: Host,
    /// The length of each block.
    pub blocks: Vec<u32>,
    /// The control inputs that move, by index.
    pub controls: Vec<(u32, Range)>,
    /// The parameters that move.
    pub parameters: Vec<Parameter>,
    /// Whether an earlier state is restored, and a program is selected, along the way.
    pub recalls: bool,
    /// Whether another instance is loaded first and kept, so that a group has two members.
    pub neighbour: bool,
    /// URIs to map before anything else, so that URIDs equal those of an earlier run.
    pub urids: Vec<String>,
    /// What should not matter.
    pub conditions: Conditions,
}

impl Scenario {
    /// One second of `plugin` in a full host, in blocks as varied as it allows.
    pub fn new(plugin: &Plugin) -> Self {
        let claims = [uris::FIXED_BLOCK_LENGTH, uris::POWER_OF_2_BLOCK_LENGTH];
        let host = Host::full().nominal_block_length(NOMINAL_FRAMES.into());
        let varied = Self {
            target: Target::original(plugin),
            host,
            blocks: varied_blocks(),
            controls: Vec::new(),
            parameters: Vec::new(),
            recalls: true,
            neighbour: false,
            urids: Vec::new(),
            conditions: Conditions::default(),
        };
        if claims.iter().any(|claim| plugin.requires(claim)) {
            let frames = NOMINAL_FRAMES.into();
            let host = varied.host.claiming(&claims).block_lengths(frames, frames);
            return Self {
                host,
                blocks: even_blocks(),
                ..varied
            };
        }
        varied
    }

    /// The same with even blocks, default settings and no recall, for a plugin that bears no more.
    pub fn gentle(&self) -> Self {
        Self {
            blocks: even_blocks(),
            controls: Vec::new(),
            parameters: Vec::new(),
            recalls: false,
            ..self.clone()
        }
    }
}

fn even_blocks() -> Vec<u32> {
    let frames = NOMINAL_FRAMES.into();
    vec![frames; FRAMES.div_ceil(frames) as usize]
}

fn varied_blocks() -> Vec<u32> {
    let mut random = Random::new(1);
    let mut blocks = vec![u32::from(NOMINAL_FRAMES); 8];
    let mut awkward = AWKWARD_LENGTHS.into_iter();
    while blocks.iter().sum::<u32>() < FRAMES {
        blocks.extend([NOMINAL_FRAMES.into(), 64]);
        blocks.extend([(); 6].map(|()| 1 + random.bits() % 512));
        blocks.extend(awkward.next());
    }
    // Late, because some plugins divide by the length and yield only NaN from then on.
    blocks.insert(blocks.len() - 6, 0);
    blocks
}
