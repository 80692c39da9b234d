//! Options: the array that the plugin is given, and the interface through which a host changes
//! block lengths and morphs ports.

use std::ffi::{CStr, c_void};
use std::sync::Arc;

use lv2_sys::{LV2_Options_Interface, LV2_Options_Option};
use shm_protocol::formats::description::{Interface, Morph, Plugin, PortKind};
use shm_protocol::lv2::atom;
use shm_protocol::lv2::options::{self, BAD_KEY, INSTANCE, PORT, UNKNOWN};
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{Call, OptionValue, Reply};
use shm_protocol::shm::layout::Layout;

use crate::audio::plan::{Claims, Plan, Promise, Rule};
use crate::host::Host;
use crate::instance::Instance;
use crate::lv2::entry;
use crate::server::link::{Down, Link};
use crate::supervisor::failure::Trigger;
use crate::supervisor::startup;

const SUCCESS: u32 = lv2_sys::LV2_Options_Status_LV2_OPTIONS_SUCCESS;
/// In the order of the fields of [`Claims`].
const LENGTH_KEYS: [&CStr; 4] = [
    uris::MIN_BLOCK_LENGTH,
    uris::MAX_BLOCK_LENGTH,
    uris::NOMINAL_BLOCK_LENGTH,
    uris::SEQUENCE_SIZE,
];

pub static INTERFACE: LV2_Options_Interface = LV2_Options_Interface {
    get: Some(get_entry),
    set: Some(set_entry),
};

/// All that follows from the options so far.
#[derive(Clone)]
pub struct Setup {
    pub plan: Plan,
    pub layout: Layout,
    /// The last value of each option that the plugin has accepted, for a new server.
    pub accepted: Vec<OptionValue>,
    claims: Claims,
    kinds: Vec<PortKind>,
    /// The last value of each option that the host has asked for. It holds pointers into them.
    answers: Vec<OptionValue>,
}

fn is_about_instance(option: &OptionValue, key: u32) -> bool {
    option.context == INSTANCE && option.key == key
}

/// `claims` with what `options` say.
fn update_claims(mut claims: Claims, options: &[OptionValue], host: &Host) -> Claims {
    let fields = [
        &mut claims.min,
        &mut claims.max,
        &mut claims.nominal,
        &mut claims.sequence_size,
    ];
    for (field, key) in fields.into_iter().zip(LENGTH_KEYS) {
        let key = host.urids.map(key);
        if let Some(option) = options
            .iter()
            .rfind(|option| is_about_instance(option, key))
        {
            let number = option
                .value
                .as_ref()
                .and_then(|value| host.types.number(option.kind, value));
            *field = number
                .filter(|&number| number >= 0.0)
                .map(shm_protocol::whole);
        }
    }
    claims
}

/// The options that state a promise.
fn promised(promise: Promise, host: &Host) -> [OptionValue; 4] {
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
fn put(options: &mut Vec<OptionValue>, option: OptionValue) {
    let is_same = |other: &OptionValue| {
        other.is_same_option(&option)
            || (option.context == INSTANCE && is_about_instance(other, option.key))
    };
    options.retain(|other| !is_same(other));
    options.push(option);
}

impl Setup {
    /// The error follows "does not start:".
    pub fn new(plugin: &Plugin, host: &Host) -> Result<Self, String> {
        let claims = update_claims(Claims::default(), &host.options, host);
        let plan = Plan::new(plugin, claims);
        let kinds: Vec<_> = plugin.ports.iter().map(|port| port.kind).collect();
        let layout = Layout::new(plugin, &kinds, plan.promise.max, plan.promise.sequence_size)?;
        Ok(Self {
            plan,
            layout,
            accepted: Vec::new(),
            claims,
            kinds,
            answers: Vec::new(),
        })
    }

    /// The array for `instantiate`: the host's, with the bridge's own promises in place of its claims.
    pub fn stated(&self, plugin: &Plugin, host: &Host, rate: f64) -> Vec<OptionValue> {
        let mut options = host.options.clone();
        let [min, max, nominal, sequence_size] = promised(self.plan.promise, host);
        // Plugins take a nominal length for a bound where there is one, so none is made up needlessly.
        let has_nominal = self.claims.nominal.is_some()
            || self.plan.promise.rule == Rule::Fixed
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
    fn morph(&mut self, options: &[OptionValue], instance: &Instance) {
        let map = |uri| instance.host.urids.map(uri);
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
            if instance
                .plugin
                .ports
                .get(option.subject as usize)
                .is_some_and(|port| port.morph.is_some())
            {
                self.kinds[option.subject as usize] =
                    kind.map_or(PortKind::Unknown, |(_, kind)| kind);
            }
        }
    }
}

unsafe extern "C" fn get_entry(handle: *mut c_void, array: *mut LV2_Options_Option) -> u32 {
    // SAFETY: the host passes its instance, and a terminated array to fill in.
    unsafe {
        let count = (0..)
            .take_while(|&at| !array.is_null() && (*array.add(at)).key != 0)
            .count();
        let entries = if count == 0 {
            &mut []
        } else {
            std::slice::from_raw_parts_mut(array, count)
        };
        entry::with(handle, UNKNOWN, |instance| get(instance, entries))
    }
}

unsafe extern "C" fn set_entry(handle: *mut c_void, array: *const LV2_Options_Option) -> u32 {
    // SAFETY: the host passes its instance and a terminated array.
    unsafe {
        entry::with(handle, UNKNOWN, |instance| {
            set(instance, options::read(array))
        })
    }
}

fn question(context: u32, subject: u32, key: u32) -> OptionValue {
    OptionValue {
        context,
        subject,
        key,
        kind: 0,
        value: None,
    }
}

fn get(instance: &Instance, entries: &mut [LV2_Options_Option]) -> u32 {
    let (link, mut setup) = instance.await_link(&instance.setup);
    let wanted: Vec<_> = entries
        .iter()
        .map(|entry| question(entry.context, entry.subject, entry.key))
        .collect();
    let Some(Ok(Reply::Options(status, answers))) =
        link.map(|link| link.call(&Call::GetOptions(wanted.clone())))
    else {
        return UNKNOWN;
    };
    for (entry, wanted) in entries.iter_mut().zip(wanted) {
        if let Some(answer) = answers
            .iter()
            .find(|answer| answer.is_same_option(&wanted) && answer.value.is_some())
        {
            if !setup.answers.contains(answer) {
                put(&mut setup.answers, answer.clone());
            }
            *entry = setup
                .answers
                .iter()
                .find(|&kept| kept == answer)
                .map_or(*entry, OptionValue::as_entry);
        }
    }
    status
}

fn set(instance: &Instance, mut options: Vec<OptionValue>) -> u32 {
    let (plugin, host) = (&instance.plugin, &instance.host);
    instance.audio.settle();
    let (link, mut setup) = instance.await_link(&instance.setup);
    let mut next = setup.clone();
    next.claims = update_claims(setup.claims, &options, host);
    next.plan = Plan::new(plugin, next.claims);
    let promises = promised(next.plan.promise, host);
    let is_all_lengths = options.iter().all(|option| {
        promises
            .iter()
            .any(|promise| is_about_instance(option, promise.key))
    });
    let is_new_fixed =
        next.plan.promise.rule == Rule::Fixed && next.plan.promise != setup.plan.promise;
    for promise in promises {
        if is_new_fixed
            || options
                .iter()
                .any(|option| is_about_instance(option, promise.key))
        {
            put(&mut options, promise);
        }
    }

    // A plugin that is down is taken to accept, and its successor is told.
    let offer = |link: &Arc<Link>| link.call(&Call::SetOptions(options.clone())).ok();
    let status = match link.as_ref().and_then(offer) {
        Some(Reply::Status(status)) => status,
        _ => SUCCESS,
    };
    if status == SUCCESS {
        next.morph(&options, instance);
        let _ = link.as_ref().map(|link| {
            ask_auto_morphs(instance, link).map(|answers| next.morph(&answers, instance))
        });
        options
            .into_iter()
            .for_each(|option| put(&mut next.accepted, option));
    } else {
        // The plugin keeps what it was promised, and blocks are cut or regrouped to that.
        next.plan.promise = setup.plan.promise;
        next.claims = setup.claims;
    }
    if let Err(reason) = adopt(instance, link.as_ref(), &mut setup, next) {
        host.complain(&format!(
            "{} cannot take its new options: {reason}.",
            plugin.name
        ));
        // The plugin has them already, so it makes way for one that has not.
        link.map(|link| link.fail(Trigger::Withdrawn, None));
        return UNKNOWN;
    }
    if status == BAD_KEY && is_all_lengths && !instance.has(Interface::Options) {
        SUCCESS
    } else {
        status
    }
}

/// The types of the ports that follow others.
fn ask_auto_morphs(instance: &Instance, link: &Link) -> Result<Vec<OptionValue>, Down> {
    let followers = (0..)
        .zip(&instance.plugin.ports)
        .filter(|(_, port)| port.morph == Some(Morph::Auto));
    let wanted: Vec<_> = followers
        .map(|(index, _)| question(PORT, index, instance.host.urids.map(uris::CURRENT_TYPE)))
        .collect();
    if !wanted.is_empty()
        && let Reply::Options(_, mut answers) = link.call(&Call::GetOptions(wanted))?
    {
        answers.retain(|answer| answer.value.is_some());
        return Ok(answers);
    }
    Ok(Vec::new())
}

/// Gives both sides buffers for a new setup. No block runs meanwhile, so nothing is remapped under one.
fn adopt(
    instance: &Instance,
    link: Option<&Arc<Link>>,
    setup: &mut Setup,
    mut next: Setup,
) -> Result<(), String> {
    let Promise {
        max, sequence_size, ..
    } = next.plan.promise;
    next.layout = Layout::new(&instance.plugin, &next.kinds, max, sequence_size)?;
    if (&next.layout, next.plan) != (&setup.layout, setup.plan) {
        let configure = || {
            link.and_then(|link| {
                startup::configure(link, &next.layout)
                    .inspect_err(|_| {
                        link.fail(Trigger::Withdrawn, None);
                    })
                    .ok()
            })
        };
        instance
            .audio
            .rebuild(&instance.plugin, instance.rate, &next, configure)
            .map_err(|error| error.to_string())?;
    }
    // The host may still point into these.
    next.answers = std::mem::take(&mut setup.answers);
    *setup = next;
    Ok(())
}
