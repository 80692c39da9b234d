//! Matches the ports that a stub declares with those of a build that has other ports.

use std::collections::{HashMap, VecDeque};

use shm_protocol::formats::description::{Port, PortKind};
use shm_protocol::narrow;

/// Every atom port has at least this many bytes in a server, whatever its stub states.
const LEAST_ATOM_SIZE: u32 = 1 << 20;

/// Which port of a build is which port of its stub. Ports are the same if their symbols are.
#[derive(Clone, Debug)]
pub struct PortMap {
    /// The build's ports, by its own indices.
    pub ports: Vec<Port>,
    in_build: Vec<Option<u32>>,
    in_stub: Vec<Option<u32>>,
}

impl PortMap {
    /// Gives `None` where a host can connect the build just as it would the stub. The error says why
    /// no match can be right.
    pub(crate) fn new(stub: &[Port], build: &[Port]) -> Result<Option<Self>, String> {
        let mut by_symbol = HashMap::<_, VecDeque<_>>::new();
        for (index, port) in (0..).zip(build) {
            by_symbol.entry(&port.symbol).or_default().push_back(index);
        }
        let mut map = Self {
            ports: build.to_vec(),
            in_build: Vec::new(),
            in_stub: vec![None; build.len()],
        };
        let mut is_same = stub.len() == build.len();
        for (index, old) in (0..).zip(stub) {
            let found: Option<u32> = by_symbol.get_mut(&old.symbol).and_then(VecDeque::pop_front);
            if let Some(found) = found {
                let new = &build[found as usize];
                conflict(old, new, found != index).map_or(Ok(()), Err)?;
                is_same &= (new.optional || !old.optional) && new.minimum_size <= old.minimum_size;
                map.in_stub[found as usize] = Some(index);
            }
            is_same &= found == Some(index);
            map.in_build.push(found);
        }
        for (output, side) in [(false, "inputs"), (true, "outputs")] {
            let mut audio = (stub.iter().zip(&map.in_build))
                .filter(|(port, _)| port.kind == PortKind::Audio && port.output == output)
                .peekable();
            if audio.peek().is_some() && audio.all(|(_, found)| found.is_none()) {
                return Err(format!("it has none of its former audio {side}"));
            }
        }
        let is_unknown =
            |(_, port): &(u32, &Port)| port.kind == PortKind::Unknown && !port.optional;
        if let Some((_, port)) = map.added().find(is_unknown) {
            return Err(format!(
                "its new port '{}' has an unknown type",
                port.symbol
            ));
        }
        Ok((!is_same).then_some(map))
    }

    /// The build's index for one of the stub's, if it still has that port.
    pub fn in_build(&self, stub_index: u32) -> Option<u32> {
        *self.in_build.get(stub_index as usize)?
    }

    /// The stub's index for one of the build's, unless that port is new.
    pub fn in_stub(&self, build_index: u32) -> Option<u32> {
        *self.in_stub.get(build_index as usize)?
    }

    /// The build's ports that the stub lacks, with their indices.
    pub fn added(&self) -> impl Iterator<Item = (u32, &Port)> {
        let ports = self.ports.iter().enumerate();
        (ports.map(|(index, port)| (narrow(index), port)))
            .filter(|(index, _)| self.in_stub(*index).is_none())
    }
}

fn conflict(old: &Port, new: &Port, has_moved: bool) -> Option<String> {
    let change = if old.kind != new.kind {
        format!("changed its type from {:?} to {:?}", old.kind, new.kind)
    } else if old.output != new.output {
        "changed its direction".to_owned()
    } else if new.minimum_size > old.minimum_size.max(LEAST_ATOM_SIZE) {
        format!("now needs a buffer of {} bytes", new.minimum_size)
    } else if new.kind == PortKind::Unknown && old.optional && !new.optional {
        "is no longer optional".to_owned()
    } else if old.morph.is_some() && (has_moved || new.morph != old.morph) {
        // Hosts change its type through an option that names its index.
        "can change its type, and is not what it was".to_owned()
    } else {
        return None;
    };
    Some(format!("port '{}' {change}", old.symbol))
}
