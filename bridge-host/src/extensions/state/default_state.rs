//! Turns a plugin's `state:state` into atoms, with the host's URIDs.

use std::ffi::CString;

use shm_protocol::formats::description::{DefaultProperty, DefaultValue};
use shm_protocol::lv2::atom::pair;
use shm_protocol::narrow;
use shm_protocol::rpc::message::Property;

use crate::host::Host;

pub const PLAIN_DATA: u32 = lv2_sys::LV2_State_Flags::LV2_STATE_IS_POD.0;
/// The flags with which hosts save a session.
pub const PORTABLE_DATA: u32 = PLAIN_DATA | lv2_sys::LV2_State_Flags::LV2_STATE_IS_PORTABLE.0;

pub fn properties(state: &[DefaultProperty], host: &Host) -> Vec<Property> {
    let property = |DefaultProperty { key, value }: &DefaultProperty| {
        let (kind, body) = atom(value, host);
        Property {
            key: map(key, host),
            kind,
            flags: PORTABLE_DATA,
            value: body.into(),
        }
    };
    state.iter().map(property).collect()
}

fn map(uri: &str, host: &Host) -> u32 {
    CString::new(uri).map_or(0, |uri| host.urids.map(&uri))
}

/// A value's type and body.
fn atom(value: &DefaultValue, host: &Host) -> (u32, Vec<u8>) {
    let whole = |value| {
        let (kind, mut body) = atom(value, host);
        let header = pair(narrow(body.len()), kind);
        body.resize(body.len().next_multiple_of(8), 0);
        [&header[..], &body].concat()
    };
    match value {
        DefaultValue::Plain(kind, body) => (map(kind, host), body.clone()),
        DefaultValue::Urid(uri) => (host.types.urid, map(uri, host).to_ne_bytes().into()),
        DefaultValue::Vector(kind, size, bodies) => (
            host.types.vector,
            [&pair(*size, map(kind, host))[..], bodies].concat(),
        ),
        DefaultValue::Tuple(values) => (host.types.tuple, values.iter().flat_map(whole).collect()),
        DefaultValue::Object(class, properties) => {
            let mut body = pair(0, class.as_ref().map_or(0, |class| map(class, host))).to_vec();
            for property in properties {
                body.extend(pair(map(&property.key, host), 0));
                body.extend(whole(&property.value));
            }
            (host.types.object, body)
        }
    }
}
