//! A plugin's port table.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use shm_protocol::formats::description::{Morph, Port, PortKind, Role};

use crate::vocabulary::{atom, event, lv2, morph, pg, rdf, rsz};
use crate::{Graph, Node};

/// The ports in the order of their indices, which must leave no gap.
pub(crate) fn read<'a>(
    graph: &Graph,
    nodes: impl Iterator<Item = &'a Node>,
) -> Result<Vec<Port>, String> {
    let mut ports = BTreeMap::new();
    for node in nodes {
        let port = port(graph, node)?;
        let index: usize = (graph.object(node, lv2::INDEX))
            .and_then(Node::parse)
            .ok_or_else(|| format!("port '{}' has no valid lv2:index", port.symbol))?;
        match ports.entry(index) {
            Entry::Vacant(entry) => drop(entry.insert(port)),
            Entry::Occupied(first) if first.get().symbol == port.symbol => {}
            Entry::Occupied(first) => {
                let (first, second) = (&first.get().symbol, port.symbol);
                return Err(format!(
                    "ports '{first}' and '{second}' both have index {index}"
                ));
            }
        }
    }
    match (0..ports.len()).find(|index| !ports.contains_key(index)) {
        Some(gap) => Err(format!("no port has index {gap}, though later ones exist")),
        None => Ok(ports.into_values().collect()),
    }
}

/// Fails for a port that has to be connected, and that the bridge cannot connect.
pub(crate) fn check_types<'a>(
    graph: &Graph,
    nodes: impl Iterator<Item = &'a Node>,
) -> Result<(), String> {
    for node in nodes {
        let port = port(graph, node)?;
        if port.kind == PortKind::Unknown && !port.optional {
            return Err(match kind(graph, node) {
                Some(_) => format!("port '{}' is neither input nor output", port.symbol),
                None => unknown_type(graph, node, &port.symbol),
            });
        }
    }
    Ok(())
}

fn port(graph: &Graph, node: &Node) -> Result<Port, String> {
    let symbol: String = (graph.object(node, lv2::SYMBOL))
        .and_then(Node::parse)
        .ok_or("a port has no lv2:symbol")?;
    let is = |class| graph.has(node, rdf::TYPE, class);
    let marked = |property| graph.has(node, lv2::PORT_PROPERTY, property);
    let designated = |meaning| graph.has(node, lv2::DESIGNATION, meaning);
    let optional = marked(lv2::CONNECTION_OPTIONAL);
    let output = is(lv2::OUTPUT_PORT);
    let kind = (kind(graph, node))
        .filter(|_| output || is(lv2::INPUT_PORT))
        .unwrap_or(PortKind::Unknown);
    let role = match (kind, output) {
        (PortKind::Control, true) if designated(lv2::LATENCY) || marked(lv2::REPORTS_LATENCY) => {
            Some(Role::Latency)
        }
        (PortKind::Control, false) if designated(lv2::FREE_WHEELING) => Some(Role::FreeWheeling),
        (PortKind::Control, false) if designated(lv2::ENABLED) => Some(Role::Enabled),
        _ => None,
    };
    let in_side_chain_group = (graph.objects(node, pg::GROUP))
        .any(|group| graph.object(group, pg::SIDE_CHAIN_OF).is_some());
    Ok(Port {
        symbol,
        kind,
        output,
        optional,
        side_chain: marked(lv2::IS_SIDE_CHAIN) || in_side_chain_group,
        default: default(graph, node),
        minimum_size: (graph.objects(node, rsz::MINIMUM_SIZE))
            .filter_map(Node::parse)
            .max()
            .unwrap_or(0),
        role,
        morph: (is(morph::MORPH_PORT).then_some(Morph::ByHost))
            .or(is(morph::AUTO_MORPH_PORT).then_some(Morph::Auto)),
    })
}

fn kind(graph: &Graph, node: &Node) -> Option<PortKind> {
    let holds_one_atom = graph.object(node, atom::BUFFER_TYPE).is_some()
        && !graph.has(node, atom::BUFFER_TYPE, atom::SEQUENCE);
    let atom_kind = if holds_one_atom {
        PortKind::Atom
    } else {
        PortKind::Sequence
    };
    [
        (lv2::CONTROL_PORT, PortKind::Control),
        (lv2::AUDIO_PORT, PortKind::Audio),
        (lv2::CV_PORT, PortKind::Cv),
        (atom::ATOM_PORT, atom_kind),
        (event::EVENT_PORT, PortKind::Event),
    ]
    .into_iter()
    .find_map(|(class, kind)| graph.has(node, rdf::TYPE, class).then_some(kind))
}

fn unknown_type(graph: &Graph, node: &Node, symbol: &str) -> String {
    let class = (graph.objects(node, rdf::TYPE))
        .filter_map(Node::iri)
        .find(|class| !class.starts_with(lv2::NAMESPACE));
    match class {
        Some(class) => format!(
            "port '{symbol}' is not optional, and the bridge cannot carry its type <{class}>"
        ),
        None => format!("port '{symbol}' has no data type"),
    }
}

fn default(graph: &Graph, node: &Node) -> f32 {
    let number = |predicate| {
        let value = graph.object(node, predicate)?;
        (value.parse::<f32>())
            .or_else(|| value.parse::<bool>().map(f32::from))
            .filter(|number| number.is_finite())
    };
    number(lv2::DEFAULT).unwrap_or_else(|| {
        let at_least = number(lv2::MINIMUM).map_or(0.0, |minimum| minimum.max(0.0));
        number(lv2::MAXIMUM).map_or(at_least, |maximum| maximum.min(at_least))
    })
}
