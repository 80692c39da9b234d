//! What `bench` can measure.

use serde::Serialize;

/// One thing to measure.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub enum Case {
    /// A block at the pace of a sound card, from a real-time thread
    Paced,
    /// Blocks without a pause, as in an export
    BackToBack,
    /// Paced, from a thread of normal priority
    NormalPriority,
    /// Paced, 16 instances one after another
    Series,
    /// Paced, the plugin's 32-bit build beside its 64-bit one
    WordSize,
    /// Confined beside unconfined: paced, without a pause, and with a heavy block
    Confined,
    /// Paced, 384 instances in one pipelined group
    Session,
    /// Paced, 16 instances one after another in one direct group
    SharedSeries,
    /// Paced, 384 instances in one direct group
    DirectSession,
    /// Paced, beside a bridge that never spins: alone, heavy, on one core, and with every core busy
    Spinning,
    /// `lv2apply` on a file of 10 s, with MDA Delay
    File,
    /// Paced, the installed plugin with the most ports
    ManyPorts,
    /// Paced, the installed plugin with the largest atom port
    LargeBuffers,
    /// The time to load an instance
    Load,
    /// The memory of an instance, alone and in a group
    Memory,
    /// Wake-ups while no block is run
    Idle,
    /// The time from killing the server to sound
    Recovery,
    /// Ten times the instances, ports and block length
    Scaling,
    /// Paced, where a handoff's time goes, and what the other ways to hand off take
    Profile,
}
