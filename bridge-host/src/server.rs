//! The stub's side of a server.
//!
//! A [`command`] starts a [`process`] below the host, which the members of a [`group`] share. This library has one
//! [`connection`] to it, with a few [`channels`] for calls, so that an instance costs no descriptor of its
//! own. Each instance has a [`link`] over that, and an [`inbox`] for what comes while it makes no call.

pub mod channels;
pub mod command;
pub mod connect;
pub mod connection;
pub mod group;
pub mod inbox;
pub mod link;
pub mod process;
pub mod query;
pub mod start_failure;
