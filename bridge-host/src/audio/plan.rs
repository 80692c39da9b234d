//! Block lengths: what the host claims, what the plugin is promised, and how one becomes the other.

use shm_protocol::formats::description::{Mode, Plugin, PortKind};
use shm_protocol::lv2::uris;
use shm_protocol::shm::layout::Layout;

/// A plugin's buffers are never longer than this, whatever is claimed.
const MAX_FRAMES: u32 = 1 << 17;
/// The longest block where the host states none, for plugins that size their own buffers by it.
const DEFAULT_BOUND: u32 = 8192;
/// The same for the others. It is longer, since some plugins sound different when a block is split.
const DEFAULT_ROOM: u32 = 1 << 15;
/// A stated maximum up to this is taken for the host's period.
const LONGEST_PERIOD: u32 = 4096;
/// A longer nominal length is a bound that the host has put in its place, and says nothing of the period.
const LONGEST_NOMINAL: u32 = 8192;
/// Where the period is unknown: a fixed length that divides the usual ones, and a delay that covers them.
const DEFAULT_FIXED: u32 = 64;
const DEFAULT_PERIOD: u32 = 1024;
const DEFAULT_SEQUENCE_SIZE: u32 = 1 << 16;

/// The buf-size options that a host has stated.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Claims {
    pub min: Option<u32>,
    pub max: Option<u32>,
    pub nominal: Option<u32>,
    pub sequence_size: Option<u32>,
}

/// Which lengths a plugin requires.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    Any,
    PowerOfTwo,
    Fixed,
}

/// What a plugin is told, and what every block that it gets then keeps to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Promise {
    pub rule: Rule,
    pub min: u32,
    pub max: u32,
    /// Also the length that blocks are regrouped to, where they break the rule.
    pub nominal: u32,
    pub sequence_size: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Plan {
    pub promise: Promise,
    /// The host's period, or zero if it is unknown.
    pub period: u32,
    /// The latency of a pipeline, or zero.
    pub delay: u32,
}

/// All that the buffers of both sides are made for.
#[derive(Clone, PartialEq)]
pub struct Format {
    pub rate: f64,
    pub plan: Plan,
    /// The type that each port has now. Some can morph.
    pub kinds: Vec<PortKind>,
    pub layout: Layout,
}

impl Format {
    /// The error follows "does not start:".
    pub fn new(plugin: &Plugin, rate: f64, claims: Claims) -> Result<Self, String> {
        let kinds = plugin.ports.iter().map(|port| port.kind).collect();
        let mut format = Self {
            rate,
            plan: Plan::new(plugin, claims),
            kinds,
            layout: Layout::default(),
        };
        format.lay_out(plugin).map(|()| format)
    }

    /// Makes the layout fit the other fields.
    pub fn lay_out(&mut self, plugin: &Plugin) -> Result<(), String> {
        let promise = self.plan.promise;
        self.layout = Layout::new(plugin, &self.kinds, promise.max, promise.sequence_size)?;
        Ok(())
    }
}

impl Plan {
    pub fn new(plugin: &Plugin, claims: Claims) -> Self {
        let positive = |claim: Option<u32>| {
            claim
                .filter(|&length| length > 0)
                .map(|length| length.min(MAX_FRAMES))
        };
        let is_bounded =
            plugin.supports(uris::OPTIONS) || plugin.supports(uris::BOUNDED_BLOCK_LENGTH);
        let default = if is_bounded {
            DEFAULT_BOUND
        } else {
            DEFAULT_ROOM
        };
        let is_credible = |&nominal: &u32| {
            nominal <= LONGEST_NOMINAL || (claims.min, claims.max) == (Some(nominal), Some(nominal))
        };
        let nominal = positive(claims.nominal).filter(is_credible);
        let max = positive(claims.max).unwrap_or(default.max(nominal.unwrap_or(0)));
        let period = nominal
            .map(|nominal| nominal.min(max))
            .or(Some(max).filter(|&max| max <= LONGEST_PERIOD));
        let is_power = plugin.requires(uris::POWER_OF_2_BLOCK_LENGTH);
        let allowed = |length: u32| {
            if is_power {
                1 << length.ilog2()
            } else {
                length
            }
        };
        let fixed = allowed(period.unwrap_or(DEFAULT_FIXED));
        let (rule, min, max, nominal) = if plugin.requires(uris::FIXED_BLOCK_LENGTH) {
            (Rule::Fixed, fixed, fixed, fixed)
        } else if is_power {
            (Rule::PowerOfTwo, 1, allowed(max), fixed)
        } else {
            // A larger minimum could only be kept with latency, and hosts break theirs (Qtractor).
            (
                Rule::Any,
                u32::from(claims.min == Some(1)),
                max,
                period.unwrap_or(DEFAULT_PERIOD),
            )
        };
        let sequence_size = claims
            .sequence_size
            .filter(|&size| size > 0)
            .unwrap_or(DEFAULT_SEQUENCE_SIZE);
        Self {
            promise: Promise {
                rule,
                min,
                max,
                nominal,
                sequence_size: sequence_size.min(shm_protocol::shm::layout::MAX_ATOM_CAPACITY),
            },
            period: period.unwrap_or(0),
            delay: match plugin.settings.mode {
                Mode::Direct => 0,
                Mode::Pipelined => period.unwrap_or(DEFAULT_PERIOD),
            },
        }
    }
}

impl Promise {
    /// The longest piece that a host's block is cut into, unless it cannot be cut into pieces that
    /// the plugin accepts.
    #[inline(always)]
    pub fn piece(&self, frames: u32) -> Option<u32> {
        match self.rule {
            Rule::Any => Some(self.max),
            Rule::PowerOfTwo if frames.is_power_of_two() => Some(self.max),
            _ => frames.is_multiple_of(self.nominal).then_some(self.nominal),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn huge_nominal_length_costs_neither_latency_nor_memory() {
        let mut plugin = Plugin::default();
        plugin.settings.mode = Mode::Pipelined;
        let plan = |nominal| {
            Plan::new(
                &plugin,
                Claims {
                    nominal,
                    ..Claims::default()
                },
            )
        };
        assert_eq!(plan(Some(1 << 20)), plan(None));
        assert_eq!(plan(Some(8192)).delay, 8192);
    }

    proptest! {
        #![proptest_config(shm_protocol::seeded!(2000))]

        #[test]
        fn every_piece_keeps_the_promise_whatever_is_claimed(
            [min, max, nominal] in proptest::array::uniform3(proptest::option::of(prop_oneof![0..5000_u32, any::<u32>()])),
            required in proptest::sample::subsequence(vec![uris::FIXED_BLOCK_LENGTH, uris::POWER_OF_2_BLOCK_LENGTH], 0..=2),
            frames in prop_oneof![1..20_000_u32, (0..15).prop_map(|power| 1_u32 << power)],
        ) {
            let plugin = Plugin { required_features: required.iter().map(|uri| uri.to_string_lossy().into()).collect(), ..Plugin::default() };
            let promise = Plan::new(&plugin, Claims { min, max, nominal, sequence_size: None }).promise;
            let pieces = match promise.piece(frames) {
                Some(piece) => vec![piece.min(frames), (frames - 1) % piece + 1],
                None => vec![promise.nominal],
            };
            for piece in pieces {
                prop_assert!((promise.min..=promise.max).contains(&piece) && piece <= MAX_FRAMES);
                prop_assert!(piece.is_power_of_two() || !plugin.requires(uris::POWER_OF_2_BLOCK_LENGTH));
                prop_assert!(promise.min == promise.max || !plugin.requires(uris::FIXED_BLOCK_LENGTH));
            }
        }
    }
}
