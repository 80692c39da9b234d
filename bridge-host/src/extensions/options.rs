//! The options interface, through which a host changes block lengths and the sample rate, and morphs ports.

pub mod setup;

use std::ffi::c_void;
use std::sync::{Arc, Mutex};

use lv2_sys::{LV2_Options_Interface, LV2_Options_Option};
use shm_protocol::formats::description::{Interface, Morph};
use shm_protocol::lock;
use shm_protocol::lv2::options::{self, BAD_KEY, PORT, UNKNOWN};
use shm_protocol::lv2::uris;
use shm_protocol::rpc::message::{Call, OptionValue, Reply};

use self::setup::{Setup, is_about_instance, promised, put};
use super::context::{Context, Has, with};
use crate::audio::plan::{Plan, Rule};
use crate::audio::ring_client::RingClient;
use crate::server::inbox::Trigger;
use crate::server::link::Link;

const SUCCESS: u32 = lv2_sys::LV2_Options_Status_LV2_OPTIONS_SUCCESS;

pub const fn interface<I: Has<Options>>() -> LV2_Options_Interface {
    LV2_Options_Interface {
        get: Some(get::<I>),
        set: Some(set::<I>),
    }
}

unsafe extern "C" fn get<I: Has<Options>>(
    handle: *mut c_void,
    array: *mut LV2_Options_Option,
) -> u32 {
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
        with::<I, _, _>(handle, UNKNOWN, |options, context| {
            options.get(context, entries)
        })
    }
}

unsafe extern "C" fn set<I: Has<Options>>(
    handle: *mut c_void,
    array: *const LV2_Options_Option,
) -> u32 {
    // SAFETY: the host passes its instance and a terminated array.
    unsafe {
        with::<I, _, _>(handle, UNKNOWN, |own, context| {
            own.set(context, options::read(array))
        })
    }
}

pub struct Options {
    setup: Mutex<Setup>,
    /// The last value of each option that the host has asked for. It holds pointers into them.
    answers: Mutex<Vec<OptionValue>>,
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

impl Options {
    pub fn new(setup: Setup) -> Self {
        Self {
            setup: Mutex::new(setup),
            answers: Mutex::default(),
        }
    }

    pub fn setup(&self) -> Setup {
        lock(&self.setup).clone()
    }

    fn get(&self, context: Context, entries: &mut [LV2_Options_Option]) -> u32 {
        let wanted: Vec<_> = entries
            .iter()
            .map(|entry| question(entry.context, entry.subject, entry.key))
            .collect();
        context
            .life
            .link()
            .inspect(|link| context.audio.await_blocks(link, &context.plugin.settings));
        let Some(Reply::Options(status, answers)) =
            context.life.ask(&Call::GetOptions(wanted.clone()))
        else {
            return UNKNOWN;
        };
        let mut kept = lock(&self.answers);
        for (entry, wanted) in entries.iter_mut().zip(wanted) {
            if let Some(answer) = answers
                .iter()
                .find(|answer| answer.is_same_option(&wanted) && answer.value.is_some())
            {
                if !kept.contains(answer) {
                    put(&mut kept, answer.clone());
                }
                *entry = kept
                    .iter()
                    .find(|&kept| kept == answer)
                    .map_or(*entry, OptionValue::as_entry);
            }
        }
        status
    }

    fn set(&self, context: Context, mut options: Vec<OptionValue>) -> u32 {
        let Context {
            plugin,
            host,
            audio,
            life,
        } = context;
        audio.settle();
        let (link, mut setup) = life.await_link(&self.setup);
        let (mut next, old) = (setup.clone(), setup.format.plan.promise);
        next.claims = setup::update_claims(setup.claims, &options, host);
        next.format.plan = Plan::new(plugin, next.claims);
        // The host's pace changes with its rate, whatever the plugin makes of that.
        let rate = setup::number(&options, uris::SAMPLE_RATE, host)
            .flatten()
            .filter(|rate| (1.0..1e9).contains(rate));
        next.format.rate = rate.unwrap_or(next.format.rate);
        let new = next.format.plan.promise;
        let promises = promised(new, host);
        let is_all_lengths = options.iter().all(|option| {
            promises
                .iter()
                .any(|promise| is_about_instance(option, promise.key))
        });
        for promise in promises {
            if (new.rule == Rule::Fixed && new != old)
                || options
                    .iter()
                    .any(|option| is_about_instance(option, promise.key))
            {
                put(&mut options, promise);
            }
        }

        // A plugin that is down is taken to accept, and its successor is told.
        let status = match link
            .as_ref()
            .map(|link| link.call(&Call::SetOptions(options.clone())))
        {
            Some(Ok(Reply::Status(status))) => status,
            _ => SUCCESS,
        };
        let has_interface = life.has(Interface::Options);
        if status == SUCCESS {
            next.morph(&options, plugin, host);
        } else {
            // It may have taken some of them. So blocks are cut or regrouped to what suits both promises.
            (next.format.plan.promise, next.claims) = (old, setup.claims);
            if has_interface && old.rule == Rule::Any {
                next.format.plan.promise.max = old.max.min(new.max);
            }
        }
        if has_interface {
            link.iter().for_each(|link| {
                next.morph(
                    &ask_port_types(context, link, status != SUCCESS),
                    plugin,
                    host,
                )
            });
            next.remember(options, status == SUCCESS);
        }
        if let Err(reason) = adopt(context, link.as_ref(), &mut setup, next) {
            context.complain(&format!("cannot take its new options: {reason}."));
            // The plugin has them already, so it makes way for one that has not.
            link.map(|link| link.fail(Trigger::Withdrawn, None));
            return UNKNOWN;
        }
        if status == BAD_KEY && is_all_lengths && !has_interface {
            SUCCESS
        } else {
            status
        }
    }
}

/// The types of the ports that follow others, or of `all` that can morph.
fn ask_port_types(context: Context, link: &Link, all: bool) -> Vec<OptionValue> {
    let ports = (0..)
        .zip(&context.plugin.ports)
        .filter(|(_, port)| port.morph.is_some_and(|morph| all || morph == Morph::Auto));
    let wanted: Vec<_> = ports
        .map(|(index, _)| question(PORT, index, context.host.urids.map(uris::CURRENT_TYPE)))
        .collect();
    match (!wanted.is_empty()).then(|| link.call(&Call::GetOptions(wanted))) {
        Some(Ok(Reply::Options(_, answers))) => answers
            .into_iter()
            .filter(|answer| answer.value.is_some())
            .collect(),
        _ => Vec::new(),
    }
}

/// Gives both sides buffers for a new setup. No block runs meanwhile, so nothing is remapped under one.
fn adopt(
    context: Context,
    link: Option<&Arc<Link>>,
    setup: &mut Setup,
    mut next: Setup,
) -> Result<(), String> {
    next.format.lay_out(context.plugin)?;
    if next.format != setup.format {
        let open = || {
            link.and_then(|link| {
                RingClient::open(link, &next.format.layout)
                    .map_err(|_| link.fail(Trigger::Withdrawn, None))
                    .ok()
            })
        };
        context
            .audio
            .rebuild(context.plugin, &next.format, open)
            .map_err(|error| error.to_string())?;
    }
    *setup = next;
    Ok(())
}
