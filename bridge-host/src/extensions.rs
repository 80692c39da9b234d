//! LV2's extensions. Each has a file of the same name here and in the server, which holds its interface
//! and all that it remembers. This file is the one list of them.

pub mod context;
mod inline_display;
mod midnam;
pub mod options;
mod programs;
pub mod state;
mod worker;

use std::ffi::c_void;
use std::ptr::from_ref;

use shm_protocol::formats::description::Interface;

use self::context::{Context, Has};

pub struct Extensions {
    pub options: options::Options,
    pub state: state::State,
    pub programs: programs::Programs,
    inline_display: inline_display::InlineDisplay,
}

impl Extensions {
    pub fn new(options: options::Options, state: state::State) -> Self {
        Self {
            options,
            state,
            programs: programs::Programs::default(),
            inline_display: inline_display::InlineDisplay::default(),
        }
    }
}

/// What a host's handle points to.
pub trait Owner {
    fn parts(&self) -> (&Extensions, Context<'_>);
}

/// Hands each extension its own part of the owner.
macro_rules! hand_out {
    ($($kind:ty: $part:expr,)*) => {$(
        impl<I: Owner> Has<$kind> for I {
            fn get(&self) -> (&$kind, Context<'_>) {
                let ((extensions, context), part): (_, fn(&Extensions) -> &$kind) = (self.parts(), $part);
                (part(extensions), context)
            }
        }
    )*};
}
hand_out! {
    (): |_| &(),
    options::Options: |all| &all.options,
    state::State: |all| &all.state,
    programs::Programs: |all| &all.programs,
    inline_display::InlineDisplay: |all| &all.inline_display,
}

/// What `extension_data` gives for an interface, if handles point to `I`.
pub fn interface<I: Owner>(interface: Interface) -> *const c_void {
    match interface {
        Interface::State => from_ref(const { &state::interface::<I>() }).cast(),
        Interface::Worker => from_ref(const { &worker::interface::<I>() }).cast(),
        Interface::Options => from_ref(const { &options::interface::<I>() }).cast(),
        Interface::Programs => from_ref(const { &programs::interface::<I>() }).cast(),
        Interface::Midnam => from_ref(const { &midnam::interface::<I>() }).cast(),
        Interface::InlineDisplay => from_ref(const { &inline_display::interface::<I>() }).cast(),
    }
}
