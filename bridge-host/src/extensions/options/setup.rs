//! All that follows from the options so far: the format of the buffers, and what a new server is told.

use std::ffi::CStr;

use shm_protocol::formats::description::{Plugin, PortKind};
use shm_protocol::lv2::options::{INSTANCE, PORT};
use shm_protocol::lv2::{atom, uris};
use shm_protocol::rpc::message::OptionValue;

use crate::audio::plan::{Claims, Format, Promise, Rule};
use crate::host::Host;

/// In the order of the fields of [`Claims`].
const LENGTH_KEYS: [&CStr; 4] = [
    uris::MIN_BLOCK_LENGTH,
    uris::MAX_BLOCK_LENGTH,
    uris::NOMINAL_BLOCK_LENGTH,
    uris::SEQUENCE_SIZE,
];

/// A host that keeps setting options which are refused must not make the history grow without end.
const LONGEST_HISTORY: usize = 256;

#[derive(Clone)]
pub struct Setup {
    pub format: Format,
    pub claims: Claims,
    /// The calls of `set` that still count, oldest first. One that has failed may have taken effect in part.
    pub history: Vec<Vec<OptionValue>>,
}

/// The value of the last option with this key, if there is one, unless that is no number.
pub fn number(options: &[OptionValue], key: &CStr, host: &Host) -> Option<Option<f64>> {
    let key = host.urids.map(key);
    let option = options
        .iter()
        .rfind(|option| is_about_instance(option, key))?;
    Some(
        option
            .value
            .as_ref()
            .and_then(|value| host.types.number(option.kind, value)),
    )
}

fn supersedes(new: &OptionValue, old: &OptionValue) -> bool {
    old.is_same_option(new) || (new.context == INSTANCE && is_about_instance(old, new.key))
}

pub fn is_about_instance(option: &OptionValue, key: u32) -> bool {
    option.context == INSTANCE && option.key == key
}

/// `claims` with what `options` say.
pub fn update_claims(mut claims: Claims, options: &[OptionValue], host: &Host) -> Claims {
    let fields = [
        &mut claims.min,
        &mut claims.max,
        &mut claims.nominal,
        &mut claims.sequence_size,
    ];
    for (field, key) in fields.into_iter().zip(LENGTH_KEYS) {
        if let Some(stated) = number(options, key, host) {
            *field = stated
                .filter(|&number| number >= 0.0)
                .map(shm_protocol::whole);
        }
    }
    claims
}

/// The options that state a promise.
pub fn promised(promise: Promise, host: &Host) -> [OptionValue; 4] {
    let values = [
        promise.min,
        promise.max,
        promise.nominal,
        promise.sequence_size,
    ];
    std::array::from_fn(|at| {
        instance_option(
            host,
            LENGTH_KEYS[at],
            host.types.int,
            values[at].to_ne_bytes(),
        )
    })
}

fn instance_option(host: &Host, key: &CStr, kind: u32, value: [u8; 4]) -> OptionValue {
    OptionValue {
        context: INSTANCE,
        subject: 0,
        key: host.urids.map(key),
        kind,
        value: Some(value.to_vec().into()),
    }
}

/// Puts an option in the place of any that it supersedes.
pub fn put(options: &mut Vec<OptionValue>, option: OptionValue) {
    options.retain(|other| !supersedes(&option, other));
    options.push(option);
}

impl Setup {
    /// The error follows "does not start:".
    pub fn new(plugin: &Plugin, host: &Host, rate: f64) -> Result<Self, String> {
        let claims = update_claims(Claims::default(), &host.options, host);
        Ok(Self {
            format: Format::new(plugin, rate, claims)?,
            claims,
            history: Vec::new(),
        })
    }

    /// Adds a call of `set` to the history.
    pub fn remember(&mut self, options: Vec<OptionValue>, has_succeeded: bool) {
        for earlier in self.history.iter_mut().filter(|_| has_succeeded) {
            earlier.retain(|old| !options.iter().any(|new| supersedes(new, old)));
        }
        self.history
            .retain(|earlier| !earlier.is_empty() && *earlier != options);
        self.history
            .drain(..self.history.len().saturating_sub(LONGEST_HISTORY));
        self.history.push(options);
    }

    /// The array for `instantiate`: the host's, with the bridge's own promises in place of its claims.
    pub fn stated(&self, plugin: &Plugin, host: &Host, rate: f64) -> Vec<OptionValue> {
        let mut options = host.options.clone();
        let [min, max, nominal, sequence_size] = promised(self.format.plan.promise, host);
        // Plugins take a nominal length for a bound where there is one, so none is made up needlessly.
        let has_nominal = self.claims.nominal.is_some()
            || self.format.plan.promise.rule == Rule::Fixed
            || plugin.requires_option(uris::NOMINAL_BLOCK_LENGTH);
        for option in [min, max, sequence_size]
            .into_iter()
            .chain(has_nominal.then_some(nominal))
        {
            put(&mut options, option);
        }
        let rate = instance_option(
            host,
            uris::SAMPLE_RATE,
            host.types.float,
            shm_protocol::single(rate).to_ne_bytes(),
        );
        if !options.iter().any(|option| option.key == rate.key) {
            options.push(rate);
        }
        options
    }

    /// Notes the port types that these options state.
    pub fn morph(&mut self, options: &[OptionValue], plugin: &Plugin, host: &Host) {
        let map = |uri| host.urids.map(uri);
        for option in options
            .iter()
            .filter(|option| option.context == PORT && option.key == map(uris::CURRENT_TYPE))
        {
            let class = option.value.as_ref().and_then(|value| atom::word(value, 0));
            let kinds = [
                (uris::CONTROL_PORT, PortKind::Control),
                (uris::AUDIO_PORT, PortKind::Audio),
                (uris::CV_PORT, PortKind::Cv),
            ];
            let kind = kinds.into_iter().find(|&(uri, _)| Some(map(uri)) == class);
            if plugin
                .ports
                .get(option.subject as usize)
                .is_some_and(|port| port.morph.is_some())
            {
                self.format.kinds[option.subject as usize] =
                    kind.map_or(PortKind::Unknown, |(_, kind)| kind);
            }
        }
    }
}
